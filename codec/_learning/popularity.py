"""The counts to forecast from, which follow a shift in popularity sooner than a half-life does."""

import math

import numpy as np

from .._types import Floats, Ints
from .tally import Tally

_TIMES_AS_QUICK = 4
_JUDGED_SLOTS = 16
# The logarithm of how many times as likely the quick tally must have made the recent requests.
_CLEAR_LEAD = 8
# To judge a tally, so many more requests are spread over all files. Else one that it has not seen
# would be impossible.
_UNSEEN_REQUESTS = 16


class Popularity:
    """A tally under the half-life, and a second one that forgets four times as quickly.

    Each is judged by how likely it made the recent requests. The quick one is noisier, so it is
    ahead only while popularity is shifting. Forecasts then come from it.
    """

    def __init__(self, half_life: float | None) -> None:
        self.tally = Tally(half_life)
        self._quick = None if half_life is None else Tally(half_life / _TIMES_AS_QUICK)
        self._tallies = [self.tally] if self._quick is None else [self.tally, self._quick]
        self._quick_lead = 0.0

    def grow_to(self, files: int) -> None:
        for tally in self._tallies:
            tally.grow_to(files)

    def add(self, files: Ints, counts: Floats | float) -> None:
        for tally in self._tallies:
            tally.add(files, counts)

    def forget(self, files: Ints) -> None:
        for tally in self._tallies:
            tally.forget(files)

    def begin_slot(self, requests: Ints, elapsed: float, files: int) -> float:
        """Like `Tally.begin_slot`. It also judges the tallies, over so many `files`."""
        kept = self.tally.begin_slot(elapsed)
        if self._quick is not None:
            self._quick.begin_slot(elapsed)
            lead = _likelihood(self._quick, requests, files)
            lead -= _likelihood(self.tally, requests, files)
            self._quick_lead += lead - self._quick_lead / _JUDGED_SLOTS
        return kept

    def best_tally(self) -> Tally:
        if self._quick is not None and self._quick_lead > _CLEAR_LEAD:
            return self._quick
        return self.tally


def _likelihood(tally: Tally, requests: Ints, files: int) -> float:
    """The logarithm of the chance that `tally` gave these requests."""
    weights = tally.counts(requests) + _UNSEEN_REQUESTS / files
    return float(np.log(weights).sum()) - len(requests) * math.log(tally.total + _UNSEEN_REQUESTS)
