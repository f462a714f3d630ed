"""A server's moving parts: it encodes windows, paces packets, and follows its manifest's file."""

import asyncio
import math
import secrets
import socket
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import codec

from .. import _limits as limits
from .._protocol import messages
from .._protocol.messages import Fetch, FromServer, Hello, Message
from .._protocol.packets import PACKET_BYTES, STREAM_BYTES, Stream
from .._protocol.requests import Request, Urgency
from .._protocol.sender import Sender
from .._service import log
from .edition import Edition, version_of
from .records import Records

# With the headers of Ethernet, IP and UDP.
_WIRE_BYTES = PACKET_BYTES + 42
# Packets go out in bursts of this much time, which spares each receiver a wake-up for each.
_BURST_SECONDS = 0.004
_MOST_BURST_PACKETS = 128
# So much time that was lost to other processes is made up for. Idle time is not.
_CATCH_UP_SECONDS = 0.03
_POLL_SECONDS = 0.25
_SLACK_SECONDS = 30
_OLDEST_REPORT_SECONDS = 30 * 86_400


@dataclass(eq=False)
class Peer:
    """A connected receiver. None in `outbox` ends its session."""

    user: str
    version: int
    outbox: asyncio.Queue[FromServer | None] = field(default_factory=asyncio.Queue)

    def tell(self, message: FromServer) -> None:
        self.outbox.put_nowait(message if self.outbox.qsize() < limits.MESSAGES_QUEUED else None)


class _Job:
    """A place for one window at a time, from when it closes until it has been encoded."""

    def __init__(self) -> None:
        self.is_busy = False
        self.windows = asyncio.Queue[tuple[list[Request], Edition]]()

    def begin(self, requests: list[Request], edition: Edition) -> None:
        if requests:
            self.is_busy = True
            self.windows.put_nowait((requests, edition))


