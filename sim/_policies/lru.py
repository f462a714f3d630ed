"""Least recently used, with no coding."""

import numpy as np

from .._types import Flags, Ints
from .fitting import BestThatFit
from .protocol import Setting


class Lru:
    """Caches the most recently requested files whole. Every user caches the same ones."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        self._best = BestThatFit(setting)
        self._last_use = np.zeros(setting.files)
        self._clock = 0

    def choose(self) -> Flags:
        return self._best(self._last_use)

    def observe(self, requests: Ints) -> None:
        np.maximum.at(self._last_use, requests, self._clock + np.arange(1.0, len(requests) + 1))
        self._clock += len(requests)
