"""A receiver's cache, kept in step with the server, and the ways in which it gets a file."""

import asyncio
import secrets
import time
from collections import deque
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import codec

from .. import _limits as limits
from .._protocol.messages import BY_BROADCAST, BY_HTTP, FROM_CACHE, Hello, Took
from .._protocol.requests import Urgency
from .._rehearsal import rehearse
from .._service import log
from .listing import Listing
from .tuner import NotByBroadcast, Tuner
from .upstream import Replaced, Unavailable, Upstream

# How long the server may be away: at the start, and while a client waits.
_FIRST_CONTACT_SECONDS = 10
_ABSENCE_SECONDS = 5
_FIRST_RETRY_SECONDS = 0.05
_LONGEST_RETRY_SECONDS = 1.0
_REFILL_SECONDS = 30
_SECONDS_BETWEEN_SAME_LINES = 10
_MOST_TRIES = 4
# A design decodes this much in milliseconds. A thread would mostly wait for the interpreter.
_DECODED_AT_ONCE = 4 * limits.MIB


class Arrival(NamedTuple):
    """A file's bytes, the digest that they were checked against, and the way that they came."""

    data: memoryview
    digest: bytes
    way: str


class Receiver:
    """Keeps one user's cache in step with the server, and gets files.

    `listing` is of the server's latest manifest. The cache may still be of an earlier one.
    """

    listing: Listing

    def __init__(
        self, upstream: Upstream, user: str, path: Path, key: bytes, interface: str | None
    ) -> None:
        self._upstream = upstream
        self._user = user
        self._path = path
        self._new_tuner = partial(Tuner, key=key, interface=interface)
        self._held: tuple[codec.Cache, Listing] | None = None
        self._tuner: Tuner | None = None
        self._announced = ""  # The id of the server's manifest.
        self._has_news = asyncio.Event()
        self._is_in_step = asyncio.Event()
        self.is_ready = asyncio.Event()
        self._said_at: dict[str, float] = {}
        self._latest_broadcast: tuple[bytes, codec.Broadcast] | None = None
        # What clients took while the server was away, each with the time of its request.
        self._reports = deque[tuple[Took, float]](maxlen=limits.MESSAGES_QUEUED)
        if path.exists():
            self._held = self._load()

    def _load(self) -> tuple[codec.Cache, Listing] | None:
        try:
            cache = codec.Cache.load(self._path)
        except codec.FormatError as error:
            with open(self._path, "rb") as file:
                is_cache = file.read(8) == b"\x89CDCCACH"
            if isinstance(error, codec.VersionError) or not is_cache:
                raise codec.OutputError(f"{error}; remove it, or choose another --cache") from None
            log.warning("%s; it is filled afresh", error)
            return None
        if cache.user != self._user:
            raise codec.MismatchError(f"{str(self._path)!r} is the cache of user {cache.user!r}")
        return cache, Listing(cache.manifest)

    async def stay_connected(self) -> None:
        pause = _FIRST_RETRY_SECONDS
        give_up_at = time.monotonic() + _FIRST_CONTACT_SECONDS
        while True:
            try:
                async with self._upstream.session() as (session, channel):
                    self._tuner = self._new_tuner(session, channel, self._upstream.version)
                    self._send_reports()
                    pause = _FIRST_RETRY_SECONDS
                    await self._tuner.run(self._greeted)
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
        self._is_in_step.clear()
        self._has_news.set()

    async def follow_manifest(self) -> None:
        """Update the cache whenever the server announces another manifest.

        Until it has caught up, clients get their files by HTTP.
        """
        pause: float | None = None
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), pause)
            self._has_news.clear()
            try:
                await self._catch_up(self._announced)
                pause = None
            except codec.CodecError as error:
                if not (self.is_ready.is_set() or isinstance(error, Unavailable)):
                    raise
                pause = (
                    _LONGEST_RETRY_SECONDS if isinstance(error, Unavailable) else _REFILL_SECONDS
                )
                self._say(f"the cache is not up to date, so files come by HTTP: {error}")

    async def _catch_up(self, identity: str) -> None:
        is_cached = self._held is not None and self._held[1].id == identity
        if self._held is not None and is_cached:
            self.listing = self._held[1]
        else:
            self.listing = await asyncio.to_thread(Listing, await self._upstream.manifest(identity))
        if identity == self._announced and self._tuner is not None:
            self._is_in_step.set()
        if not (is_cached and self.is_ready.is_set()):
            await asyncio.to_thread(rehearse, self.listing.manifest)
        if not is_cached:
            await self._fill(self.listing)
        if identity == self._announced and self._tuner is not None:
            self._tuner.listen_under(identity)
            self.is_ready.set()

    async def _fill(self, listing: Listing) -> None:
        loop = asyncio.get_running_loop()
        is_cancelled = False

        def fetch(wanted: list[tuple[str, int]]) -> bytes:
            if is_cancelled:
                raise Unavailable("the receiver is closing")
            asking = asyncio.run_coroutine_threadsafe(
                self._upstream.sections(listing.id, wanted), loop
            )
            return asking.result()

        previous = self._held and self._held[0]
        place = partial(codec.place, previous=previous, out=self._path, force=True)
        try:
            cache = await asyncio.to_thread(place, listing.manifest, fetch, self._user)
        finally:
            is_cancelled = True
        self._held = cache, listing
        log.info(
            "the cache holds %s bytes of manifest %s, of which %s were fetched",
            *(f"{cache.stored_bytes:,}", listing.id[:8], f"{cache.fetched_bytes:,}"),
        )

    def _holds_whole(self, listing: Listing, name: str) -> bool:
        if self._held is None or name not in self._held[1].whole:
            return False
        return self._held[1].manifest.digest(name) == listing.manifest.digest(name)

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
            and self._held is not None
            and self._held[1] is listing is self.listing
            and name not in listing.whole
            and 0 < listing.sizes[name] <= limits.LARGEST_BROADCAST_FILE
        )

    async def get_ahead(self, name: str, urgency: Urgency) -> Arrival | None:
        """Get a file for which no client waits yet. Returns None unless a broadcast brings it."""
        listing = self.listing
        if name in listing.sizes and self.can_read_ahead(listing, name):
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

    async def get(self, name: str) -> Arrival | None:
        """Get a file for a client. Returns None if the latest manifest has no such file."""
        for tries_left in reversed(range(_MOST_TRIES)):
            listing = self.listing
            if name not in listing.sizes:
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
        assert self._held is not None
        cache, held = self._held
        is_large = listing.sizes[name] > limits.LARGEST_BROADCAST_FILE
        try:
            if self._holds_whole(listing, name):
                data = await asyncio.to_thread(self._read_whole, cache, name, is_large)
                return Arrival(data, listing.manifest.digest(name), FROM_CACHE)
            if is_large:
                raise NotByBroadcast("the file is too large for a window")
            if self._tuner is None or not self._is_in_step.is_set():
                raise Unavailable(f"the server at {self._upstream.url} is away")
            if held.id != listing.id:
                raise NotByBroadcast("the cache is being updated")
            return await self._by_broadcast(listing, name, Urgency.NOW)
        except Unavailable:
            raise
        except (NotByBroadcast, codec.CodecError) as reason:
            self._say(f"fetching by HTTP, because {reason}", about=name)
            return None

    async def _by_broadcast(self, listing: Listing, name: str, urgency: Urgency) -> Arrival:
        assert self._held is not None and self._tuner is not None
        cache = self._held[0]
        wire = await self._tuner.broadcast_with(name, urgency)
        if len(wire) <= _DECODED_AT_ONCE and listing.is_designed:
            data = self._decode(wire, cache, name)
        else:
            data = await asyncio.to_thread(self._decode, wire, cache, name)
        return Arrival(memoryview(data), listing.manifest.digest(name), BY_BROADCAST)

    def _read_whole(self, cache: codec.Cache, name: str, is_large: bool) -> memoryview:
        if not is_large:
            return cache.read(name)
        spool = self._path.with_name(f".codedcache-{secrets.token_hex(8)}.tmp")
        try:
            return cache.read(name, out=spool)
        finally:
            spool.unlink(missing_ok=True)

    def _decode(self, wire: bytes, cache: codec.Cache, name: str) -> bytes:
        """Decode a file. The latest broadcast is kept parsed, since it may carry several."""
        if (latest := self._latest_broadcast) is None or latest[0] is not wire:
            latest = self._latest_broadcast = wire, codec.Broadcast.from_bytes(wire)
        return codec.decode(latest[1], cache, file=name)

    async def _by_http(self, listing: Listing, name: str) -> Arrival:
        size = listing.sizes[name]
        digest = listing.manifest.digest(name)
        try:
            data = await self._upstream.file(listing.id, name, size, digest, self._path.parent)
        except OSError as error:
            raise codec.OutputError(f"cannot store {name!r} meanwhile: {error.strerror}") from None
        return Arrival(data, digest, BY_HTTP)

    def _say(self, line: str, about: str | None = None) -> None:
        now = time.monotonic()
        self._said_at = {
            said: at for said, at in self._said_at.items() if now - at < _SECONDS_BETWEEN_SAME_LINES
        }
        if line not in self._said_at:
            self._said_at[line] = now
            log.warning("%s%s", "" if about is None else f"{about!r}: ", line)
