"""Getting a manifest's files for clients and for reading ahead, and holding them in memory.

A file comes by the cheapest way that works: from this receiver if it has all of the file, by a
broadcast, or by HTTP. Whatever the way, its digest is checked.
"""

import asyncio
import time
from collections.abc import Awaitable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from blake3 import blake3

import codec

from .. import _limits as limits
from .. import _timing as timing
from .._metrics import ReceiverMetrics
from .._protocol.messages import BY_BROADCAST, BY_HTTP, FROM_CACHE, Urgency, is_bundle
from .._service import Warnings
from .follower import Follower
from .keeper import Keeper
from .listing import Listing, Listings
from .session import NotByBroadcast, Session
from .upstream import Refused, Replaced, Unavailable, Upstream

_MOST_TRIES = 4
# A kept file counts as at least so large, which bounds their number.
_LEAST_KEPT_BYTES = 256 << 10


class Held:
    """A file of `listing` in memory, whose bytes match its digest. `way` is how it came."""

    def __init__(self, listing: Listing, name: str, data: memoryview, way: str) -> None:
        self.name = name
        self.digest = listing.manifest.digest(name)
        self.data = data
        self._way = way
        self._bytes_not_taken = len(data)
        self.used_at = time.monotonic()
        # A client that asks for a range, as players do, is likely to ask for another.
        self.was_ranged = False
        self.was_taken = False
        self.was_guessed = False

    def way_of_next(self, size: int) -> str:
        """Return how the next `size` bytes that a client takes are to be reported as having come.

        The link carried the file once. What clients take beyond that comes from this memory.
        """
        if self._bytes_not_taken <= 0:
            return FROM_CACHE
        self._bytes_not_taken -= size
        return self._way


@dataclass
class _Retrieval:
    urgency: Urgency
    task: "asyncio.Task[Held | None]"
    is_withdrawn: bool = False


