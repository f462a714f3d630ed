"""How many requests the users make in a slot."""

from functools import lru_cache

import numpy as np

from ..._types import Floats, Ints
from ..._wire.frame import broadcast_overhead

# Slots are summed up in so many classes, from the quietest to the busiest.
_CLASSES = 4


@lru_cache(maxsize=4)
def name_lengths(users: int) -> Ints:
    """The lengths of the names u1 to uK."""
    return np.array([len(f"u{number}") for number in range(1, users + 1)], np.int64)


class Crowd:
    """The load that the users make. activity[slot, user] counts their requests in typical slots."""

    def __init__(self, activity: Ints) -> None:
        self.activity = activity
        self.users = activity.shape[1]
        self._totals = activity.sum(axis=1)
        self.requests = float(self._totals.mean())
        self.user_mean = float(activity.mean())
        self.user_variance = float(activity.var())
        self.user_most = int(activity.max())

    @property
    def overhead_bytes(self) -> float:
        """The mean bytes in a slot besides the payload. A slot with no request has no broadcast."""
        asks = self.activity > 0
        names = asks @ name_lengths(self.users)
        overhead = broadcast_overhead(asks.sum(axis=1), self._totals, names)
        return float((overhead * (self._totals > 0)).mean())

    def chance_asked(self, popularity: Floats) -> Floats:
        """Each file's chance of being requested in a slot: 1 - (1 - p)^requests."""
        busy = np.sort(self._totals[self._totals > 0])
        with np.errstate(divide="ignore"):
            log_missed = np.log1p(-popularity)
        chance = np.zeros(len(popularity))
        for totals in np.array_split(busy, min(_CLASSES, len(busy))):
            chance -= np.expm1(totals.mean() * log_missed) * (len(totals) / len(self._totals))
        return chance
