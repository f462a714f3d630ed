"""Turning a window into its broadcasts, on a thread, and handing them to the sender."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, cast

import codec

from .._protocol.ledger import Lackers, Ledger
from .._protocol.requests import Request
from .._protocol.sender import Offers, Sender
from .._service import log
from .peer import Peer
from .records import Records
from .revision import Revision
from .source import Source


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
