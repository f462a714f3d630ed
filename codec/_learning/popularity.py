"""How popular each file is, from the requests so far, and the files that LFU would hold."""

import math
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .._fitting import first_that_fit
from .._types import Flags, Floats, Ints

T = TypeVar("T", bound=np.generic)


def grown(array: NDArray[T], length: int, filler: float = 0) -> NDArray[T]:
    """Return `array` with at least `length` entries on its last axis, and some to spare if few."""
    old_length = array.shape[-1]
    if length <= old_length:
        return array
    shape = (*array.shape[:-1], max(length, old_length + old_length // 4))
    larger = np.full(shape, filler, array.dtype) if filler else np.zeros(shape, array.dtype)
    larger[..., :old_length] = array
    return larger


# --------------------------------------------------------------------------------------------------
# How often each file has been requested, with older requests counting less.

# A count of n is uncertain by about the root of n. LFU gives a held file that root over this as a
# head start, so that files of about equal popularity do not keep trading places. A larger one
# spares more placement, but it costs bytes where popularity moves.
HEAD_STARTS_IN_A_ROOT = 3
# Beyond this weight, all counts are scaled back, long before a float could overflow.
_HEAVIEST = 2.0**100
# After so many half-lives nothing is left to forget, and a float could not tell.
MOST_HALVINGS = 200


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

    def grow_to(self, files: int) -> None:
        self._weighted = grown(self._weighted, files)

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
            kept = 0.5 ** min(elapsed / self._half_life, MOST_HALVINGS)
            self._weight /= kept
            self.total *= kept
            if self._weight > _HEAVIEST:
                self._weighted /= self._weight
                self._weight = 1.0
        self.slots = kept * self.slots + 1
        return kept

    def resume(self, slots: float) -> None:
        self.slots = slots


# --------------------------------------------------------------------------------------------------
# Estimates of how popular files are, from counts that are small and noisy.

# The resolution of the fit. None of these depends on the data.
_GRID_POINTS = 48
_ITERATIONS = 40
_REACH = 8.0
_LEVELS_PER_ROOT = 32


def posterior_means(counts: Floats, threshold: float) -> Floats:
    """Estimates of the counts' Poisson means. Counts far from `threshold` are left as they are."""
    roots = np.sqrt(counts)
    centre = math.sqrt(threshold)
    near = np.abs(roots - centre) < _REACH
    if not near.any():
        return counts
    _, level, files = np.unique(
        np.round(roots[near] * _LEVELS_PER_ROOT), return_inverse=True, return_counts=True
    )
    values = np.bincount(level, counts[near]) / files

    # A Poisson count's square root has constant noise, so the grid is even in square roots.
    low, high = max(0.0, math.sqrt(values[0]) - 1), math.sqrt(values[-1]) + 0.5
    means = (low + (high - low) * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS) ** 2
    log_likelihood = values[:, None] * np.log(means) - means
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    prior = np.full(_GRID_POINTS, 1 / _GRID_POINTS)
    for _ in range(_ITERATIONS):  # Expectation-maximization.
        prior *= (files / (likelihood @ prior)) @ likelihood / files.sum()
    estimates = counts.copy()
    estimates[near] = (likelihood @ (prior * means) / (likelihood @ prior))[level]
    return estimates


def smoothed(counts: Floats) -> Floats:
    """Estimates of the Poisson means behind `counts`, which are above 0 for unseen files too."""
    means = posterior_means(counts, 0)
    unseen = counts == 0
    # Good and Turing: the unseen files together weigh about as much as those seen once.
    seen_once = np.count_nonzero(counts < 1.5) - np.count_nonzero(unseen)
    means[unseen] = np.minimum(means[unseen], (seen_once + 1) / max(1, unseen.sum()))
    return means


# --------------------------------------------------------------------------------------------------
# LFU's choice: the most requested files that fit, whole.

_TIE = 1e-9


def most_requested(sizes: Ints, counts: Floats, is_held: Flags, budget: int) -> tuple[Ints, float]:
    """The files to hold, and the count that another must exceed to come in.

    A tie goes to a file that is held, and then to the lower number. A size of 0 is no file.
    """
    scores = counts.copy()
    scores[is_held] += np.sqrt(counts[is_held]) // HEAD_STARTS_IN_A_ROOT + _TIE
    may_fit = (sizes > 0) & (sizes <= budget)
    scored = np.flatnonzero(may_fit & (scores > 0))
    scored = scored[np.argsort(-scores[scored], kind="stable")]
    order = np.concatenate([scored, np.flatnonzero(may_fit & (scores <= 0))])
    taken, _ = first_that_fit(sizes, order, budget)
    scores[taken] = 0
    return taken, float(scores[order].max(initial=0))
