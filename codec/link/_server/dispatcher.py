"""Deciding what to encode next: the requests that are due, or else what caches lack."""

import asyncio
import math
import time
from collections.abc import Callable, Coroutine, Iterable, Sequence
from typing import Any, NamedTuple, cast

import codec

from .. import _limits as limits
from .. import _timing as timing
from .._protocol.ledger import Lackers, Ledger
from .._protocol.messages import Pull
from .._protocol.sender import Offers, Sender
from .._protocol.windows import Request
from .._service import log
from .diagnosis import Diagnosis
from .records import Records
from .revision import Revision
from .roster import Peer, Roster
from .source import Source

# --------------------------------------------------------------------------------------------------
# Turning a window into its broadcasts, on a thread, and handing them to the sender.


class EncodingJob(NamedTuple):
    """Requests to serve, and the files that go whole, with the receivers that lack each."""

    revision: Revision
    ledger: Ledger
    requests: Sequence[Request]
    whole: Lackers

    def note_missed(self, receiver: object, present: Revision, now: float) -> None:
        """Correct the ledger, because a receiver will not get the bundle."""
        names = [
            self.revision.catalog.names[file] for file in self.whole if receiver in self.whole[file]
        ]
        files = [
            present.catalog.positions[name] for name in names if name in present.catalog.positions
        ]
        self.ledger.note_missed(receiver, files, now)

    def leave_out(self, names: Iterable[str]) -> None:
        """Correct the ledger, because these files will not go whole after all."""
        for file in map(self.revision.catalog.position, names):
            for receiver in self.whole.pop(file):
                self.ledger.note_missed(receiver, [file], time.monotonic())


class Encoder:
    """Does one piece of work at a time, and calls `on_done` after each."""

    def __init__(
        self, sender: Sender, records: Records, source: Source, on_done: Callable[[], None]
    ) -> None:
        self._source = source
        self._sender = sender
        self._records = records
        self._on_done = on_done
        self._queue = asyncio.Queue[EncodingJob]()
        self.is_busy = False

    def begin(self, job: EncodingJob) -> None:
        self.is_busy = True
        self._queue.put_nowait(job)

    async def run(self) -> None:
        while True:
            job = await self._queue.get()
            bundled: list[Request] = []
            coded: list[Request] = []
            for request in job.requests:
                goes_whole = job.revision.catalog.position(request.name) in job.whole
                knows_bundles = cast(Peer, request.receiver).version.fills_by_link
                (bundled if goes_whole and knows_bundles else coded).append(request)
            if job.whole:
                await self._send_bundle(job, bundled, coded)
                self._on_done()
            if coded:
                await self._send_coded(job.revision, coded)
            self.is_busy = not self._queue.empty()
            self._on_done()

    async def _send_bundle(
        self, job: EncodingJob, bundled: list[Request], coded: list[Request]
    ) -> None:
        revision = job.revision
        names = [revision.manifest.names[file] for file in job.whole]
        try:
            bundle, changed = await asyncio.to_thread(revision.files.bundle, names)
        except (codec.LimitError, MemoryError):
            log.warning("there is too little memory to send %d files whole", len(names))
            job.leave_out(names)
            self._sender.refuse(bundled, "its window could not be encoded")
            return
        job.leave_out(changed)
        bundled = self._without_changed(bundled, changed)
        if bundle is None:
            return
        listeners = {receiver for lackers in job.whole.values() for receiver in lackers}
        # A file that is coded too, for an older receiver, is mixed into the others' requests.
        also_coded = job.whole.keys() & {
            revision.catalog.position(request.name) for request in coded
        }
        needing = {receiver for file in also_coded for receiver in job.whole[file]}
        needing &= {request.receiver for request in coded}
        self._sender.start(bundled, bundle, Offers(job, listeners, needing))
        if job.requests:
            self._records.count_broadcast(len(bundle))

    async def _send_coded(self, revision: Revision, requests: list[Request]) -> None:
        pairs = [(cast(Peer, request.receiver).user, request.name) for request in requests]
        try:
            broadcast, changed = await asyncio.to_thread(revision.files.encode, pairs)
        except (codec.CodecError, MemoryError) as error:
            log.warning("a window could not be encoded: %s", error)
            self._sender.refuse(requests, "its window could not be encoded")
            return
        requests = self._without_changed(requests, changed)
        if broadcast is not None:
            self._sender.start(requests, broadcast)
            self._records.count_broadcast(len(broadcast))

    def _without_changed(self, requests: list[Request], changed: set[str]) -> list[Request]:
        """Refuse the requests for files that have changed, and return the others."""
        for name in changed:
            log.warning("library file %r has changed since the manifest was made", name)
            self._source.note_changed(name)
        spoilt = [request for request in requests if request.name in changed]
        self._sender.refuse(spoilt, "the library's file has changed")
        return [request for request in requests if request.name not in changed]


