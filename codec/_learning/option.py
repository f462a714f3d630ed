"""One choice of tiers that a learner has in hand, and what it would send."""

from functools import cached_property

import numpy as np

from .._placement.designed.counting import Counter
from .._placement.designed.forecast import Sample
from .._placement.designed.tiers import Room, Tiers
from .._types import Flags, Ints
from .refill import Refill


class Option:
    """Tiers for the files of `room`, which must not change. Any later file is uncached."""

    def __init__(self, room: Room, tiers: Tiers) -> None:
        self.tiers = tiers
        self._room = room
        self._is_cached = np.zeros(len(room.sizes) + 1, np.bool_)
        self._is_cached[tiers.whole] = True
        self._is_cached[tiers.coded] = True

    @cached_property
    def _counter(self) -> Counter:
        return Counter(self._room, self.tiers)

    def caches(self, files: Ints) -> Flags:
        return self._is_cached.take(files, mode="clip")

    def without(self, files: Ints) -> "Option":
        """The same tiers, with these files uncached."""
        if not self.caches(files).any():
            return self
        design, whole, coded = self.tiers.design, self.tiers.whole, self.tiers.coded
        return Option(
            self._room, Tiers(design, np.setdiff1d(whole, files), np.setdiff1d(coded, files))
        )

    def broadcast_bytes(self, files: Ints, users: Ints, user_count: int) -> int:
        """The bytes of a broadcast for some requests of cached files."""
        if not len(files):
            return 0
        sample = Sample.of(np.zeros_like(files), users, files, user_count)
        overhead, designed, uncoded = self._counter.count(sample)
        return int(overhead[0] + min(designed[0], uncoded[0]))

    def refill_from(self, older: "Option") -> Refill:
        """What one user must fetch to get here from `older`, by file of this option's room."""
        before = Counter(self._room, older.tiers)
        after = self._counter
        return Refill(before.cached, after.cached, after.cached * ~after.kept_from(before))

    def changes_from(self, older: "Option") -> int:
        """About how many files have another tier under `older`."""
        whole = np.setxor1d(self.tiers.whole, older.tiers.whole, assume_unique=True)
        coded = np.setxor1d(self.tiers.coded, older.tiers.coded, assume_unique=True)
        return len(whole) + len(coded)
