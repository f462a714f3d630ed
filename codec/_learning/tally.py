"""How often each file has been requested, with older requests counting less."""

import numpy as np

from .._types import Floats, Ints

# A count of n is uncertain by about the root of n. LFU gives a held file that root over this as a
# head start, so that files of about equal popularity do not keep trading places. A larger one
# spares more placement, but it costs bytes where popularity moves.
HEAD_STARTS_IN_A_ROOT = 3
# Beyond this weight, all counts are scaled back, long before a float could overflow.
_HEAVIEST = 2.0**100
# After so many half-lives nothing is left to forget, and a float could not tell.
_MOST_HALVINGS = 200


class Tally:
    """Request counts by file, in which a request of `half_life` slots ago counts half.

    To age every count in every slot would take time for every file. Each new request weighs more
    than the last instead, and the counts are divided by that weight when they are read.

    Attributes:
        slots: the slots that had a request, each counted as its requests are.
        total: the sum of all counts.
    """

    def __init__(self, half_life: float | None) -> None:
        self._half_life = half_life
        self._weighted: Floats = np.zeros(0)
        self._weight = 1.0
        self.total = 0.0
        self.slots = 0.0
        self._squares = 0.0  # The sum of the squares of what each slot counts.

    def grow_to(self, files: int) -> None:
        self._weighted = np.pad(self._weighted, (0, files - len(self._weighted)))

    def counts(self, files: Ints | slice) -> Floats:
        return self._weighted[files] / self._weight

    def add(self, files: Ints, counts: Floats | float) -> None:
        np.add.at(self._weighted, files, counts * self._weight)
        self.total += float(np.broadcast_to(counts, files.shape).sum())

    def forget(self, files: Ints) -> None:
        self.total = max(0.0, self.total - float(self.counts(files).sum()))
        self._weighted[files] = 0

    def begin_slot(self, elapsed: float) -> float:
        """Begin a slot, `elapsed` slots after the last. Returns what is left of a count of 1."""
        kept = 1.0
        if self._half_life is not None:
            kept = 0.5 ** min(elapsed / self._half_life, _MOST_HALVINGS)
            self._weight /= kept
            self.total *= kept
            if self._weight > _HEAVIEST:
                self._weighted /= self._weight
                self._weight = 1.0
        self.slots = kept * self.slots + 1
        self._squares = kept**2 * self._squares + 1
        return kept

    def resume(self, slots: float) -> None:
        self.slots = slots
        self._squares = slots

    @property
    def poisson_scale(self) -> float:
        """The factor that gives a faded count the variance of a Poisson count."""
        return self.slots / self._squares if self._squares else 1.0
