"""What the coming slots are expected to be like, and the tiers that would suit them."""

import numpy as np

from .._placement.designed.designer import Designer
from .._placement.designed.tiers import DesignName, Room, Tiers
from .._types import Floats, Ints
from .smoothing import smoothed


class Forecast:
    """A `Designer` for the files that exist, which takes and gives a learner's numbers.

    Small counts are smoothed, so that a file is not dropped only because it has not been seen yet.
    """

    def __init__(self, room: Room, counts: Floats, activity: Ints) -> None:
        self.room = room
        self._files = np.flatnonzero(room.sizes)
        self._popularity = smoothed(counts[self._files])
        self._activity = activity
        symbol_size = "1bit" if room.symbol_bits == 1 else None
        users = activity.shape[1]
        self._designer = Designer(room.sizes[self._files], f"{room.budget}B", users, symbol_size)

    def best_tiers(self, design: DesignName) -> Tiers:
        best = self._designer.choose(self._popularity, design, activity=self._activity)
        return Tiers(best.design, self._files[best.whole], self._files[best.coded])

    def slot_bytes(self, tiers: Tiers) -> float:
        """The bytes that a slot is expected to take under `tiers`."""
        whole = self._files.searchsorted(tiers.whole)
        coded = self._files.searchsorted(tiers.coded)
        own = Tiers(tiers.design, whole, coded)
        rate = self._designer.expected_rate(own, self._popularity, activity=self._activity)
        return rate * self.room.total_bytes / len(self._files)
