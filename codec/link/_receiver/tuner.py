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
from .._protocol.messages import Channel, Fetch, FromReceiver, Hello, Sent, Start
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


class Tuner:
    def __init__(
        self,
        session: aiohttp.ClientWebSocketResponse,
        channel: Channel,
        version: int,
        key: bytes,
        interface: str | None,
    ) -> None:
        self._session = session
        self._channel = channel
        self._version = version
        self._key = key
        self._interface = interface or (session.get_extra_info("sockname") or ["0.0.0.0"])[0]
        self._outbox = asyncio.Queue[FromReceiver]()
        self._waiting: dict[str, _Wait] = {}
        self._listener: Listener | None = None
        self._udp: socket.socket | None = None
        self._manifest = ""
        self._told = ""
        self._deafness = ""
        self._deaf_until = 0.0
        self._longest_wait = 0.0
        self._listening: asyncio.Task[None] | None = None
        self._has_ended = False

    def tell(self, message: FromReceiver) -> None:
        self._outbox.put_nowait(message)

    def report(self, took: messages.Took) -> None:
        """Tell the server what a client took. A server of version 1 counts what it sent itself."""
        if self._version >= 2:
            self.tell(took)
        elif took.way == messages.FROM_CACHE and took.size:
            self.tell(messages.Hit(took.name, took.size))

    @property
    def can_read_ahead(self) -> bool:
        return self._version >= 2 and bool(self._told)

    def listen_under(self, manifest: str) -> None:
        """Take broadcasts under this manifest id, or none if it is ""."""
        self._manifest = manifest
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
            raise NotByBroadcast(self._deafness or "the cache is being updated")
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

    async def run(self, on_hello: Callable[[Hello], None]) -> None:
        """Handle the server's messages and packets until the session ends."""
        try:
            async with in_background(self._write()):
                await self._read(on_hello)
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

    async def _read(self, on_hello: Callable[[Hello], None]) -> None:
        async for frame in self._session:
            if frame.type is not aiohttp.WSMsgType.BINARY:
                return
            message = self._channel.open(frame.data)
            if isinstance(message, Hello):
                self._tune_in(message)
                on_hello(message)
            elif self._listener is None or not isinstance(message, Start | Sent | Fetch):
                raise codec.FormatError("the server's messages are out of order")
            elif isinstance(message, Start):
                self._listener.start(message)
            elif isinstance(message, Sent):
                self._hear(_BUFFERED_PACKETS)  # What has arrived must not be reported as lost.
                self._listener.sent(message.broadcast)
            else:
                self._refused(self._listener, message)
            self._pass_on()

    def _refused(self, listener: Listener, message: Fetch) -> None:
        if message.reason == NO_UDP:
            listener.has_heard = False
            self._deafness = NO_UDP
            self._deaf_until = time.monotonic() + _DEAF_SECONDS
        self._give_up(message.name, message.reason)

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

    def _pass_on(self) -> None:
        assert self._listener is not None
        while self._listener.outbox:
            self.tell(self._listener.outbox.popleft())
        while self._listener.arrived:
            broadcast, names = self._listener.arrived.popleft()
            for wait in filter(None, map(self._waiting.get, names)):
                if not wait.arrival.done():
                    wait.arrival.set_result(broadcast)
        self._update_listening()
