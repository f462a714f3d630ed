"""The paper's baseline that learns nothing."""

import numpy as np

from .._types import Flags, Ints
from .protocol import Setting


class Uniform:
    """Caches an equal fraction of every file."""

    def __init__(self, setting: Setting) -> None:
        self._all = np.ones(setting.files, np.bool_)

    def choose(self) -> Flags:
        return self._all

    def observe(self, requests: Ints) -> None:
        """Do nothing, since this policy does not learn."""
