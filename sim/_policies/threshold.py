"""The paper's policy."""

import math

import numpy as np

from .._types import Flags
from .counts import CountingPolicy


class Threshold(CountingPolicy):
    """Caches all files at first; then those whose empirical popularity is at least 1 / (K M)."""

    def choose(self) -> Flags:
        memory = self.setting.memory
        if not self.slots or not memory:
            return np.full(self.setting.files, not self.slots)
        if self.setting.half_life:
            return self.counts * float(memory) >= self.slots
        return self.counts >= math.ceil(int(self.slots) / memory)  # count * M >= t - 1, exactly.
