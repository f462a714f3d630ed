"""`--measure bytes`, which makes each broadcast and decodes it at every user."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

from concurrent.futures import ThreadPoolExecutor

import codec

from ..._types import Flags
from ..._workload.slots import Slot
from ..choices.protocol import Choice, SlotBytes
from ..choices.terms import ByteTerms
from ..config import Config
from ..files import KEEP_ALL_UP_TO, Files
from .planning import PlanMeter, reading_of
from .protocol import Filling, Measurement

# Below this many bytes of decoded files in a slot, threads only wait for the interpreter.
_THREADS_FROM = 32 << 20


class BytesMeter(PlanMeter):
    """Encodes, serializes, decodes at every user from that user's cache, and compares.

    Small caches are kept and updated. Large ones are built for each decode, and hold only the
    user's sections of the files that the broadcast can involve.
    """

    def __init__(self, config: Config, terms: ByteTerms, files: Files) -> None:
        super().__init__(config, terms)
        self._files = files
        small = files.small and terms.base.budget_bytes * config.users <= KEEP_ALL_UP_TO // 2
        # In a replay the caches change in nearly every window, and few users ask in one.
        self._keeps_caches = small and config.windows is None
        self._caches: dict[str, codec.Cache] = {}

    def switch(self, chosen: Choice) -> Filling:
        return self._placed(super().switch(chosen))

    def adjust(self, added: list[int], dropped: list[int]) -> Filling:
        return self._placed(super().adjust(added, dropped))

    def _placed(self, planned: Filling) -> Filling:
        if not self._keeps_caches:
            return planned
        fetched = 0
        for user in self._terms.users:
            cache = codec.place(
                self._manifest, self._files.library, user, previous=self._caches.get(user)
            )
            self._caches[user] = cache
            fetched += cache.fetched_bytes or 0
        return planned._replace(fetched_files=fetched / self._config.mean_size)

    def _send(self, slot: Slot, held: Flags | None = None) -> Measurement:
        manifest = self._manifest
        wanted = self._requests(slot)
        library = self._files.keep(name for _, name in wanted)
        sent = codec.encode(manifest, library, wanted, self._delivery, effort=self._config.effort)
        wire = bytes(sent)
        reading = reading_of(sent)
        reading.wire_bytes = len(wire)
        if self._config.windows is not None:
            uncoded = codec.plan(manifest, wanted, "uncoded").payload_bytes
            overhead = len(wire) - sent.payload_bytes
            reading = self._reading(SlotBytes(sent.payload_bytes, overhead, uncoded))
        received = codec.Broadcast.from_bytes(wire)
        reading.failures = self._failures(received, wanted, library, slot, held)
        reading.decoded = len(slot.requests) - len(reading.failures)
        return reading

    def _failures(
        self,
        received: codec.Broadcast,
        wanted: list[tuple[str, str]],
        library: codec.Library,
        slot: Slot,
        held: Flags | None,
    ) -> list[str]:
        manifest = self._manifest
        names_of = dict[str, list[str]]()
        for user, name in wanted:
            names_of.setdefault(user, []).append(name)
        tiers = manifest.tiers
        side_information = []
        if received.delivery != "uncoded":
            in_part = manifest.cached_bytes(self._terms.users[0]) > 0
            in_part[tiers.whole] = False
            files = slot.requests[in_part[self._terms.positions[slot.requests]]]
            side_information = [self._terms.names[file] for file in files.tolist()]
        unheard = set()
        if held is not None:
            unheard = {self._terms.names[file] for file in slot.requests[~held[slot.requests]]}

        def failures_among(users: list[str]) -> list[str]:
            wanted_names = {name for user in users for name in names_of[user]}
            needed = wanted_names.union(side_information) - unheard
            cache = None
            failures = []
            for user in users:
                cache = self._caches.get(user) or _copied(cache, user)
                cache = cache or codec.place(manifest, library, user, only=needed)
                found = (_failure(received, cache, name, self._files) for name in names_of[user])
                failures += [failure for failure in found if failure]
            return failures

        everyone = self._terms.users
        seats = min(len(everyone), tiers.design.seats) if tiers.design else len(everyone)
        seated = (everyone[seat::seats] for seat in range(seats))
        by_seat = [[user for user in users if user in names_of] for users in seated]
        if self._config.mean_size * len(wanted) < _THREADS_FROM:
            outcomes = [failures_among(users) for users in by_seat]
        else:
            with ThreadPoolExecutor(codec.get_threads()) as pool:
                outcomes = list(pool.map(failures_among, by_seat))
        return [failure for failures in outcomes for failure in failures]


def _copied(cache: codec.Cache | None, user: str) -> codec.Cache | None:
    """`cache` as that of `user`, if both hold the same bytes. Else None."""
    try:
        return cache and cache.for_user(user)
    except codec.MismatchError:
        return None


def _failure(received: codec.Broadcast, cache: codec.Cache, name: str, files: Files) -> str | None:
    try:
        if codec.decode(received, cache, file=name) == files.read(name):
            return None
        return f"user {cache.user}: the decoded {name!r} differs from the original"
    except (codec.FormatError, codec.MismatchError, codec.DigestError) as error:
        return f"user {cache.user}: {error}"
