"""Least frequently used, with no coding."""

import math

import numpy as np

from .._types import Flags, Floats, Ints
from .counts import CountingPolicy
from .fitting import BestThatFit
from .protocol import Setting, WindowSetting, budget_bytes, existing_files, history_of
from .whole_files import WholeFiles


class Lfu:
    """Caches the most requested files whole. A tie goes to a file that is already cached."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        self._counts: WholeFiles | CountingPolicy
        if setting.half_life:  # Then every count changes in every slot.
            self._counts = CountingPolicy(setting)
            self._best = BestThatFit(setting)
        else:
            self._counts = WholeFiles(
                *_sizes_and_budget(setting),
                existing_files(setting),
                history_of(setting),
                steady=isinstance(setting, WindowSetting),
            )

    def choose(self) -> Flags | WholeFiles:
        if isinstance(self._counts, WholeFiles):
            return self._counts
        return self._best(self._counts.counts)

    def observe(self, requests: Ints, users: Ints | None = None, elapsed: int = 1) -> None:
        self._counts.observe(requests)


def _sizes_and_budget(setting: Setting) -> tuple[Ints | Floats, float]:
    """The files' sizes and the memory, in a unit that makes them whole numbers if there is one."""
    if np.all(setting.sizes == 1):
        return np.ones(setting.files, np.int64), min(math.floor(setting.memory), setting.files)
    if setting.size_bytes is None:
        return setting.sizes, float(setting.memory) * (1 + 1e-12)
    return setting.size_bytes, budget_bytes(setting.memory, setting.size_bytes)
