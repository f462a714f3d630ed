"""A server's main loop: it hears the receivers, starts what is due, and follows its manifest."""

import asyncio
import math
import time
from collections.abc import Coroutine, Iterable
from functools import partial
from pathlib import Path
from typing import Any, cast

import codec

from .. import _limits as limits
from .._protocol import messages
from .._protocol.ledger import Ledger
from .._protocol.messages import Fetch, FromServer, Hello, Message
from .._protocol.requests import Request, Urgency
from .._protocol.sender import FELL_BEHIND, Sender
from .._service import log
from .carriage import Carriage
from .edition import Edition, version_of
from .encoder import Encoder, Work
from .outlet import Outlet
from .peer import Peer
from .records import Records

_POLL_SECONDS = 0.25
_SLACK_SECONDS = 30
_INTERFACE_POLL_SECONDS = 1
# A higher ceiling than this says little of how long a broadcast may take.
_LIKELY_RATE = 100e6
_OLDEST_REPORT_SECONDS = 30 * 86_400
# One step of filling takes the link for about so long, since a request cannot overtake a pull.
_STEP_SECONDS = 0.08
_LARGEST_STEP = 4 * limits.MIB
# While clients are about, filling takes only this share of the rate. A receiver that is busy with
# it all the time is slow to answer them.
_SHARE_BESIDE_CLIENTS = 0.4
_CLIENTS_STAY_SECONDS = 10


