"""One session with a server: it asks for files, and hears the broadcasts that have them."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import aiohttp

import codec

from .._protocol import messages
from .._protocol.listener import Listener
from .._protocol.messages import Channel, Fetch, FromReceiver, Hello, Offer, Pull, Sent, Start, Stop
from .._protocol.packets import PACKET_BYTES, Stream
from .._protocol.requests import Urgency
from .._protocol.transfer import NO_UDP
from .._service import in_background
from .._sockets import Address, group_socket

# So many are read at a time, before the HTTP clients get a turn.
_PACKETS_AT_A_TIME = 512
_BUFFERED_PACKETS = 8192
# Waking costs far more than a packet does, so they are left to gather: for so long, or until they
# fill a quarter of the socket's buffer, where each takes about so many bytes.
_GATHERING_SECONDS = 0.02
_GATHERED_SHARE = 0.25
_BUFFERED_BYTES = 2304
# After so long, a receiver that heard nothing gives UDP another try.
_DEAF_SECONDS = 30


class NotByBroadcast(Exception):
    """The file must go by HTTP. The argument says why."""


class _Wait(NamedTuple):
    """The wait for one file's broadcast. Its time runs only while a client waits too."""

    arrival: asyncio.Future[bytes]
    timeout: asyncio.Timeout


class Events(NamedTuple):
    """What a tuner calls: on each hello, on each pull, and with each offered bundle.

    `on_bundle` gives a future if keeping the bundle takes time.
    """

    on_hello: Callable[[Hello], None]
    on_pull: Callable[[Pull, "Tuner"], None]
    on_bundle: Callable[[bytes], asyncio.Future[None] | None]


