"""Telling when a file has settled, and hashing it then.

A file has *settled* once its signature has stayed the same for a while. Only then is it hashed, and
only if the signature is still the same afterwards does it get a record. A file that keeps changing
loses its record. One that has settled and soon changed again several times, as a live playlist
does, must stay the same for longer.

The record of a file that has gone is kept aside. If a file with the same signature and own name
shows up, as after a mount or a folder's rename, it gets that record at once and is not hashed.
"""

import heapq
import math
import os
import queue
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from blake3 import blake3

import codec
from codec._inner import Signature, encode_name

from ... import _limits as limits
from ... import _timing as timing
from ..._service import log
from .state import FileRecord
from .view import View

# --------------------------------------------------------------------------------------------------
# Which of some files lie under a folder, found without looking at the others.


class Tree:
    """The names of some files, arranged so that those under a folder are quick to find."""

    def __init__(self, names: Iterable[str]) -> None:
        self._entries: dict[str, set[str]] = {}  # By folder. A subfolder ends in its slash.
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        folder = _folder_of(name)
        if folder and folder not in self._entries:
            self.add(folder)
        self._entries.setdefault(folder, set()).add(name)

    def remove(self, name: str) -> None:
        folder = _folder_of(name)
        self._entries[folder].discard(name)
        if folder and not self._entries[folder]:
            del self._entries[folder]
            self.remove(folder)

    def has_folder(self, name: str) -> bool:
        return f"{name}/" in self._entries

    def files_under(self, name: str) -> list[str]:
        files: list[str] = []
        waiting = [f"{name}/"]
        while waiting:
            for entry in self._entries.get(waiting.pop(), ()):
                (waiting if entry.endswith("/") else files).append(entry)
        return files


def _folder_of(name: str) -> str:
    return name[: name.rfind("/", 0, -1) + 1]


# --------------------------------------------------------------------------------------------------
# Telling when a file has settled, and hashing it then.

# A file that has settled so often in a row must then stay the same for longer.
_FREE_VERSIONS = 3
# Without a part size, a file larger than the first of these is cut into parts of the second.
_CUT_FROM = 8 * limits.MIB
_USUAL_PART_BYTES = limits.MIB
_READ_BYTES = limits.MIB
# So many former records are kept, or as many as the folder has had files if that is more.
_FORMER_RECORDS = 100_000
# Room for the number of a part.
_LONGEST_PART_SUFFIX = "//99999999"


class News(NamedTuple):
    """The changes that a tracker has found since the last `take_news`.

    Attributes:
        unsettled: by file that has ceased to match its record, whether `records` has its next.
        records: the new records by name. None is for a file that has lost its record.
        forgotten: the files that have gone, and whose former records are no longer kept.
    """

    unsettled: dict[str, bool]
    records: dict[str, FileRecord | None]
    forgotten: set[str]

    @property
    def to_store(self) -> dict[str, FileRecord | None]:
        """The changes to the state, which keeps the former records too. None removes a record."""
        stored: dict[str, FileRecord | None] = dict.fromkeys(self.forgotten)
        return stored | {name: record for name, record in self.records.items() if record}


@dataclass(eq=False)
class _Pending:
    """A name that is being waited for. `signature` is None while there is no such file."""

    signature: Signature | None
    since: float
    due_at: float