class Station:
    def __init__(
        self,
        manifest: Path,
        library: Path,
        outlet: Outlet,
        ceiling: float,
        window: float,
        key: bytes,
        records: Records,
    ) -> None:
        self._paths = (manifest, library)
        self._version = version_of(manifest)
        self.edition = Edition(manifest, library)
        self._outlet = outlet
        self._records = records
        self._sender = Sender(window)
        self._new_carriage = partial(Carriage, self._sender, outlet, key, ceiling, records)
        self._carriage = self._new_carriage()
        records.rate_bits.set_function(lambda: self._carriage.pace.rate)
        queue_bits = 8 * (limits.LIVE_BYTES + limits.WINDOW_BYTES)
        longest_queue = 2 * queue_bits / min(ceiling, _LIKELY_RATE)
        self._longest_wait = float(window + longest_queue + _SLACK_SECONDS)
        self.peers: set[Peer] = set()
        records.receivers.set_function(lambda: len(self.peers))
        records.lacking_bytes.set_function(lambda: sum(peer.lacking_bytes for peer in self.peers))
        self._ledger = self._new_ledger()
        self._has_news = asyncio.Event()
        # Each kind of work has an encoder of its own, so that none holds up a more urgent one.
        self._small_encoder = Encoder(self._sender, records, self._has_news.set)
        self._window_encoder = Encoder(self._sender, records, self._has_news.set)
        self._fill_encoder = Encoder(self._sender, records, self._has_news.set)
        self._next_step_at = 0.0
        self._asked_at = -math.inf

    def jobs(self) -> list[Coroutine[Any, Any, None]]:
        """What must run for as long as the server does."""
        encoders = self._small_encoder, self._window_encoder, self._fill_encoder
        followers = self._follow_manifest(), self._follow_interface()
        return [self._run(), *followers, *(encoder.run() for encoder in encoders)]

    def _new_ledger(self) -> Ledger:
        return Ledger(*self.edition.sizes_and_sections(), self._sender.listening)

    def join(self, peer: Peer) -> None:
        self.peers.add(peer)
        self._ledger.note_join(time.monotonic())
        peer.tell(self._hello())
        if peer.version >= 2:
            peer.tell(self._carriage.carrier)

    def leave(self, peer: Peer) -> None:
        self.peers.discard(peer)
        self._sender.leave(peer)
        self._ledger.leave(peer)
        self._carriage.leave(peer)
        self._carriage.watch_some(cast(Iterable[Peer], self._sender.listening))
        self._has_news.set()

    def _hello(self) -> Hello:
        times = self._carriage.transmitter.shortest_packet_seconds, self._longest_wait
        return Hello(self.edition.id, self._carriage.nonce.hex(), *self._outlet.group, *times)

    def hear(self, peer: Peer, message: Message) -> None:
        """Act on a receiver's message, or raise `FormatError` if it may not send that."""
        if isinstance(message, FromServer) or not messages.is_in_version(message, peer.version):
            kind = type(message).__name__.lower()
            raise codec.FormatError(f"a receiver of version {peer.version} sends no such {kind}")
        if peer not in self.peers:  # Its session is being ended.
            return
        now = time.monotonic()
        match message:
            case messages.Listen(manifest):
                self._listen(peer, manifest == self.edition.id)
            case messages.Heard():
                self._carriage.note_report(peer, message)
            case messages.Want(name):
                self._want(peer, name, Urgency.NOW, now)
            case messages.Ahead(name, urgency):
                self._want(peer, name, Urgency(urgency), now)
            case messages.Urge(name, urgency):
                self._sender.urge(peer, name, Urgency(urgency), now)
            case messages.Forget(name):
                self._sender.forget(peer, name)
            case messages.Lack():
                self._take_report(peer, message, now)
            case messages.Hit(name, size):
                self._record(peer, messages.Took(name, messages.FROM_CACHE, size, size, 0))
            case messages.Took():
                self._record(peer, message)
            case messages.Fill(manifest, mode) if manifest == self.edition.id:
                self._ledger.set_mode(peer, mode, now)
            case messages.Gaps(size, changes, pulls):
                peer.lacking_bytes = size
                self._ledger.note_gaps(peer, changes, now)
                if pulls >= peer.pulls_sent:
                    self._ledger.note_pulled(peer)
        self._has_news.set()

    def _listen(self, peer: Peer, has_manifest: bool) -> None:
        self._sender.listen(peer, has_manifest and self._carriage.is_readable_by(peer))
        if peer not in self._sender.listening:
            self._carriage.leave(peer)
        self._carriage.watch_some(cast(Iterable[Peer], self._sender.listening))

    def _want(self, peer: Peer, name: str, urgency: Urgency, now: float) -> None:
        self._asked_at = now
        if excuse := self._carriage.excuse_for(peer, now):
            peer.tell(Fetch(name, excuse))
        elif name in self.edition.catalog.positions:
            self._ledger.requests[self.edition.catalog.position(name)] += 1
            self._sender.want(Request(peer, name, self.edition.catalog.size_of(name), now, urgency))
        else:
            peer.tell(Fetch(name, "the server's manifest has no such file"))

    def _take_report(self, peer: Peer, lack: messages.Lack, now: float) -> None:
        self._carriage.note_report(peer, lack)
        for request in self._sender.report(peer, lack, now):
            if peer.version == 1:  # Later ones say what their clients took.
                age = now - request.made_at
                way = messages.BY_BROADCAST
                self._records.delivered(way, peer.user, request.name, request.size, age)

    def _record(self, peer: Peer, took: messages.Took) -> None:
        catalog = self.edition.catalog
        is_known = took.name in catalog.positions or took.name in catalog.parts
        file_size = catalog.size_of(took.name) if is_known else -1
        if max(took.size, took.total) > file_size:
            return  # It is of an earlier manifest.
        self._records.count_bytes(took.way, took.size)
        if took.total:
            age = min(took.age / 1000, _OLDEST_REPORT_SECONDS)
            self._records.log_request(
                took.way, peer.user, took.name, took.total, age, is_partial=took.total < file_size
            )

    async def _run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            self._has_news.clear()
            now = time.monotonic()
            transmitter = self._carriage.transmitter
            wake_at = self._sender.advance(now, may_ask=not transmitter.is_waiting)
            self._pass_on(now)
            if now < transmitter.free_at:
                wake_at = min(wake_at, transmitter.free_at)
            elif transmitter.send_burst(now):
                wake_at = now
            wake_at = min(wake_at, self._start_windows(now), self._start_filling(now))
            delay = wake_at - time.monotonic()
            timer = loop.call_later(max(0, delay), self._has_news.set) if delay < math.inf else None
            await self._has_news.wait()
            if timer is not None:
                timer.cancel()

    def _pass_on(self, now: float) -> None:
        while self._sender.outbox:
            peer, message = self._sender.outbox.popleft()
            cast(Peer, peer).tell(message)
            self._carriage.note_told(cast(Peer, peer), message, now)
        while self._sender.missed:
            peer, work, reason = self._sender.missed.popleft()
            cast(Work, work).note_missed(peer, now)
            if reason != FELL_BEHIND:  # That may be the fault of a busy link.
                self._ledger.bench(peer, now)

    def _start_windows(self, now: float) -> float:
        """Have the requests that are due encoded, and return when to call this again."""
        if not self._small_encoder.is_busy and (requests := self._sender.take_small()):
            self._small_encoder.begin(self._work_for(requests, now))
        if not self._window_encoder.is_busy and (requests := self._sender.take_window(now)):
            self._window_encoder.begin(self._work_for(requests, now))
        return math.inf if self._window_encoder.is_busy else self._sender.window_closes_at()

    def _work_for(self, requests: list[Request], now: float) -> Work:
        files = set()
        coded_only = set()
        for request in requests:
            files.add(file := self.edition.catalog.position(request.name))
            if cast(Peer, request.receiver).version == 1:
                coded_only.add(file)
        askers = len({request.receiver for request in requests})
        whole = self._ledger.choose_whole(files, coded_only, askers, now)
        return Work(self.edition, self._ledger, requests, whole)

    def _start_filling(self, now: float) -> float:
        """Send what caches lack if the link is free, and return when to call this again."""
        due_at = max(self._ledger.next_step_at(), self._next_step_at)
        if now < due_at:
            return due_at
        is_encoding = self._window_encoder.is_busy or self._fill_encoder.is_busy
        if is_encoding or not self._sender.has_room_to_fill:
            return math.inf
        bytes_per_second = self._carriage.pace.rate / 8
        step_bytes = min(_STEP_SECONDS * bytes_per_second, _LARGEST_STEP)
        step = self._ledger.take_step(step_bytes, now)
        if step.bundle:
            self._fill_encoder.begin(Work(self.edition, self._ledger, [], step.bundle))
        for receiver, files in step.pulls.items():
            peer = cast(Peer, receiver)
            peer.pulls_sent += 1
            peer.tell(messages.Pull(self.edition.id, files))
        share = _SHARE_BESIDE_CLIENTS if now - self._asked_at < _CLIENTS_STAY_SECONDS else 1
        self._next_step_at = now + step.size / (share * bytes_per_second)
        return now

    async def _follow_interface(self) -> None:
        while True:
            await asyncio.sleep(_INTERFACE_POLL_SECONDS)
            self._outlet.refresh()
            if self._carriage.is_outdated:
                for peer in list(self.peers):  # They come back at once, and learn the new stream.
                    peer.outbox.put_nowait(None)
                    self.leave(peer)
                self._carriage = self._new_carriage()

    async def _follow_manifest(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if (version := version_of(self._paths[0])) in (None, self._version):
                continue
            self._version = version
            try:
                edition = await asyncio.to_thread(Edition, *self._paths)
            except codec.CodecError as error:
                log.warning("the manifest was replaced, but the old one stays in use: %s", error)
                continue
            before = self.edition
            self.edition = edition
            if edition.id != before.id:
                log.info(
                    "now serving manifest %s, of %d files",
                    edition.id[:8],
                    len(edition.catalog.names),
                )
                self._start_over(before)

    def _start_over(self, before: Edition) -> None:
        old_design = before.manifest.describe().get("design")
        new_design = self.edition.manifest.describe().get("design")
        if old_design and new_design and old_design != new_design:
            log.warning(
                "the design has changed from %s to %s, so the caches lose their coded shares; "
                "to keep a design, give its name to init --design",
                *(old_design, new_design),
            )
        requests = self._ledger.requests
        self._ledger = self._new_ledger()
        for file in requests.nonzero()[0].tolist():
            if (name := before.manifest.names[file]) in self.edition.catalog.positions:
                self._ledger.requests[self.edition.catalog.position(name)] = requests[file]
        for peer in self.peers:
            peer.tell(self._hello())
        self._sender.start_over("the server's manifest was replaced")
        self._has_news.set()
