"""The policies that choose a set of files for the paper's random placement."""

import math

import numpy as np

from codec._learning.popularity import posterior_means

from .._types import Flags, Ints
from .protocol import CountingPolicy, Setting

# --------------------------------------------------------------------------------------------------
# The paper's policy.


class Threshold(CountingPolicy):
    """Caches all files at first; then those whose empirical popularity is at least 1 / (K M)."""

    def choose(self) -> Flags:
        memory = self.setting.memory
        if not self.slots or not memory:
            return np.full(self.setting.files, not self.slots)
        if self.setting.half_life:
            return self.counts * float(memory) >= self.slots
        return self.counts >= math.ceil(int(self.slots) / memory)  # count * M >= t - 1, exactly.


# --------------------------------------------------------------------------------------------------
# The paper's baseline that learns nothing.


class Uniform:
    """Caches an equal fraction of every file."""

    def __init__(self, setting: Setting) -> None:
        self._all = np.ones(setting.files, np.bool_)

    def choose(self) -> Flags:
        return self._all

    def observe(self, requests: Ints) -> None:
        """Do nothing, since this policy does not learn."""


# --------------------------------------------------------------------------------------------------
# The threshold applied to empirical Bayes estimates, at geometrically spaced slots.

# S is reconsidered each time the evidence has grown by this fraction.
_SPACING = 0.1


class Bayes(CountingPolicy):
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
