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
from .._protocol.messages import Fetch, FromServer, Hello, Hit, Lack, Listen, Message, Want
from .._protocol.packets import PACKET_BYTES, STREAM_BYTES, Stream
from .._protocol.sender import Request, Sender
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


@dataclass(eq=False)
class Peer:
    """A connected receiver. None in `outbox` ends its session."""

    user: str
    outbox: asyncio.Queue[FromServer | None] = field(default_factory=asyncio.Queue)

    def tell(self, message: FromServer) -> None:
        self.outbox.put_nowait(message if self.outbox.qsize() < limits.MESSAGES_QUEUED else None)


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
        self._windows = asyncio.Queue[tuple[list[Request], Edition]]()
        self._is_encoding = False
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
        sizes = self.edition.sizes
        now = time.monotonic()
        match message:
            case Listen(manifest):
                self._sender.listen(peer, manifest == self.edition.id)
            case Want(name) if name in sizes:
                self._sender.want(Request(peer, name, sizes[name], now))
            case Want(name):
                peer.tell(Fetch(name, "the server's manifest has no such file"))
            case Lack():
                for _, name, size, made_at in self._sender.report(peer, message, now):
                    self._records.delivered("broadcast", peer.user, name, size, age=now - made_at)
            case Hit(name, size):
                if size <= sizes.get(name, -1):
                    self._records.delivered(
                        "cache", peer.user, name, size, is_part=size < sizes[name]
                    )
            case _:
                raise codec.FormatError(f"a receiver does not say {type(message).__name__.lower()}")
        self._has_news.set()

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
            if not self._is_encoding:
                if requests := sender.take_window(now):
                    self._is_encoding = True
                    self._windows.put_nowait((requests, self.edition))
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
        while True:
            requests, edition = await self._windows.get()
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
            self._is_encoding = False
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
