"""The server's end of the receivers' sessions, each of which is a WebSocket."""

import asyncio
import secrets
from contextlib import suppress

from aiohttp import WSMsgType, web

import codec
from codec._inner import number_in

from .. import _limits as limits
from .. import _timing as timing
from .._protocol.messages import NONCE_BYTES, Channel, SessionVersion
from .._service import in_background, log
from .._sockets import is_loopback
from .outlet import Outlet
from .records import Records
from .roster import Peer
from .station import Station


def user_of(request: web.Request, station: Station) -> str:
    user = request.query.get("user", "")
    station.revision.manifest.cached_bytes(user)  # It refuses what cannot be a user.
    return user


class SessionRoutes:
    """Opens sessions, and carries their messages to and from the station.

    Args:
        routed: the outlet if the machine's routes chose its interface, and not the user.
    """

    def __init__(
        self, station: Station, key: bytes, records: Records, routed: Outlet | None
    ) -> None:
        self._station = station
        self._key = key
        self._records = records
        self._routed = routed
        self._warned_of: set[str] = set()
        self._sockets: dict[Peer, web.WebSocketResponse] = {}

    async def run(self, version: SessionVersion, request: web.Request) -> web.WebSocketResponse:
        peer = await self._peer_for(version, request)
        peer.address = request.remote or ""
        if len(self._station.peers) >= limits.RECEIVERS:
            raise web.HTTPServiceUnavailable(text="too many receivers\n")
        nonce = secrets.token_bytes(NONCE_BYTES)
        channel = Channel(self._key, nonce, request.query.get("nonce", "").encode(), is_server=True)
        socket = web.WebSocketResponse(
            heartbeat=timing.SERVER_HEARTBEAT_SECONDS,
            max_msg_size=limits.MESSAGE_BYTES,
            compress=False,
            autoping=False,  # Else the replies to pings would not show.
        )
        self._warn_of_other_interface(request, peer.user)
        self._station.join(peer)
        try:
            await socket.prepare(request)
            self._sockets[peer] = socket
            async with in_background(self._write(peer, socket, channel, nonce)):
                await self._read(peer, socket, channel)
        finally:
            self._sockets.pop(peer, None)
            self._station.leave(peer)
            peer.is_heard.set()  # Nobody need wait for it any longer.
        return socket

    async def _peer_for(self, version: SessionVersion, request: web.Request) -> Peer:
        asks_for_seat = version.has_seats and "seat" in request.query
        asked = request.query.get("user", "")
        if asked or not asks_for_seat:
            user_of(request, self._station)
        namesakes = [peer for peer in self._sockets if peer.user == asked]
        await asyncio.gather(*map(self._end_if_dead, namesakes))
        if not asks_for_seat:
            return Peer(asked, version)
        seating = self._station.source.seating
        planned = self._station.source.planned_users(self._station.revision)
        if seating.must_take_over(asked, planned):  # So it matters who is really there.
            await asyncio.sleep(seating.seconds_until_all_are_back())
            seated = [peer for peer in self._sockets if number_in(peer.user) in range(planned)]
            await asyncio.gather(*map(self._end_if_dead, seated))
        revision = self._station.revision
        user = seating.user_for(asked, planned, revision.seats)
        revision.manifest.cached_bytes(user)  # An explicit placement has its own users.
        if asked and user != asked:
            log.warning(
                "a second receiver has the cache of %r, as after a copy, so it is now %r",
                *(asked, user),
            )
        return Peer(user, version, names_itself=False)

    async def _end_if_dead(self, peer: Peer) -> None:
        peer.is_heard.clear()
        try:
            async with asyncio.timeout(timing.PONG_SECONDS):
                await self._sockets[peer].ping()
                await peer.is_heard.wait()
        except (TimeoutError, ConnectionError, KeyError):
            peer.outbox.put_nowait(None)
            self._station.leave(peer)

    async def _write(
        self, peer: Peer, socket: web.WebSocketResponse, channel: Channel, nonce: bytes
    ) -> None:
        with suppress(ConnectionError, TimeoutError):
            await socket.send_bytes(nonce)
            while (message := await peer.outbox.get()) is not None:
                frame = channel.authenticate(message)
                self._records.count_message(message, len(frame))
                async with asyncio.timeout(timing.WRITE_SECONDS):
                    await socket.send_bytes(frame)
        await socket.close(drain=False)

    async def _read(self, peer: Peer, socket: web.WebSocketResponse, channel: Channel) -> None:
        try:
            async for frame in socket:
                if frame.type is WSMsgType.PING:
                    await socket.pong(frame.data)
                elif frame.type is WSMsgType.BINARY:
                    message = channel.open(frame.data)
                    self._records.count_message(message, len(frame.data))
                    self._station.hear(peer, message)
                elif frame.type is not WSMsgType.PONG:
                    return
                peer.is_heard.set()
        except codec.FormatError as error:
            log.warning("dropped receiver %r: %s", peer.user, error)
        except ConnectionError:  # It has left before the reply to its ping.
            pass

    def _warn_of_other_interface(self, request: web.Request, user: str) -> None:
        address = (request.get_extra_info("sockname") or ["localhost"])[0]
        if self._routed is None or is_loopback(address) or address in self._warned_of:
            return
        if address != self._routed.source:
            self._warned_of.add(address)
            log.warning(
                "receiver %r came to %s, but broadcasts leave from %s; if it hears none, give "
                "--interface %s",
                *(user, address, self._routed.source, address),
            )

    async def end_all(self, _: web.Application) -> None:
        for peer in self._station.peers:
            peer.outbox.put_nowait(None)
