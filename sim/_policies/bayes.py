"""The threshold applied to empirical Bayes estimates, at geometrically spaced slots."""

import math

import numpy as np

from codec._learning.popularity import posterior_means

from .._types import Flags
from .counts import CountingPolicy
from .protocol import Setting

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
