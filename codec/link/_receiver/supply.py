"""The files that a receiver has in memory or on their way, for clients and for reading ahead."""

import asyncio
import time
from collections.abc import Awaitable
from dataclasses import dataclass

import codec

from .. import _limits as limits
from .. import _timing as timing
from .._protocol.messages import FROM_CACHE
from .._protocol.requests import Urgency
from .listing import Listing
from .receiver import Arrival, Receiver
from .upstream import Refused

# A kept file counts as at least so large, which bounds their number.
_LEAST_KEPT_BYTES = 256 << 10


class Held:
    """A file in memory, whose bytes match `digest`."""

    def __init__(self, arrival: Arrival) -> None:
        self.digest = arrival.digest
        self.data = arrival.data
        self._way = arrival.way
        self._bytes_not_taken = len(arrival.data)
        self.used_at = time.monotonic()
        # A client that asks for a range, as players do, is likely to ask for another.
        self.was_ranged = False
        self.was_taken = False
        self.was_guessed = False

    def way_of_next(self, size: int) -> str:
        """The way to report for the next `size` bytes that a client takes.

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
    """Fetches each file once for all who need it, and keeps it for as long as that is of use."""

    def __init__(self, receiver: Receiver) -> None:
        self._receiver = receiver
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
        source = self._receiver.follower.listing.source_of(name)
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
        async with self._receiver.patience_for(name):
            held = await asyncio.shield(fetch.task)
        if held is not None:
            self._note_taken(held, is_ranged)
            self._let_go()
        return held

    def _note_taken(self, held: Held, is_ranged: bool) -> None:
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
                self._receiver.forget(name)
        for name, urgency in self._ahead.items():
            if listing.manifest.digest(name) not in self._held and not self._may_fetch.locked():
                self._fetch(name, urgency)
        self._let_go()

    def _within_limits(self, listing: Listing, wants: dict[str, Urgency]) -> dict[str, Urgency]:
        chosen: dict[str, Urgency] = {}
        size = 0
        for wanted, urgency in wants.items():
            name = listing.source_of(wanted)
            if name not in chosen and self._receiver.can_read_ahead(name):
                size += listing.catalog.size_of(name)
                if size > limits.AHEAD_BYTES or len(chosen) == limits.AHEAD_FILES:
                    break
                chosen[name] = urgency
        return chosen

    def _fetch(self, name: str, urgency: Urgency) -> _Retrieval:
        """The fetch of a file, which is started or else made at least so urgent."""
        if name not in self._fetches:
            task = asyncio.create_task(self._run(name))
            # Its clients may have given up, and then nobody else takes note of its failure.
            task.add_done_callback(lambda task: task.cancelled() or task.exception())
            self._fetches[name] = _Retrieval(urgency, task)
        fetch = self._fetches[name]
        if urgency > fetch.urgency:
            fetch.urgency = urgency
            self._receiver.urge(name, urgency)
        return fetch

    async def _run(self, name: str) -> Held | None:
        fetch = self._fetches[name]
        arrival = None
        try:
            async with self._may_fetch:
                if fetch.urgency < Urgency.NOW and not fetch.is_withdrawn:
                    arrival = await self._receiver.get_ahead(name, fetch.urgency)
                if arrival is None and fetch.urgency is Urgency.NOW:
                    arrival = await self._receiver.get(name)
        finally:
            del self._fetches[name]
        if arrival is None:
            if fetch.is_withdrawn and name in self._ahead:  # It has been wanted again meanwhile.
                self._fetch(name, self._ahead[name])
            return None
        held = Held(arrival)
        if fetch.urgency < Urgency.NOW:
            held.was_guessed = True
            self._receiver.metrics.read_ahead.inc(len(held.data))
        self._held[held.digest] = held
        self._let_go()
        return held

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
                    self._receiver.metrics.in_vain.inc(len(held.data))


async def _ready(held: Held) -> Held:
    return held