class Station:
    def __init__(
        self,
        manifest: Path,
        library: Path,
        udp: socket.socket,
        bits_per_second: float,
        window: float,
        key: bytes,
        records: Records,
    ) -> None:
        self._paths = (manifest, library)
        self._version = version_of(manifest)
        self.edition = Edition(manifest, library)
        self._udp = udp
        self._records = records
        self._packet_seconds = 8 * _WIRE_BYTES / bits_per_second
        self._nonce = secrets.token_bytes(STREAM_BYTES)
        self._stream = Stream(key, self._nonce)
        self._sender = Sender(window)
        longest_queue = 2 * (limits.LIVE_BYTES + limits.WINDOW_BYTES) * 8 / bits_per_second
        self._longest_wait = float(window + longest_queue + _SLACK_SECONDS)
        self.peers: set[Peer] = set()
        self._has_news = asyncio.Event()
        # Small files are encoded apart, so that a large window does not hold them up.
        self._window_job = _Job()
        self._small_job = _Job()
        self._is_sending = False
        self._cannot_send = False
        self._link_free_at = 0.0

    def join(self, peer: Peer) -> None:
        self.peers.add(peer)
        self._records.receivers.set(len(self.peers))
        peer.tell(self._hello())

    def leave(self, peer: Peer) -> None:
        self.peers.discard(peer)
        self._records.receivers.set(len(self.peers))
        self._sender.leave(peer)
        self._has_news.set()

    def _hello(self) -> Hello:
        group, port = self._udp.getpeername()
        times = self._packet_seconds, self._longest_wait
        return Hello(self.edition.id, self._nonce.hex(), group, port, *times)

    def hear(self, peer: Peer, message: Message) -> None:
        """Act on a receiver's message, or raise `FormatError` if it may not send that."""
        if isinstance(message, FromServer) or not messages.is_in_version(message, peer.version):
            raise codec.FormatError(f"a receiver of version {peer.version} does not say {message}")
        now = time.monotonic()
        match message:
            case messages.Listen(manifest):
                self._sender.listen(peer, manifest == self.edition.id)
            case messages.Want(name):
                self._want(peer, name, Urgency.NOW, now)
            case messages.Ahead(name, urgency):
                self._want(peer, name, Urgency(urgency), now)
            case messages.Urge(name, urgency):
                self._sender.urge(peer, name, Urgency(urgency), now)
            case messages.Forget(name):
                self._sender.forget(peer, name)
            case messages.Lack():
                for request in self._sender.report(peer, message, now):
                    if peer.version == 1:  # Later ones say what their clients took.
                        self._records.delivered(
                            messages.BY_BROADCAST, peer.user, request.name, request.size,
                            age=now - request.made_at,
                        )  # fmt: skip
            case messages.Hit(name, size):
                self._record(peer, messages.Took(name, messages.FROM_CACHE, size, size, 0))
            case messages.Took():
                self._record(peer, message)
        self._has_news.set()

    def _want(self, peer: Peer, name: str, urgency: Urgency, now: float) -> None:
        if name in self.edition.sizes:
            self._sender.want(Request(peer, name, self.edition.sizes[name], now, urgency))
        else:
            peer.tell(Fetch(name, "the server's manifest has no such file"))

    def _record(self, peer: Peer, took: messages.Took) -> None:
        file_size = self.edition.size_of(took.name)
        if file_size is None or max(took.size, took.total) > file_size:
            return  # It is of an earlier manifest.
        self._records.count_bytes(took.way, took.size)
        if took.total:
            age = min(took.age / 1000, _OLDEST_REPORT_SECONDS)
            self._records.log_request(
                took.way, peer.user, took.name, took.total, age, is_partial=took.total < file_size
            )

    async def transmit(self) -> None:
        loop = asyncio.get_running_loop()
        sender = self._sender
        while True:
            self._has_news.clear()
            now = time.monotonic()
            wake_at = sender.advance(now)
            self._deliver_messages()
            if now < self._link_free_at:
                wake_at = min(wake_at, self._link_free_at)
            elif self._send_burst(now):
                wake_at = now
            if not self._small_job.is_busy:
                self._small_job.begin(sender.take_small(), self.edition)
            if not self._window_job.is_busy:
                self._window_job.begin(sender.take_window(now), self.edition)
            if not self._window_job.is_busy:
                wake_at = min(wake_at, sender.window_closes_at())
            delay = wake_at - time.monotonic()
            timer = loop.call_later(delay, self._has_news.set) if delay < math.inf else None
            await self._has_news.wait()
            if timer is not None:
                timer.cancel()

    def _deliver_messages(self) -> None:
        while self._sender.outbox:
            peer, message = self._sender.outbox.popleft()
            cast(Peer, peer).tell(message)

    def _send_burst(self, now: float) -> bool:
        """Send the packets that are due, and return whether there were any."""
        burst = max(1, min(_MOST_BURST_PACKETS, int(_BURST_SECONDS / self._packet_seconds)))
        counts = [0, 0]
        while sum(counts) < burst and (taken := self._sender.next_packet()):
            packet, is_repair = taken
            counts[is_repair] += 1
            try:
                self._udp.send(self._stream.pack(packet))
            except OSError as error:  # It counts as lost, and is mended or fetched like any other.
                if not self._cannot_send:
                    log.warning("a packet could not be sent: %s", error.strerror)
                self._cannot_send = True
        was_sending = self._is_sending
        self._is_sending = any(counts)
        if not self._is_sending:
            return False
        for kind, count in zip(("broadcast", "repair"), counts, strict=True):
            self._records.link_bytes.labels(kind).inc(count * _WIRE_BYTES)
        catch_up = _CATCH_UP_SECONDS if was_sending else 0
        start = max(self._link_free_at, now - catch_up)
        self._link_free_at = start + sum(counts) * self._packet_seconds
        return True

    async def encode_windows(self) -> None:
        await asyncio.gather(self._encode(self._window_job), self._encode(self._small_job))

    async def _encode(self, job: _Job) -> None:
        while True:
            requests, edition = await job.windows.get()
            pairs = [(cast(Peer, request.receiver).user, request.name) for request in requests]
            try:
                broadcast, changed = await asyncio.to_thread(edition.encode, pairs)
            except (codec.CodecError, MemoryError) as error:
                log.warning("a window could not be encoded: %s", error)
                self._sender.refuse(requests, "its window could not be encoded")
            else:
                for name in changed:
                    log.warning("library file %r has changed since the manifest was made", name)
                spoilt = [request for request in requests if request.name in changed]
                self._sender.refuse(spoilt, "the library's file has changed")
                if broadcast is not None:
                    self._sender.start([r for r in requests if r.name not in changed], broadcast)
                    self._records.broadcasts.inc()
                    self._records.broadcast_bytes.inc(len(broadcast))
            job.is_busy = False
            self._has_news.set()

    async def follow_manifest(self) -> None:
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
                log.info("now serving manifest %s, of %d files", edition.id[:8], len(edition.sizes))
                for peer in self.peers:
                    peer.tell(self._hello())
                self._sender.start_over("the server's manifest was replaced")
                self._has_news.set()
