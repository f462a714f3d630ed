"""Filling the memory with whole files."""

import math

import numpy as np

from codec._fitting import first_that_fit

from .._types import Flags, Floats
from .protocol import Setting


class BestThatFit:
    """Picks the files with the highest scores that fit the memory.

    A tie goes to a file that is already chosen, and then to the lower file number.
    """

    def __init__(self, setting: Setting) -> None:
        self._sizes = setting.sizes
        self._memory = setting.memory
        self._equal = bool(np.all(setting.sizes == 1))
        self._chosen = np.zeros(setting.files, np.bool_)

    def __call__(self, scores: Floats) -> Flags:
        floor = scores[self._chosen].min() if self._equal and self._chosen.any() else 0.0
        rivals = np.flatnonzero(scores >= floor)  # No other file can displace a cached one.
        ranked = rivals[np.lexsort((~self._chosen[rivals], -scores[rivals]))]
        self._chosen = np.zeros(len(scores), np.bool_)
        if self._equal:
            self._chosen[ranked[: math.floor(self._memory)]] = True
            return self._chosen
        taken, _ = first_that_fit(self._sizes, ranked, float(self._memory) * (1 + 1e-12))
        self._chosen[taken] = True
        return self._chosen
