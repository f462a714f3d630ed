"""`--measure bytes`."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import codec

from ..._policies import Choice
from ..._types import Floats, Ints
from ..config import Config
from ..files import KEEP_ALL_UP_TO, Files
from .planning import PlanMeter, reading_of
from .protocol import Reading

# Below this many bytes of decoded files in a slot, threads only wait for the interpreter.
_THREADS_FROM = 32 << 20


class BytesMeter(PlanMeter):
    """Encodes, serializes, decodes at every user from that user's cache, and compares.

    Small caches are kept and updated. Large ones are built for each decode, and hold only the
    user's share of the files that the broadcast can involve.
    """

    def __init__(
        self, config: Config, coded: bool, base: codec.Manifest, names: list[str], files: Files
    ) -> None:
        super().__init__(config, coded, base, names)
        self._files = files
        self._keeps_caches = files.small and base.budget_bytes * config.users <= KEEP_ALL_UP_TO // 2
        self._caches: dict[str, codec.Cache] = {}
        self._in_part = np.zeros(len(names), np.bool_)

    def switch(self, chosen: Choice) -> float:
        planned = super().switch(chosen)
        self._in_part = self._held > 0
        self._in_part[self._manifest.tiers.whole] = False
        if not self._keeps_caches:
            return planned
        fetched = 0
        for user in self._users:
            cache = codec.place(
                self._manifest, self._files.library, user, previous=self._caches.get(user)
            )
            self._caches[user] = cache
            fetched += cache.fetched_bytes or 0
        return fetched / self._config.mean_size

    def serve(self, requests: Ints, popularity: Floats) -> Reading:
        manifest, files, wanted = self._manifest, self._files, self._requests(requests)
        library = files.keep(wanted.values())
        sent = codec.encode(manifest, library, wanted, self._delivery, effort=self._config.effort)
        reading = reading_of(sent)
        reading.wire_bytes = len(wire := bytes(sent))
        received = codec.Broadcast.from_bytes(wire)
        side_information = [
            name
            for name in set(wanted.values())
            if sent.delivery != "uncoded" and self._in_part[self._position[name]]
        ]

        def caches_of(users: list[str]) -> Iterator[codec.Cache]:
            needed = [*(wanted[user] for user in users), *side_information]
            cache = None
            for user in users:
                cache = self._caches.get(user) or _copied(cache, user)
                cache = cache or codec.place(manifest, library, user, only=needed)
                yield cache

        def failures_among(users: list[str]) -> list[str]:
            found = (_failure(received, c, wanted[c.user], files) for c in caches_of(users))
            return [failure for failure in found if failure]

        design = manifest.tiers.design
        seats = min(len(wanted), design.seats) if design else len(wanted)
        by_seat = [self._users[seat::seats] for seat in range(seats)]
        if self._config.mean_size * len(wanted) < _THREADS_FROM:
            outcomes = [failures_among(users) for users in by_seat]
        else:
            with ThreadPoolExecutor(codec.get_threads()) as pool:
                outcomes = list(pool.map(failures_among, by_seat))
        reading.failures = [failure for failures in outcomes for failure in failures]
        reading.decoded = len(wanted) - len(reading.failures)
        return reading


def _copied(cache: codec.Cache | None, user: str) -> codec.Cache | None:
    """Users who share a seat mostly hold the same bytes, which are then gathered once."""
    try:
        return cache and cache.for_user(user)
    except codec.MismatchError:
        return None


def _failure(received: codec.Broadcast, cache: codec.Cache, name: str, files: Files) -> str | None:
    try:
        if codec.decode(received, cache) == files.read(name):
            return None
        return f"user {cache.user}: the decoded {name!r} differs from the original"
    except (codec.FormatError, codec.MismatchError, codec.DigestError) as error:
        return f"user {cache.user}: {error}"
