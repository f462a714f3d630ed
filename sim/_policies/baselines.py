"""The policies to compare with."""

import math

import numpy as np

from .._types import Flags, Floats, Ints
from .counts import Counting
from .protocol import Setting


class Uniform:
    """Every file, always."""

    def __init__(self, setting: Setting) -> None:
        self._all = np.ones(setting.files, np.bool_)

    def choose(self) -> Flags:
        return self._all

    def observe(self, requests: Ints) -> None:
        """It learns nothing."""


class Lfu(Counting):
    """The most requested files, whole. A tie goes to a file that is already cached."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._best = _BestThatFit(setting)

    def choose(self) -> Flags:
        return self._best(self.counts)


class Lru:
    """The most recently requested files, whole. Every user caches the same ones."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        self._best = _BestThatFit(setting)
        self._last_use = np.zeros(setting.files)
        self._clock = 0

    def choose(self) -> Flags:
        return self._best(self._last_use)

    def observe(self, requests: Ints) -> None:
        np.maximum.at(self._last_use, requests, self._clock + np.arange(1.0, len(requests) + 1))
        self._clock += len(requests)


class _BestThatFit:
    """The highest scores that fit the memory. Other ties fall to the files' random numbering."""

    def __init__(self, setting: Setting) -> None:
        self._sizes, self._memory = setting.sizes, setting.memory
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
        room = float(self._memory) * (1 + 1e-12)
        while len(ranked := ranked[self._sizes[ranked] <= room]):
            filled = np.cumsum(self._sizes[ranked])
            taken = int(filled.searchsorted(room, "right"))
            self._chosen[ranked[:taken]] = True
            room, ranked = room - filled[taken - 1], ranked[taken:]
        return self._chosen