class Supply:
    """Fetches each file once for all who need it, and keeps it for as long as that is of use.

    Args:
        folder: where a large file that comes by HTTP is kept meanwhile.
    """

    def __init__(
        self,
        listings: Listings,
        follower: Follower,
        keeper: Keeper,
        upstream: Upstream,
        folder: Path,
        metrics: ReceiverMetrics,
    ) -> None:
        self._listings = listings
        self._follower = follower
        self._keeper = keeper
        self._store = keeper.store
        self._upstream = upstream
        self._folder = folder
        self._metrics = metrics
        self._warnings = Warnings()
        self._latest_broadcast: tuple[bytes, codec.Broadcast] | None = None
        self._fetches: dict[str, _Retrieval] = {}
        self._may_fetch = asyncio.Semaphore(limits.WANTS_OF_A_RECEIVER)
        self._held: dict[bytes, Held] = {}  # By digest, the least recently used first.
        self._ahead: dict[str, Urgency] = {}
        self._ahead_digests: set[bytes] = set()

    def take(self, listing: Listing, name: str, is_ranged: bool) -> Awaitable[Held | None]:
        """Start to get a file for a client. The result is None if the library no longer has it."""
        held = self._held.get(listing.manifest.digest(name))
        if held is not None:
            self._note_taken(held, is_ranged)
            return _ready(held)
        source = self._listings.shown.source_of(name)
        fetch = self._fetch(source, Urgency.NOW)
        if source == name:
            return self._awaited(name, fetch, is_ranged)
        return self._awaited_as(source, fetch, name, listing.manifest.digest(name), is_ranged)

    async def _awaited_as(
        self, source: str, fetch: _Retrieval, name: str, digest: bytes, is_ranged: bool
    ) -> Held | None:
        """Wait for a file under an equal file's name. If that has changed, ask by its own name."""
        try:
            held = await self._awaited(source, fetch, is_ranged)
        except (Refused, codec.DigestError):
            held = None
        if held is not None and held.digest == digest:
            return held
        return await self._awaited(name, self._fetch(name, Urgency.NOW), is_ranged)

    async def _awaited(self, name: str, fetch: _Retrieval, is_ranged: bool) -> Held | None:
        needs_server = not self._has_all_of(self._listings.shown, name)
        async with self._upstream.while_alive() if needs_server else nullcontext():
            held = await asyncio.shield(fetch.task)
        if held is not None:
            self._note_taken(held, is_ranged)
            self._let_go()
        return held

    def _note_taken(self, held: Held, is_ranged: bool) -> None:
        if not held.was_taken:
            self._keeper.keep_taken(self._listings.shown, held.name, held.digest, held.data)
        held.was_taken = True
        held.was_ranged = held.was_ranged or is_ranged
        held.used_at = time.monotonic()
        self._held.pop(held.digest, None)
        self._held[held.digest] = held

    def read_ahead(self, listing: Listing, wants: dict[str, Urgency]) -> None:
        """Make these the files to read ahead, as far as the limits allow. The first count most."""
        self._ahead = self._within_limits(listing, wants)
        self._ahead_digests = set(map(listing.manifest.digest, self._ahead))
        for name, fetch in self._fetches.items():
            if fetch.urgency < Urgency.NOW and name not in self._ahead and not fetch.is_withdrawn:
                fetch.is_withdrawn = True
                if self._follower.session is not None:
                    self._follower.session.forget(name)
        for name, urgency in self._ahead.items():
            if listing.manifest.digest(name) not in self._held and not self._may_fetch.locked():
                self._fetch(name, urgency)
        self._let_go()

    def _within_limits(self, listing: Listing, wants: dict[str, Urgency]) -> dict[str, Urgency]:
        chosen: dict[str, Urgency] = {}
        size = 0
        for wanted, urgency in wants.items():
            name = listing.source_of(wanted)
            if name not in chosen and self._can_read_ahead(name):
                size += listing.catalog.size_of(name)
                if size > limits.AHEAD_BYTES or len(chosen) == limits.AHEAD_FILES:
                    break
                chosen[name] = urgency
        return chosen

    def _fetch(self, name: str, urgency: Urgency) -> _Retrieval:
        """Start to fetch a file, or raise the urgency of the fetch that is under way."""
        if name not in self._fetches:
            task = asyncio.create_task(self._run(name))
            # Its clients may have given up, and then nobody else takes note of its failure.
            task.add_done_callback(lambda task: task.cancelled() or task.exception())
            self._fetches[name] = _Retrieval(urgency, task)
        fetch = self._fetches[name]
        if urgency > fetch.urgency:
            fetch.urgency = urgency
            if self._follower.session is not None:
                self._follower.session.urge(name, urgency)
        return fetch

    async def _run(self, name: str) -> Held | None:
        fetch = self._fetches[name]
        held = None
        try:
            async with self._may_fetch:
                if fetch.urgency < Urgency.NOW and not fetch.is_withdrawn:
                    held = await self._get_ahead(name, fetch.urgency)
                if held is None and fetch.urgency is Urgency.NOW:
                    held = await self._get(name)
        finally:
            del self._fetches[name]
        if held is None:
            if fetch.is_withdrawn and name in self._ahead:  # It has been wanted again meanwhile.
                self._fetch(name, self._ahead[name])
            return None
        if fetch.urgency < Urgency.NOW:
            held.was_guessed = True
            self._metrics.read_ahead.inc(len(held.data))
        self._held[held.digest] = held
        self._let_go()
        return held

    def _holds_whole(self, listing: Listing, name: str) -> bool:
        """Whether the store has a file in its whole tier, and can be read without a long wait."""
        return not self._is_store_held_up and self._store.holds_whole(listing, name)

    @property
    def _is_store_held_up(self) -> bool:
        return self._store.is_changing and self._listings.is_store_overdue

    def _has_all_of(self, listing: Listing, name: str) -> bool:
        """Whether a file can be had with no help from the server."""
        if name not in listing.catalog.positions:
            return False
        digest = listing.manifest.digest(name)
        return (
            self._holds_whole(listing, name)
            or (not self._is_store_held_up and self._store.has_own(digest))
            or self._keeper.heard.for_client(digest) is not None
        )

    async def _from_own_copy(self, listing: Listing, name: str) -> memoryview | None:
        """Read a file that this receiver has all of, or return None."""
        digest = listing.manifest.digest(name)
        if self._holds_whole(listing, name):
            return await self._store.read_whole(listing, name)
        if not self._is_store_held_up and self._store.has_own(digest):
            data = await self._store.read_own(digest)
            if data is not None:
                return memoryview(data)
        return self._keeper.heard.for_client(digest)

    def _can_read_ahead(self, name: str) -> bool:
        """Whether a file would come by broadcast now. Fetching any other early saves nothing."""
        listing = self._listings.shown
        session = self._follower.session
        return (
            session is not None
            and session.can_read_ahead
            and name in listing.catalog.positions
            and name not in self._listings.unsettled
            and not (self._listings.is_store_overdue or self._has_all_of(listing, name))
            and 0 < listing.catalog.size_of(name) <= limits.LARGEST_BROADCAST_FILE
        )

    async def _get_ahead(self, name: str, urgency: Urgency) -> Held | None:
        """Get a file for which no client waits yet. Returns None unless a broadcast brings it."""
        if self._follower.session is not None and self._can_read_ahead(name):
            with suppress(NotByBroadcast, codec.CodecError):
                return await self._by_broadcast(self._follower.session, name, urgency)
        return None

    async def _get(self, name: str) -> Held | None:
        """Get a file for a client. Returns None if the latest manifest has no such file.

        It tries again if the server is briefly away, or has gone on to another manifest.
        """
        for tries_left in reversed(range(_MOST_TRIES)):
            listing = self._listings.shown
            if name not in listing.catalog.positions:
                return None
            try:
                held = await self._without_http(listing, name, may_retry=tries_left > 0)
                return held or await self._by_http(listing, name)
            except Unavailable as error:
                if not (tries_left and await self._is_server_back(error)):
                    raise
        raise AssertionError

    async def _is_server_back(self, error: Unavailable) -> bool:
        """Wait briefly for the server, and for the changes that it has announced.

        It pauses in any case, since a refusal may overtake the news that explains it.
        """
        listings = self._listings
        await asyncio.sleep(timing.FIRST_RETRY_SECONDS * (1 if isinstance(error, Replaced) else 4))
        if not await listings.wait_until(lambda: listings.is_in_step, timing.ABSENCE_SECONDS):
            return False
        latest = listings.latest
        await listings.wait_until(lambda: not listings.is_change_awaited(latest))
        return True

    async def _without_http(self, listing: Listing, name: str, may_retry: bool) -> Held | None:
        listings = self._listings
        await listings.wait_until(lambda: not listings.is_store_catching_up)
        try:
            if (data := await self._from_own_copy(listing, name)) is not None:
                return Held(listing, name, data, FROM_CACHE)
            if listing.catalog.size_of(name) > limits.LARGEST_BROADCAST_FILE:
                raise NotByBroadcast("the file is too large for a window")
            if self._follower.session is None or not listings.is_in_step:
                raise Unavailable(f"the server at {self._upstream.url} is away")
            if listings.is_store_overdue:
                raise NotByBroadcast("the cache is being updated")
            return await self._by_broadcast(self._follower.session, name, Urgency.NOW)
        except Unavailable:
            raise
        except (NotByBroadcast, codec.CodecError) as reason:
            if may_retry and listings.is_outdated(listing):
                raise Replaced("the server has another manifest by now") from None
            self._warnings.say(f"fetching by HTTP, because {reason}", about=name)
            return None

    async def _by_broadcast(self, session: Session, name: str, urgency: Urgency) -> Held:
        """Get a file by broadcast. That may be under a later manifest than clients were shown."""
        async with session.broadcast_with(name, urgency) as (wire, announcement):
            if (listing := await self._listings.wait_for_store(announcement)) is None:
                if announcement.is_void:
                    raise Replaced("the server has another manifest by now")
                raise NotByBroadcast("the cache is being updated")
            if is_bundle(wire):
                data = bytes(listing.files_in(wire).get(name, b""))  # The copy lets the bundle go.
                if blake3(data).digest() != listing.manifest.digest(name):
                    raise codec.DigestError(f"the bundle does not have the manifest's {name!r}")
            else:
                data = await self._keeper.decode(listing, self._parsed(wire), name)
        return Held(listing, name, memoryview(data), BY_BROADCAST)

    def _parsed(self, wire: bytes) -> codec.Broadcast:
        """Parse a broadcast. The latest is kept, since it may carry several wanted files."""
        if self._latest_broadcast is None or self._latest_broadcast[0] is not wire:
            self._latest_broadcast = wire, codec.Broadcast.from_bytes(wire)
        return self._latest_broadcast[1]

    async def _by_http(self, listing: Listing, name: str) -> Held:
        size = listing.catalog.size_of(name)
        digest = listing.manifest.digest(name)
        try:
            data = await self._upstream.file(listing.id, name, size, digest, self._folder)
        except OSError as error:
            raise codec.OutputError(f"cannot store {name!r} meanwhile: {error.strerror}") from None
        if size <= limits.LARGEST_BROADCAST_FILE:
            self._keeper.keep(listing, {name: data})
        return Held(listing, name, data, BY_HTTP)

    def tidy(self) -> bool:
        """Let go of what is of no more use, and return whether any file is left or on its way."""
        self._latest_broadcast = None
        self._store.tidy()
        self._let_go()
        return bool(self._held or self._fetches)

    def _let_go(self) -> None:
        """Drop the files that are of no more use, or beyond the limits."""
        now = time.monotonic()
        small_bytes = 0
        large_files = 0
        for digest, held in reversed(list(self._held.items())):
            if digest in self._ahead_digests:
                continue
            if (
                held.was_taken and not held.was_ranged
            ) or now - held.used_at > timing.FILE_KEPT_SECONDS:
                is_kept = False
            elif len(held.data) > limits.LARGEST_BROADCAST_FILE:
                large_files += 1
                is_kept = large_files <= limits.KEPT_LARGE_FILES
            else:
                small_bytes += max(len(held.data), _LEAST_KEPT_BYTES)
                is_kept = small_bytes <= limits.KEPT_BYTES
            if not is_kept:
                del self._held[digest]
                if held.was_guessed and not held.was_taken:
                    self._metrics.in_vain.inc(len(held.data))


async def _ready(held: Held) -> Held:
    return held
