"""A receiver's sessions with the server, and the ways in which it gets a file."""

import asyncio
import math
import time
from collections import deque
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

import codec

from .. import _limits as limits
from .. import _timing as timing
from .._protocol.bundles import is_bundle, manifest_id_in
from .._protocol.messages import BY_BROADCAST, BY_HTTP, FROM_CACHE, NotFound, Took
from .._protocol.requests import Urgency
from .._service import log
from .follower import Follower
from .keeper import Keeper
from .listing import Listing
from .metrics import ReceiverMetrics
from .session import NotByBroadcast, Session
from .upstream import Replaced, Server, Unavailable, Upstream

_MOST_TRIES = 4


class Arrival(NamedTuple):
    """A file's bytes, the digest that they were checked against, and the way that they came."""

    data: memoryview
    digest: bytes
    way: str


class Receiver:
    """Stays connected to the server, and gets files: from the store, by broadcast or by HTTP."""

    def __init__(
        self,
        upstream: Upstream,
        keeper: Keeper,
        folder: Path,
        server: Server,
        interface: str | None,
    ) -> None:
        self._upstream = upstream
        self._keeper = keeper
        self._store = keeper.store
        self._folder = folder  # Large files that come by HTTP wait there.
        self.metrics = ReceiverMetrics()
        self.follower = Follower(upstream, keeper, self._say)
        self._new_session = partial(
            Session,
            server=server,
            interface=interface,
            events=self.follower,
            pulse=upstream.pulse,
            metrics=self.metrics,
        )
        self._said_at: dict[str, float] = {}
        self._latest_broadcast: tuple[bytes, codec.Broadcast] | None = None
        # What clients took while the server was away: with the shown name, and when they asked.
        self._reports = deque[tuple[Took, str, float]](maxlen=limits.MESSAGES_QUEUED)

    @property
    def _session(self) -> Session | None:
        return self.follower.session

    async def wait_until_ready(self) -> None:
        """Wait until the cache is up to date, or until it is clear that it cannot be for now."""
        is_ready = self.follower.is_ready
        while not is_ready.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout(timing.START_ALONE_SECONDS):
                    await is_ready.wait()
            if self.follower.had_cache and self._session is None and not is_ready.is_set():
                log.warning("the server is away; until it is back, only whole files are served")
                is_ready.set()

    def tidy(self) -> None:
        """Let go of the latest broadcast, which may be large."""
        self._latest_broadcast = None
        self._store.tidy()
        self.follower.tidy()

    async def stay_connected(self) -> None:
        pause = timing.FIRST_RETRY_SECONDS
        give_up_at = time.monotonic() + (
            math.inf if self.follower.had_cache else timing.FIRST_CONTACT_SECONDS
        )
        while True:
            try:
                async with self._upstream.session() as (websocket, channel):
                    session = self._new_session(websocket, channel, self._upstream.version)
                    self.follower.note_session(session)
                    self._send_reports()
                    pause = timing.FIRST_RETRY_SECONDS
                    await session.run()
                raise Unavailable(f"the server at {self._upstream.url} went away")
            except codec.CodecError as error:
                may_wait = isinstance(error, Unavailable) and time.monotonic() < give_up_at
                if not (self.follower.is_ready.is_set() or may_wait):
                    raise
                self._say(f"{error}; trying again")
            finally:
                self.follower.note_session(None)
            await asyncio.sleep(pause)
            pause = min(2 * pause, timing.LONGEST_RETRY_SECONDS)

    def report(self, took: Took, shown_name: str, asked_at: float) -> None:
        """Tell the server what a client took of a shown file, to count, log and learn from."""
        self.metrics.count_delivered(took.way, took.size)
        self._reports.append((took, shown_name, asked_at))
        self._send_reports()

    def report_not_found(self, name: str) -> None:
        if self._session is not None:
            self._session.tell_if_known(NotFound(name))

    def _send_reports(self) -> None:
        while self._session is not None and self._reports:
            took, shown_name, asked_at = self._reports.popleft()
            age = int(1000 * (time.monotonic() - asked_at))
            self._session.report(took._replace(age=age), shown_name)

    def can_read_ahead(self, name: str) -> bool:
        """Whether a file would come by broadcast now. Fetching any other early saves nothing."""
        listing = self.follower.listing
        return (
            self._session is not None
            and self._session.can_read_ahead
            and name in listing.catalog.positions
            and name not in self.follower.unsettled
            and not (self._store.is_held_up or self._store.holds_whole(listing, name))
            and 0 < listing.catalog.size_of(name) <= limits.LARGEST_BROADCAST_FILE
        )

    async def get_ahead(self, name: str, urgency: Urgency) -> Arrival | None:
        """Get a file for which no client waits yet. Returns None unless a broadcast brings it."""
        if self.can_read_ahead(name):
            with suppress(NotByBroadcast, codec.CodecError):
                return await self._by_broadcast(name, urgency)
        return None

    def urge(self, name: str, urgency: Urgency) -> None:
        """Raise the urgency of a file that `get_ahead` is waiting for."""
        if self._session is not None:
            self._session.urge(name, urgency)

    def forget(self, name: str) -> None:
        """Withdraw the request for a file that `get_ahead` is waiting for."""
        if self._session is not None:
            self._session.forget(name)

    async def peek(self, listing: Listing, name: str, offset: int) -> int | None:
        """One byte of a file, from the server. It is None if that is away, and may never come."""
        return None if self._session is None else await self._session.peek(listing.id, name, offset)

    def patience_for(self, name: str) -> AbstractAsyncContextManager[None]:
        """A block for a client's wait for a file. A silent server ends it with `Unavailable`."""
        listing = self.follower.listing
        if name in listing.catalog.positions and self._store.holds_whole(listing, name):
            return nullcontext()
        return self._upstream.while_alive()

    async def get(self, name: str) -> Arrival | None:
        """Get a file for a client. Returns None if the latest manifest has no such file."""
        for tries_left in reversed(range(_MOST_TRIES)):
            listing = self.follower.listing
            if name not in listing.catalog.positions:
                return None
            try:
                arrival = await self._without_http(listing, name, may_retry=tries_left > 0)
                return arrival or await self._by_http(listing, name)
            except Unavailable as error:
                if not tries_left:
                    raise
                await self._wait_for_server(error)
        raise AssertionError

    async def _wait_for_server(self, error: Unavailable) -> None:
        """Wait until the server is back, or raise `error`.

        It pauses in any case, since a refusal may overtake the news that explains it.
        """
        await asyncio.sleep(timing.FIRST_RETRY_SECONDS * (1 if isinstance(error, Replaced) else 4))
        try:
            async with asyncio.timeout(timing.ABSENCE_SECONDS):
                await self.follower.is_in_step.wait()
        except TimeoutError:
            raise error from None
        await self.follower.wait_for_changes()

    async def _without_http(self, listing: Listing, name: str, may_retry: bool) -> Arrival | None:
        await self.follower.wait_for_store()
        try:
            if self._store.holds_whole(listing, name):
                data = await self._store.read_whole(listing, name)
                return Arrival(data, listing.manifest.digest(name), FROM_CACHE)
            if listing.catalog.size_of(name) > limits.LARGEST_BROADCAST_FILE:
                raise NotByBroadcast("the file is too large for a window")
            if self._session is None or not self.follower.is_in_step.is_set():
                raise Unavailable(f"the server at {self._upstream.url} is away")
            if self._store.is_held_up:
                raise NotByBroadcast("the cache is being updated")
            return await self._by_broadcast(name, Urgency.NOW)
        except Unavailable:
            raise
        except (NotByBroadcast, codec.CodecError) as reason:
            if may_retry and self.follower.is_outdated(listing):
                raise Replaced("the server has another manifest by now") from None
            self._say(f"fetching by HTTP, because {reason}", about=name)
            return None

    async def _by_broadcast(self, name: str, urgency: Urgency) -> Arrival:
        """Get a file by broadcast. That may be under a later manifest than clients are shown."""
        assert self._session is not None
        wire = await self._session.broadcast_with(name, urgency)
        if is_bundle(wire):
            async with self.follower.listing_with(manifest_id_in(wire)) as listing:
                data = bytes(listing.files_in(wire).get(name, b""))  # The copy lets the bundle go.
            if blake3(data).digest() != listing.manifest.digest(name):
                raise codec.DigestError(f"the bundle does not have the manifest's {name!r}")
        else:
            broadcast = self._parsed(wire)
            async with self.follower.listing_with(
                str(broadcast.describe()["manifest_id"])
            ) as listing:
                data = await self._keeper.decode(listing, broadcast, name)
        return Arrival(memoryview(data), listing.manifest.digest(name), BY_BROADCAST)

    def _parsed(self, wire: bytes) -> codec.Broadcast:
        """Parse a broadcast. The latest is kept, since it may carry several files for us."""
        if self._latest_broadcast is None or self._latest_broadcast[0] is not wire:
            self._latest_broadcast = wire, codec.Broadcast.from_bytes(wire)
        return self._latest_broadcast[1]

    async def _by_http(self, listing: Listing, name: str) -> Arrival:
        size = listing.catalog.size_of(name)
        digest = listing.manifest.digest(name)
        try:
            data = await self._upstream.file(listing.id, name, size, digest, self._folder)
        except OSError as error:
            raise codec.OutputError(f"cannot store {name!r} meanwhile: {error.strerror}") from None
        if size <= limits.LARGEST_BROADCAST_FILE:
            self._keeper.keep(listing, {name: data})
        return Arrival(data, digest, BY_HTTP)

    def _say(self, line: str, about: str | None = None) -> None:
        now = time.monotonic()
        self._said_at = {
            said: at for said, at in self._said_at.items() if now - at < timing.SAME_WARNING_SECONDS
        }
        if line not in self._said_at:
            self._said_at[line] = now
            log.warning("%s%s", "" if about is None else f"{about!r}: ", line)