class Tuner:
    """One session, and the UDP socket that goes with it.

    Attributes:
        pulls_done: how many of the session's pulls have been dealt with. The cache counts them.
    """

    def __init__(
        self,
        session: aiohttp.ClientWebSocketResponse,
        channel: Channel,
        version: int,
        key: bytes,
        interface: str | None,
        events: Events,
    ) -> None:
        self._session = session
        self._channel = channel
        self.version = version
        self._events = events
        self.pulls_done = 0
        self._key = key
        self._interface = interface or (session.get_extra_info("sockname") or ["0.0.0.0"])[0]
        self._outbox = asyncio.Queue[FromReceiver]()
        self._waiting: dict[str, _Wait] = {}
        self._listener: Listener | None = None
        self._udp: socket.socket | None = None
        self._manifest = ""
        self._told = ""
        self._excuse = ""
        self._deafness = ""
        self._deaf_until = 0.0
        self._longest_wait = 0.0
        self._listening: asyncio.Task[None] | None = None
        self._has_ended = False

    def tell(self, message: FromReceiver) -> None:
        if not self._has_ended:
            self._outbox.put_nowait(message)

    def tell_if_known(self, message: FromReceiver) -> None:
        """Send a message, unless the server is too old to know it."""
        if messages.is_in_version(message, self.version):
            self.tell(message)

    def expect_offers(self) -> None:
        if self._listener is not None:
            self._listener.takes_offers = True

    def report(self, took: messages.Took) -> None:
        """Tell the server what a client took. A server of version 1 counts what it sent itself."""
        if self.version >= 2:
            self.tell(took)
        elif took.way == messages.FROM_CACHE and took.size:
            self.tell(messages.Hit(took.name, took.size))

    @property
    def can_read_ahead(self) -> bool:
        return self.version >= 2 and bool(self._told)

    def listen_under(self, manifest: str, excuse: str = "") -> None:
        """Take broadcasts under this manifest id, unless there is an excuse that says why not."""
        self._manifest = "" if excuse else manifest
        self._excuse = excuse
        self._update_listening()

    def _update_listening(self) -> None:
        """Tell the server if this receiver has become able, or unable, to take broadcasts."""
        if self._udp is not None and self._listener is not None:
            recovered = self._listener.has_heard or time.monotonic() > self._deaf_until
            self._deafness = "" if recovered else self._deafness
        if (state := "" if self._deafness else self._manifest) != self._told:
            self._told = state
            self.tell(messages.Listen(state))

    async def broadcast_with(self, name: str, urgency: Urgency) -> bytes:
        """Ask for a file, and return the broadcast that carries it, or raise `NotByBroadcast`."""
        self._update_listening()
        if self._has_ended or self._listener is None or not self._told:
            raise NotByBroadcast(self._deafness or self._excuse or "the cache is being updated")
        is_awaited = urgency is Urgency.NOW
        timeout = asyncio.timeout(self._longest_wait if is_awaited else None)
        arrival = asyncio.Future[bytes]()
        self._waiting[name] = _Wait(arrival, timeout)
        self._listener.want(name)
        self.tell(messages.Want(name) if is_awaited else messages.Ahead(name, urgency))
        try:
            async with timeout:
                return await arrival
        except TimeoutError:
            raise NotByBroadcast("its broadcast never came") from None
        finally:
            del self._waiting[name]
            self._listener.forget(name)

    def urge(self, name: str, urgency: Urgency) -> None:
        """Raise the urgency of a file that is read ahead, if its broadcast is still to come."""
        wait = self._waiting.get(name)
        if wait is not None and not wait.arrival.done():
            self.tell(messages.Urge(name, urgency))
            if urgency is Urgency.NOW:
                wait.timeout.reschedule(asyncio.get_running_loop().time() + self._longest_wait)

    def forget(self, name: str) -> None:
        """Withdraw the request for a file that is read ahead. The server's answer ends the wait."""
        wait = self._waiting.get(name)
        if wait is not None and not wait.arrival.done():
            self.tell(messages.Forget(name))

    async def run(self) -> None:
        """Handle the server's messages and packets until the session ends."""
        try:
            async with in_background(self._write()):
                await self._read()
        except* codec.CodecError as errors:
            raise errors.exceptions[0] from None
        finally:
            self._has_ended = True
            if self._udp is not None and self._listening is not None:
                self._listening.cancel()
                asyncio.get_running_loop().remove_reader(self._udp)
                self._udp.close()
            for name in self._waiting:
                self._give_up(name, "the server went away")

    async def _write(self) -> None:
        with suppress(ConnectionError):  # The reader sees the end too.
            while True:
                await self._session.send_bytes(self._channel.seal(await self._outbox.get()))

    async def _read(self) -> None:
        async for frame in self._session:
            if frame.type is not aiohttp.WSMsgType.BINARY:
                return
            message = self._channel.open(frame.data)
            if isinstance(message, Hello):
                self._tune_in(message)
                self._events.on_hello(message)
            elif self._listener is None:
                raise codec.FormatError("the server's messages are out of order")
            else:
                self._act_on(message, self._listener)
            self._pass_on()

    def _act_on(self, message: messages.Message, listener: Listener) -> None:
        match message:
            case Start():
                listener.start(message)
            case Offer():
                listener.offer(message)
            case Sent(broadcast):
                self._hear(_BUFFERED_PACKETS)  # What has arrived must not be reported as lost.
                listener.sent(broadcast)
            case Fetch(name, reason):
                self._note_reason(reason, listener)
                self._give_up(name, reason)
            case Stop(broadcast, reason):
                self._note_reason(reason, listener)
                listener.stop(broadcast)
            case Pull():
                self._events.on_pull(message, self)
            case _:
                raise codec.FormatError(f"a server sends no {type(message).__name__.lower()}")

    def _note_reason(self, reason: str, listener: Listener) -> None:
        if reason == NO_UDP:
            listener.has_heard = False
            self._deafness = NO_UDP
            self._deaf_until = time.monotonic() + _DEAF_SECONDS

    def _give_up(self, name: str, reason: str) -> None:
        if (wait := self._waiting.get(name)) is not None and not wait.arrival.done():
            wait.arrival.set_exception(NotByBroadcast(reason))

    def _tune_in(self, hello: Hello) -> None:
        self._told = ""  # The server has started over, too.
        self._manifest = ""
        if self._listener is not None:
            return
        self._listener = Listener(Stream(self._key, bytes.fromhex(hello.stream)))
        self._longest_wait = hello.longest_wait
        try:
            self._udp = group_socket(Address(hello.group, hello.port), self._interface)
        except OSError as error:
            self._deafness = f"cannot join the UDP group {hello.group}: {error.strerror or error}"
        else:
            room = self._udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) / _BUFFERED_BYTES
            pause = min(_GATHERING_SECONDS, _GATHERED_SHARE * room * hello.packet_seconds)
            self._listening = asyncio.create_task(self._listen(self._udp, pause))

    async def _listen(self, udp: socket.socket, pause: float) -> None:
        assert self._listener is not None
        while True:
            with suppress(OSError):
                datagram = await asyncio.get_running_loop().sock_recv(udp, PACKET_BYTES + 1)
                self._listener.receive(datagram)
            await asyncio.sleep(0 if self._hear(_PACKETS_AT_A_TIME) else pause)

    def _hear(self, most: int) -> bool:
        """Read up to `most` waiting datagrams, and return whether there may be more."""
        if self._udp is None or self._listener is None:
            return False
        try:
            for _ in range(most):
                self._listener.receive(self._udp.recv(PACKET_BYTES + 1))
        except OSError:
            return False
        finally:
            self._pass_on()
        return True

    def _keep(self, bundle: bytes, report: messages.Lack | None) -> None:
        keeping = self._events.on_bundle(bundle)
        if report is None:
            return
        if keeping is None:
            self.tell(report)
        else:
            keeping.add_done_callback(lambda _: self.tell(report))

    def _pass_on(self) -> None:
        assert self._listener is not None
        while self._listener.outbox:
            self.tell(self._listener.outbox.popleft())
        while self._listener.arrived:
            broadcast, names, was_offered, report = self._listener.arrived.popleft()
            if was_offered:
                self._keep(broadcast, report)
            for wait in filter(None, map(self._waiting.get, names)):
                if not wait.arrival.done():
                    wait.arrival.set_result(broadcast)
        self._update_listening()
