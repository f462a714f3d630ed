"""A receiver's cache, kept in step with the server, and the ways in which it gets a file."""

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
from .._protocol.bundles import is_bundle
from .._protocol.messages import BY_BROADCAST, BY_HTTP, FROM_CACHE, Hello, Took
from .._protocol.requests import Urgency
from .._rehearsal import rehearse
from .._service import log
from .keeper import Keeper
from .listing import Listing
from .tuner import Events, NotByBroadcast, Tuner
from .upstream import Replaced, Unavailable, Upstream

# How long the server may be away: at the start, and while a client waits.
_FIRST_CONTACT_SECONDS = 10
_ABSENCE_SECONDS = 5
# A receiver that has a cache is ready without the server after so long.
_START_ALONE_SECONDS = 2
# A client waits so long for the cache to follow a new manifest, and then goes by HTTP.
_UPDATE_SECONDS = 5
_FIRST_RETRY_SECONDS = 0.05
_LONGEST_RETRY_SECONDS = 1.0
_FIRST_REFILL_SECONDS = 2
_LONGEST_REFILL_SECONDS = 30
_SECONDS_BETWEEN_SAME_LINES = 10
_MOST_TRIES = 4


class Arrival(NamedTuple):
    """A file's bytes, the digest that they were checked against, and the way that they came."""

    data: memoryview
    digest: bytes
    way: str


