"""The threshold applied to empirical Bayes estimates, at geometrically spaced slots."""

import math

import numpy as np

from .._types import Flags, Floats
from .counts import Counting
from .protocol import Setting

# S is reconsidered each time the evidence has grown by this share.
_SPACING = 0.1
# The resolution of the fit. None of these depends on the data.
_GRID_POINTS = 48
_ITERATIONS = 40
_REACH = 8.0
_LEVELS_PER_ROOT = 32


class Bayes(Counting):
    """Caches a file if the posterior mean of its popularity is at least 1 / (K M).

    The paper's rate is linear in p_i, so that is the best decision under the prior. The prior is
    the mixture of Poisson means that best explains the counts, with no assumed shape.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._chosen = np.ones(setting.files, np.bool_)
        self._wait = 1

    def choose(self) -> Flags:
        if self._wait == 0:
            self._chosen = self._reconsider()
            self._wait = math.ceil(_SPACING * self.slots)
        self._wait -= 1
        return self._chosen

    def _reconsider(self) -> Flags:
        if not self.setting.memory:
            return np.zeros(self.setting.files, np.bool_)
        # Scaled so that a discounted count has the variance of a Poisson count.
        scale = self.slots / self.squares
        threshold = scale * self.slots / float(self.setting.memory)
        return posterior_means(scale * self.counts, threshold) >= threshold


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