# --------------------------------------------------------------------------------------------------
# Deciding what to encode next: the requests that are due, or else what caches lack.

_LARGEST_STEP = 4 * limits.MIB
# While clients are about, filling takes only this fraction of the pace. A receiver that is busy
# with it all the time is slow to answer them.
_FRACTION_BESIDE_CLIENTS = 0.4


class Dispatcher:
    """Hands work to three encoders: for small files, for windows and for filling the caches.

    Each kind has its own, so that none holds up a more urgent one.

    Attributes:
        asked_at: when any receiver last asked for a file. The caller keeps it up to date.
    """

    def __init__(
        self, sender: Sender, ledger: Ledger, roster: Roster, new_encoder: Callable[[], Encoder]
    ) -> None:
        self._sender = sender
        self._ledger = ledger
        self._roster = roster
        self._encoders = [new_encoder() for _ in range(3)]
        self._small_encoder, self._window_encoder, self._fill_encoder = self._encoders
        self._next_step_at = 0.0
        self.asked_at = -math.inf
        self.diagnosis = Diagnosis()

    def jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [encoder.run() for encoder in self._encoders]

    @property
    def is_encoding(self) -> bool:
        return any(encoder.is_busy for encoder in self._encoders)

    def start_due(self, now: float, bytes_per_second: float) -> float:
        """Start whatever is due on a link of this pace, and return when to call this again."""
        self._sender.bytes_per_second = bytes_per_second
        return min(self._start_windows(now), self._start_filling(now, bytes_per_second))

    def _start_windows(self, now: float) -> float:
        if not self._small_encoder.is_busy and (requests := self._sender.take_small()):
            self._small_encoder.begin(self._job_for(requests, now))
        if not self._window_encoder.is_busy:
            for requests in self._sender.take_window(now):
                self._window_encoder.begin(self._job_for(requests, now))
        return math.inf if self._window_encoder.is_busy else self._sender.window_closes_at()

    def _job_for(self, requests: list[Request], now: float) -> EncodingJob:
        revision = self._roster.revision
        files = set()
        coded_only = set()
        for request in requests:
            files.add(file := revision.catalog.position(request.name))
            if not cast(Peer, request.receiver).version.fills_by_link:
                coded_only.add(file)
        askers = len({request.receiver for request in requests})
        whole = self._ledger.choose_whole(files, coded_only, askers, now)
        self.diagnosis.note_window(revision, requests, whole, self._roster.peers, now)
        return EncodingJob(revision, self._ledger, requests, whole)

    def _start_filling(self, now: float, bytes_per_second: float) -> float:
        due_at = max(self._ledger.next_step_at(), self._next_step_at)
        if now < due_at:
            return due_at
        is_encoding = self._window_encoder.is_busy or self._fill_encoder.is_busy
        # A pull names files by number, so each receiver must have the present manifest.
        is_changing = any(len(cast(Peer, peer).revisions) > 1 for peer in self._sender.listening)
        if is_encoding or is_changing or not self._sender.has_room_to_fill:
            return math.inf
        revision = self._roster.revision
        step = self._ledger.take_step(
            min(timing.FILL_STEP_SECONDS * bytes_per_second, _LARGEST_STEP), now
        )
        if step.bundle:
            self._fill_encoder.begin(EncodingJob(revision, self._ledger, [], step.bundle))
        for receiver, files in step.pulls.items():
            peer = cast(Peer, receiver)
            peer.pulls_sent += 1
            peer.tell(Pull(revision.id, files))
        has_clients = now - self.asked_at < timing.CLIENTS_STAY_SECONDS
        fraction = _FRACTION_BESIDE_CLIENTS if has_clients else 1
        self._next_step_at = now + step.size / (fraction * bytes_per_second)
        return now