class Receiver:
    """Keeps one user's cache in step with the server, and gets files.

    `listing` is of the server's latest manifest. The cache may still be of an earlier one. Until
    the server has answered, it is that of the cache. It is there once `has_listing` is set.
    """

    listing: Listing

    def __init__(
        self,
        upstream: Upstream,
        keeper: Keeper,
        folder: Path,
        key: bytes,
        interface: str | None,
    ) -> None:
        self._upstream = upstream
        self._keeper = keeper
        self._folder = folder  # Large files that come by HTTP wait there.
        events = Events(self._greeted, keeper.pull, self._keep_bundle)
        self._new_tuner = partial(
            Tuner, key=key, interface=interface, events=events, pulse=upstream.pulse
        )
        self._tuner: Tuner | None = None
        self._announced = ""  # The id of the server's manifest.
        self._rehearsed = ""
        self._greeted_at = 0.0
        self._has_news = asyncio.Event()
        self._is_in_step = asyncio.Event()  # The server is there, and `listing` is its manifest's.
        self._is_up_to_date = asyncio.Event()  # So is the cache.
        self.is_ready = asyncio.Event()
        self.has_listing = asyncio.Event()
        self._had_cache = keeper.listing is not None
        if keeper.listing is not None:
            self._show(keeper.listing)
        self._said_at: dict[str, float] = {}
        self._latest_broadcast: tuple[bytes, codec.Broadcast] | None = None
        # What clients took while the server was away, each with the time of its request.
        self._reports = deque[tuple[Took, float]](maxlen=limits.MESSAGES_QUEUED)

    def _show(self, listing: Listing) -> None:
        self.listing = listing
        self.has_listing.set()

    async def wait_until_ready(self) -> None:
        """Wait until the cache is up to date, or until it is clear that it cannot be for now."""
        while not self.is_ready.is_set():
            with suppress(TimeoutError):
                await asyncio.wait_for(self.is_ready.wait(), _START_ALONE_SECONDS)
            if self._had_cache and self._tuner is None and not self.is_ready.is_set():
                log.warning("the server is away; until it is back, only whole files are served")
                self.is_ready.set()

    def tidy(self) -> None:
        """Let go of the latest broadcast, which may be large."""
        self._latest_broadcast = None
        self._keeper.tidy()

    async def stay_connected(self) -> None:
        pause = _FIRST_RETRY_SECONDS
        give_up_at = time.monotonic() + (math.inf if self._had_cache else _FIRST_CONTACT_SECONDS)
        while True:
            try:
                async with self._upstream.session() as (session, channel):
                    self._tuner = self._new_tuner(session, channel, self._upstream.version)
                    self._send_reports()
                    pause = _FIRST_RETRY_SECONDS
                    await self._tuner.run()
                raise Unavailable(f"the server at {self._upstream.url} went away")
            except codec.CodecError as error:
                may_wait = isinstance(error, Unavailable) and time.monotonic() < give_up_at
                if not (self.is_ready.is_set() or may_wait):
                    raise
                self._say(f"{error}; trying again")
            finally:
                self._tuner = None
                self._is_in_step.clear()
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_RETRY_SECONDS)

    def _greeted(self, hello: Hello) -> None:
        self._announced = hello.manifest
        self._greeted_at = asyncio.get_running_loop().time()
        self._is_in_step.clear()
        self._is_up_to_date.clear()
        self._has_news.set()

    def _keep_bundle(self, bundle: bytes) -> asyncio.Future[None] | None:
        if (listing := self._keeper.listing) is not None:
            with suppress(codec.CodecError):  # It may be of the manifest before.
                return self._keeper.keep(listing, listing.files_in(bundle))
        return None

    async def follow_manifest(self) -> None:
        """Update the cache whenever the server announces another manifest.

        If that takes long, clients get their files by HTTP meanwhile.
        """
        pause: float | None = None
        refill_pause = _FIRST_REFILL_SECONDS
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), pause)
            self._has_news.clear()
            try:
                await self._catch_up(self._announced)
                pause = None
                refill_pause = _FIRST_REFILL_SECONDS
            except codec.CodecError as error:
                if isinstance(error, Unavailable):
                    pause = _LONGEST_RETRY_SECONDS
                elif self.is_ready.is_set() or self._had_cache:
                    self.is_ready.set()
                    pause = refill_pause
                    refill_pause = min(2 * refill_pause, _LONGEST_REFILL_SECONDS)
                else:
                    raise
                self._say(f"the cache is not up to date, so files come by HTTP: {error}")

    async def _catch_up(self, identity: str) -> None:
        held = self._keeper.listing
        if held is not None and held.id == identity:
            self._show(held)
        elif not (self.has_listing.is_set() and self.listing.id == identity):
            self._show(await asyncio.to_thread(Listing, await self._upstream.manifest(identity)))
        if identity == self._announced and self._tuner is not None:
            self._is_in_step.set()
        if self._rehearsed != identity:
            await asyncio.to_thread(rehearse, self.listing.manifest)
            self._rehearsed = identity
        await self._keeper.follow(self.listing)
        if self._keeper.fills_first and not self.is_ready.is_set():
            self._is_up_to_date.set()  # A client need not wait for the fill.
            await self._keeper.fill(self.listing, self._tuner)
        if identity == self._announced and self._tuner is not None and not self._has_news.is_set():
            self._keeper.tune(self._tuner)
            self._is_up_to_date.set()
            self.is_ready.set()

    def report(self, name: str, way: str, size: int, total: int, asked_at: float) -> None:
        """Tell the server what a client took, for its metrics and its log. See `Took`."""
        self._reports.append((Took(name, way, size, total, age=0), asked_at))
        self._send_reports()

    def _send_reports(self) -> None:
        while self._tuner is not None and self._reports:
            took, asked_at = self._reports.popleft()
            self._tuner.report(took._replace(age=int(1000 * (time.monotonic() - asked_at))))

    def can_read_ahead(self, listing: Listing, name: str) -> bool:
        """Whether a file would come by broadcast now. Fetching any other early saves nothing."""
        return (
            self._tuner is not None
            and self._tuner.can_read_ahead
            and self._keeper.listing is listing is self.listing
            and not self._keeper.holds_whole(listing, name)
            and 0 < listing.catalog.size_of(name) <= limits.LARGEST_BROADCAST_FILE
        )

    async def get_ahead(self, name: str, urgency: Urgency) -> Arrival | None:
        """Get a file for which no client waits yet. Returns None unless a broadcast brings it."""
        listing = self.listing
        if name in listing.catalog.positions and self.can_read_ahead(listing, name):
            with suppress(NotByBroadcast, codec.CodecError):
                return await self._by_broadcast(listing, name, urgency)
        return None

    def urge(self, name: str, urgency: Urgency) -> None:
        """Raise the urgency of a file that `get_ahead` is waiting for."""
        if self._tuner is not None:
            self._tuner.urge(name, urgency)

    def forget(self, name: str) -> None:
        """Withdraw the request for a file that `get_ahead` is waiting for."""
        if self._tuner is not None:
            self._tuner.forget(name)

    def patience_for(self, name: str) -> AbstractAsyncContextManager[None]:
        """A block for a client's wait for a file. A silent server ends it with `Unavailable`."""
        if name in self.listing.catalog.positions and self._keeper.holds_whole(self.listing, name):
            return nullcontext()
        return self._upstream.while_alive()

    async def get(self, name: str) -> Arrival | None:
        """Get a file for a client. Returns None if the latest manifest has no such file."""
        for tries_left in reversed(range(_MOST_TRIES)):
            listing = self.listing
            if name not in listing.catalog.positions:
                return None
            try:
                return await self._without_http(listing, name) or await self._by_http(listing, name)
            except Unavailable as error:
                if not tries_left:
                    raise
                await self._wait_for_server(error)
        raise AssertionError

    async def _wait_for_server(self, error: Unavailable) -> None:
        """Wait until the server is back, or raise `error`.

        It pauses in any case, since a refusal may overtake the news that explains it.
        """
        await asyncio.sleep(_FIRST_RETRY_SECONDS * (1 if isinstance(error, Replaced) else 4))
        try:
            await asyncio.wait_for(self._is_in_step.wait(), _ABSENCE_SECONDS)
        except TimeoutError:
            raise error from None

    async def _without_http(self, listing: Listing, name: str) -> Arrival | None:
        keeper = self._keeper
        if self._is_in_step.is_set():
            with suppress(TimeoutError):
                async with asyncio.timeout_at(self._greeted_at + _UPDATE_SECONDS):
                    await self._is_up_to_date.wait()
        try:
            if keeper.holds_whole(listing, name):
                data = await keeper.read_whole(name)
                return Arrival(data, listing.manifest.digest(name), FROM_CACHE)
            if listing.catalog.size_of(name) > limits.LARGEST_BROADCAST_FILE:
                raise NotByBroadcast("the file is too large for a window")
            if self._tuner is None or not self._is_in_step.is_set():
                raise Unavailable(f"the server at {self._upstream.url} is away")
            if keeper.listing is not listing:
                raise NotByBroadcast("the cache is being updated")
            return await self._by_broadcast(listing, name, Urgency.NOW)
        except Unavailable:
            raise
        except (NotByBroadcast, codec.CodecError) as reason:
            if listing.id != self._announced:
                raise Replaced("the server has another manifest by now") from None
            self._say(f"fetching by HTTP, because {reason}", about=name)
            return None

    async def _by_broadcast(self, listing: Listing, name: str, urgency: Urgency) -> Arrival:
        assert self._tuner is not None
        wire = await self._tuner.broadcast_with(name, urgency)
        digest = listing.manifest.digest(name)
        if is_bundle(wire):
            data = bytes(listing.files_in(wire).get(name, b""))  # The copy lets the bundle go.
            if blake3(data).digest() != digest:
                raise codec.DigestError(f"the bundle does not have the manifest's {name!r}")
        else:
            data = await self._keeper.decode(listing, self._parsed(wire), name)
        return Arrival(memoryview(data), digest, BY_BROADCAST)

    def _parsed(self, wire: bytes) -> codec.Broadcast:
        """The latest broadcast is kept parsed, since it may carry several files."""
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
            said: at for said, at in self._said_at.items() if now - at < _SECONDS_BETWEEN_SAME_LINES
        }
        if line not in self._said_at:
            self._said_at[line] = now
            log.warning("%s%s", "" if about is None else f"{about!r}: ", line)