class Tracker:
    """Keeps `records` in line with the folder. Only `look_at` and `wake` are thread-safe.

    Attributes:
        hashed_bytes: how many it has read.
    """

    def __init__(self, view: View, records: dict[str, FileRecord], part_bytes: int | None) -> None:
        self._view = view
        self.records = records
        self._part_bytes = part_bytes
        self._reported = queue.SimpleQueue[tuple[list[str], bool]]()
        self._pending: dict[str, _Pending] = {}
        self._by_due_time: list[tuple[float, str]] = []
        self._by_size: list[tuple[int, str]] = []  # The settled files, the smallest first.
        self._hashing: dict[str, Iterator[None]] = {}
        self._versions: dict[str, tuple[int, float]] = {}  # How many in a row, and the last's time.
        self._failures: dict[str, tuple[Signature, float]] = {}  # With the time to try again.
        self._tree = Tree(records)
        self._former = OrderedDict[str, FileRecord]()  # The longest gone comes first.
        self._most_former = _FORMER_RECORDS
        # The latest name of each inode, among the records and the former records.
        self._name_of_inode = {record.signature.inode: name for name, record in records.items()}
        self._distrusted = set[str]()  # Their records do not match their bytes.
        self._news = News({}, {}, set())
        self.hashed_bytes = 0

    def look_at(self, names: Iterable[str], distrust: bool = False) -> None:
        """Have some files or folders looked at. With `distrust`, each is hashed again."""
        if listed := list(names):
            self._reported.put((listed, distrust))

    def wake(self) -> None:
        self._reported.put(([], False))

    def survey(self, on_progress: Callable[[int, int], None]) -> None:
        """Bring all records up to date. It does not wait for a file that goes on changing.

        `on_progress` is called often, with the bytes hashed so far and those to hash in all.
        """
        found = dict(self._view.files())
        gone = self.records.keys() - found.keys()
        self._most_former = max(self._most_former, len(gone))
        for name in gone:
            self._set_record(name, None)
        for name, signature in found.items():
            self._compare(name, signature, may_trust_age=True)
        total = sum(one.signature.size for one in self._pending.values() if one.signature)
        awaited = list(self._pending.items())
        while awaited:
            name, pending = awaited[-1]
            if self._pending.get(name) is pending:
                self.step()
                on_progress(self.hashed_bytes, total)
                continue
            awaited.pop()
            if name in self._pending:
                self._set_record(name, None)

    def take_news(self) -> News:
        news = self._news
        self._news = News({}, {}, set())
        return news

    def step(self) -> None:
        """Wait a little for something to do, and do some of it."""
        due_at = self._by_due_time[0][0] if self._by_due_time else math.inf
        wait = 0 if self._by_size else min(timing.TRACKER_WAIT_SECONDS, due_at - time.monotonic())
        with suppress(queue.Empty):
            reports = [self._reported.get(timeout=max(0, wait))]
            reports += [self._reported.get() for _ in range(self._reported.qsize())]
            for names, distrust in reports:
                for name in names:
                    self._look_at(name, distrust)
        until = time.monotonic() + timing.HASHING_TURN_SECONDS
        while self._by_due_time and self._by_due_time[0][0] <= time.monotonic() < until:
            self._settle(*heapq.heappop(self._by_due_time))
        until = time.monotonic() + timing.HASHING_TURN_SECONDS
        while self._by_size and time.monotonic() < until:
            self._hash_some()

    def _look_at(self, name: str, distrust: bool) -> None:
        signature = self._view.signature_of(name)
        self._compare(name, signature, distrust=distrust)
        if signature is not None and not self._tree.has_folder(name):
            return
        # A folder that is moved in or out has one event for all that is in it.
        found = {}
        with suppress(OSError):
            if self._view.path_of(name).is_dir():
                found = dict(self._view.files(f"{name}/"))
        for file, its_signature in found.items():
            self._compare(file, its_signature)
        for file in self._tree.files_under(name):
            self._compare(file, found.get(file))

    def _compare(
        self,
        name: str,
        signature: Signature | None,
        may_trust_age: bool = False,
        distrust: bool = False,
    ) -> None:
        """Start the wait for a file to settle, unless its signature is as it was."""
        now = time.monotonic()
        record = self.records.get(name)
        pending = self._pending.get(name)
        if pending is not None:
            if pending.signature == signature:
                return
        elif signature is None:
            self._failures.pop(name, None)
            if record is None or not self._view.is_there:
                return
        elif record is not None:
            is_cut_alike = record.part_bytes == self._part_bytes_for(signature.size)
            if record.signature == signature and is_cut_alike and not distrust:
                return
            if distrust:
                self._distrusted.add(name)
        elif name in self._failures:
            failed, retry_at = self._failures[name]
            if failed == signature and now < retry_at:
                return

        since = now if pending is None else pending.since
        seconds = self._settling_seconds(name, now)
        if may_trust_age and signature is not None and not signature.is_fresh:
            seconds = 0
        if self._known_record(name, signature) is not None:
            seconds = 0
        self._hashing.pop(name, None)
        self._pending[name] = _Pending(signature, since, now + seconds)
        heapq.heappush(self._by_due_time, (now + seconds, name))
        if record is not None and pending is None:
            self._news.unsettled[name] = False
        if record is not None and now + seconds > since + 3 * timing.SETTLING_SECONDS:
            self._set_record(name, None)

    def _known_record(self, name: str, signature: Signature | None) -> FileRecord | None:
        """The record that a file has had, here or in another folder, if the file is unchanged."""
        if signature is None:
            return None
        for known_name in name, self._name_of_inode.get(signature.inode, name):
            record = self.records.get(known_name) or self._former.get(known_name)
            if record is None or record.signature != signature or known_name in self._distrusted:
                continue
            # A signature alone may recur on another file system, so the file's own name must stay.
            is_named_alike = known_name.rpartition("/")[2] == name.rpartition("/")[2]
            if is_named_alike and record.part_bytes == self._part_bytes_for(signature.size):
                return record
        return None

    def _settling_seconds(self, name: str, now: float) -> float:
        count, at = self._versions.get(name, (0, now))
        if count < _FREE_VERSIONS or now > at + timing.CHANGES_FORGOTTEN_SECONDS:
            return timing.SETTLING_SECONDS
        self._versions[name] = count, now
        return timing.SLOW_SETTLING_SECONDS

    def _settle(self, due_at: float, name: str) -> None:
        pending = self._pending.get(name)
        if pending is None or pending.due_at != due_at:
            return
        signature = self._view.signature_of(name)
        if signature != pending.signature:
            self._compare(name, signature)
        elif signature is None:
            self._finish(name, None)
        elif (known := self._known_record(name, signature)) is not None:
            self._finish(name, known)
        else:
            self._hashing[name] = self._hash(name, signature)
            heapq.heappush(self._by_size, (signature.size, name))

    def _hash_some(self) -> None:
        name = self._by_size[0][1]
        try:
            next(self._hashing.get(name, iter(())))
        except StopIteration:
            heapq.heappop(self._by_size)
            self._hashing.pop(name, None)

    def _hash(self, name: str, signature: Signature) -> Iterator[None]:
        """Hash a file and record it. It yields after each read, so a smaller file can go first."""
        part_bytes = self._part_bytes_for(signature.size)
        digests = []
        try:
            encode_name(name, "file")
            encode_name(name + _LONGEST_PART_SUFFIX, "file")
            with self._view.open(name) as file:
                for start in range(0, max(1, signature.size), part_bytes or max(1, signature.size)):
                    hasher = blake3()
                    left = min(part_bytes or signature.size, signature.size - start)
                    while left and (data := file.read(min(left, _READ_BYTES))):
                        hasher.update(data)
                        left -= len(data)
                        self.hashed_bytes += len(data)
                        yield
                    digests.append(hasher.digest())
                after: Signature | None = Signature.of(os.fstat(file.fileno()))
        except FileNotFoundError:
            after = None
        except (OSError, codec.CodecError) as error:
            if name not in self._failures:
                log.warning("%r is left out: %s", name, getattr(error, "strerror", error))
            self._failures[name] = signature, time.monotonic() + timing.UNREADABLE_RETRY_SECONDS
            self._finish(name, None)
            return
        if after == signature:
            self._failures.pop(name, None)
            self._finish(name, FileRecord(signature, part_bytes, b"".join(digests)))
        else:
            self._compare(name, after)

    def is_small(self, size: int) -> bool:
        """Whether a file is hashed as one, and so quickly that a client can wait for that."""
        return size <= _CUT_FROM and not self._part_bytes_for(size)

    def _part_bytes_for(self, size: int) -> int:
        """The size of a file's parts, or 0 if it is not cut."""
        if self._part_bytes is None:
            return _USUAL_PART_BYTES if size > _CUT_FROM else 0
        return self._part_bytes if size > self._part_bytes else 0

    def _finish(self, name: str, record: FileRecord | None) -> None:
        del self._pending[name]
        now = time.monotonic()
        if record is None:
            self._versions.pop(name, None)
        elif name in self.records or name in self._versions:
            count, at = self._versions.get(name, (0, now))
            self._versions[name] = (
                (count + 1 if now <= at + timing.CHANGES_FORGOTTEN_SECONDS else 1),
                now,
            )
        self._set_record(name, record)

    def _set_record(self, name: str, record: FileRecord | None) -> None:
        if record is not None:
            if (replaced := self.records.get(name) or self._former.pop(name, None)) is not None:
                self._forget(name, replaced)
                is_cut_alike = replaced.part_bytes == record.part_bytes
                if is_cut_alike and replaced.signature == record.signature and replaced != record:
                    record = record._replace(has_fooled_its_signature=True)
            self.records[name] = record
            self._name_of_inode[record.signature.inode] = name
            self._most_former = max(self._most_former, len(self.records))
            self._tree.add(name)
        elif name in self.records:
            self._keep_aside(name, self.records.pop(name))
            self._tree.remove(name)
        else:
            return
        self._news.records[name] = record
        if name in self._news.unsettled:
            self._news.unsettled[name] = True

    def _keep_aside(self, name: str, record: FileRecord) -> None:
        self._former[name] = record
        if len(self._former) > self._most_former:
            oldest_name, oldest = self._former.popitem(last=False)
            self._forget(oldest_name, oldest)
            self._news.forgotten.add(oldest_name)

    def _forget(self, name: str, record: FileRecord) -> None:
        self._distrusted.discard(name)
        if self._name_of_inode.get(record.signature.inode) == name:
            del self._name_of_inode[record.signature.inode]
