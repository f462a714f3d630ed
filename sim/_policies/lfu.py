"""Least frequently used, with no coding."""

import math

import numpy as np

from .._types import Flags, Ints
from .counts import Counting
from .fitting import BestThatFit
from .protocol import Setting, budget_bytes, existing_files
from .whole_files import WholeFiles


class Lfu:
    """Caches the most requested files whole. A tie goes to a file that is already cached."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        self._counts: WholeFiles | Counting
        existing = existing_files(setting)
        if setting.half_life:  # Then every count changes in every slot.
            self._counts = Counting(setting)
            self._best = BestThatFit(setting)
        elif np.all(setting.sizes == 1):
            ones = np.ones(setting.files, np.int64)
            self._counts = WholeFiles(ones, min(math.floor(setting.memory), len(ones)), existing)
        elif setting.size_bytes is None:
            self._counts = WholeFiles(setting.sizes, float(setting.memory) * (1 + 1e-12), existing)
        else:
            self._counts = WholeFiles(
                setting.size_bytes, budget_bytes(setting.memory, setting.size_bytes), existing
            )

    def choose(self) -> Flags | WholeFiles:
        if isinstance(self._counts, WholeFiles):
            return self._counts
        return self._best(self._counts.counts)

    def observe(self, requests: Ints, users: Ints | None = None) -> None:
        self._counts.observe(requests)
