"""Request counts, with optional forgetting."""

import numpy as np

from .._types import Ints
from .protocol import Setting


class CountingPolicy:
    """Base of the policies that count. A slot that is `age` slots old has weight decay^age."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.counts = np.zeros(setting.files)
        self.slots = 0.0  # The sum of the weights: t - 1 without forgetting.
        self.squares = 0.0  # The sum of their squares.
        self._decay = 0.5 ** (1 / setting.half_life) if setting.half_life else 1.0

    def observe(self, requests: Ints) -> None:
        if self._decay < 1:
            self.counts *= self._decay
            self.counts += np.bincount(requests, minlength=len(self.counts))
        else:  # This touches only the requested files.
            np.add.at(self.counts, requests, 1.0)
        self.slots = self._decay * self.slots + 1
        self.squares = self._decay**2 * self.squares + 1
