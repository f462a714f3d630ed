"""Finding the names in a folder that may have changed: by inotify's events, and by rescans.

Each scan sets a watch on every subfolder that it lists. So a subfolder that cannot be watched costs
only its own events, and the next scan repairs the watches after a mount or a changed link.
"""

import ctypes
import errno
import os
import select
import struct
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol

from ... import _timing as timing
from ..._service import log
from .state import FileRecord
from .view import View, identity_at

# A rescan takes this fraction of a core, in bursts of so many files, and pauses at least so long.
_RESCAN_FRACTION = 0.008
_FILES_AT_A_TIME = 200

# From inotify(7).
_IN_MODIFY = 0x2
_IN_ATTRIB = 0x4
_IN_CLOSE_WRITE = 0x8
_IN_MOVE = 0xC0
_IN_CREATE = 0x100
_IN_DELETE = 0x200
_IN_UNMOUNT = 0x2000
_IN_Q_OVERFLOW = 0x4000
_IN_ONLYDIR = 0x1000000
_WATCHED = _IN_MODIFY | _IN_ATTRIB | _IN_CLOSE_WRITE | _IN_MOVE | _IN_CREATE | _IN_DELETE
_EVENT = struct.Struct("iIII")
_READ_BYTES = 1 << 20
_CAUSES = {
    errno.ENOSPC: "the limit fs.inotify.max_user_watches is reached",
    errno.EMFILE: "the limit fs.inotify.max_user_instances is reached",
}
# The scan that asks for a watch meets these errors too, and reports them.
_NOT_LISTABLE = (errno.EACCES, errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class Report(Protocol):
    def __call__(self, names: Iterable[str], distrust: bool = False) -> None:
        """Have files or folders looked at. With `distrust`, each file is hashed again."""


class Events(NamedTuple):
    """What the file system has told of.

    Attributes:
        written: those of `names` that a program has closed after writing.
        are_incomplete: whether anything else may have changed too.
    """

    names: set[str]
    written: set[str]
    are_incomplete: bool


class Watches:
    """The inotify watches on a folder's subfolders. Other systems than Linux have none."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._lock = threading.Lock()
        self._watch_of: dict[str, int] = {}
        self._subfolders_of: dict[int, set[str]] = {}  # Links give a subfolder several names.
        self._unconfirmed = set[str]()
        self._failures = set[int]()
        self._descriptor = -1
        if sys.platform == "linux":
            self._libc = ctypes.CDLL(None, use_errno=True)
            self._descriptor = self._libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC)
            if self._descriptor < 0:
                self._warn("", ctypes.get_errno())

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)

    def _warn(self, subfolder: str, code: int) -> None:
        if code not in _NOT_LISTABLE and code not in self._failures:
            self._failures.add(code)
            log.warning(
                "cannot watch %r and perhaps other folders, so only rescans find their changes: %s",
                *(str(self._folder / subfolder), _CAUSES.get(code) or os.strerror(code)),
            )

    def add(self, subfolder: str) -> None:
        """Watch the subfolder that has this name now. The name ends in a slash, or is ""."""
        if self._descriptor < 0:
            return
        path = os.fsencode(self._folder / subfolder)
        with self._lock:
            watch = self._libc.inotify_add_watch(self._descriptor, path, _WATCHED | _IN_ONLYDIR)
            if watch < 0:
                self._warn(subfolder, ctypes.get_errno())
                return
            self._unconfirmed.discard(subfolder)
            if self._watch_of.get(subfolder) != watch:
                self._remove(subfolder)
                self._watch_of[subfolder] = watch
                self._subfolders_of.setdefault(watch, set()).add(subfolder)

    def _remove(self, subfolder: str) -> None:
        if (watch := self._watch_of.pop(subfolder, None)) is not None:
            self._subfolders_of[watch].discard(subfolder)
            if not self._subfolders_of[watch]:
                del self._subfolders_of[watch]
                self._libc.inotify_rm_watch(self._descriptor, watch)

    def remove_unconfirmed(self) -> None:
        """Stop watching the subfolders that `add` has not named since the last call."""
        with self._lock:
            for subfolder in self._unconfirmed:
                self._remove(subfolder)
            self._unconfirmed = set(self._watch_of)

    def take_events(self, seconds: float) -> Events:
        """The events so far. If there are none, it waits up to `seconds` for one."""
        data = b""
        if self._descriptor < 0:
            time.sleep(seconds)
        else:
            poll = select.poll()
            poll.register(self._descriptor, select.POLLIN)
            poll.poll(1000 * seconds)
            with suppress(BlockingIOError):
                data = os.read(self._descriptor, _READ_BYTES)
        names = set[str]()
        written = set[str]()
        are_incomplete = False
        with self._lock:
            for watch, mask, own_name in _parsed(data):
                are_incomplete = are_incomplete or bool(mask & (_IN_UNMOUNT | _IN_Q_OVERFLOW))
                for subfolder in self._subfolders_of.get(watch, ()) if own_name else ():
                    names.add(subfolder + own_name)
                    if mask & _IN_CLOSE_WRITE:
                        written.add(subfolder + own_name)
        return Events(names, written, are_incomplete)


def _parsed(data: bytes) -> Iterator[tuple[int, int, str]]:
    """The watch, the mask and the file's own name of each event."""
    offset = 0
    while offset < len(data):
        watch, mask, _, length = _EVENT.unpack_from(data, offset)
        offset += _EVENT.size + length
        yield watch, mask, os.fsdecode(data[offset - length : offset].rstrip(b"\0"))


def follow_events(
    view: View,
    watches: Watches,
    report: Report,
    must_rescan: threading.Event,
    has_ended: threading.Event,
) -> None:
    """Report the names of files and folders that the file system tells of, until the end.

    It sets `must_rescan` if events are lost, or if the folder's path comes to lead elsewhere.
    """
    root = identity_at(view.folder)
    while not has_ended.is_set():
        events = watches.take_events(timing.ROOT_CHECK_SECONDS)
        # Writing through mmap may leave a file's times as they were.
        report(events.written, distrust=True)
        report(events.names - events.written)
        if events.are_incomplete:
            must_rescan.set()
        if (new_root := identity_at(view.folder)) not in (root, None):
            root = new_root
            must_rescan.set()
            log.info(
                "%r is now another folder, at %r", str(view.folder), os.path.realpath(view.folder)
            )
        if events.names:
            has_ended.wait(timing.EVENT_GATHERING_SECONDS)


def rescan(
    view: View,
    watches: Watches,
    records: Mapping[str, FileRecord],
    report: Report,
    must_hurry: threading.Event,
    has_ended: threading.Event,
) -> None:
    """Keep comparing the folder with `records`, which another thread keeps, until the end.

    Once `must_hurry` is set, it makes one whole scan without a pause. It is set at the end too.
    """
    while not has_ended.is_set():
        is_hurried = must_hurry.wait(timing.RESCAN_SECONDS)
        must_hurry.clear()
        unseen = set(records)
        files = view.files()
        began = time.thread_time()
        while not has_ended.is_set() and (batch := list(islice(files, _FILES_AT_A_TIME))):
            changed = []
            for name, signature in batch:
                unseen.discard(name)
                record = records.get(name)
                if record is None or record.signature != signature:
                    changed.append(name)
            report(changed)
            if not is_hurried:
                must_hurry.wait((time.thread_time() - began) / _RESCAN_FRACTION)
            began = time.thread_time()
        if view.is_there and not has_ended.is_set():
            report(unseen)
            watches.remove_unconfirmed()
