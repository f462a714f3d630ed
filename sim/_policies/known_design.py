"""Designed placement with nothing to learn, for `tradeoff`."""

from __future__ import annotations

import numpy as np

import codec

from .._types import Floats, Ints
from .designed import designer_for
from .protocol import Setting

# In a library of so many files for each user, independent requests seldom repeat.
_FILES_PER_USER = 64


class KnownDesign:
    """A policy that is told the true popularity, as the oracle is, and picks the best tiers."""

    def __init__(self, setting: Setting) -> None:
        self._designer = designer_for(setting)
        self._design = setting.design
        self._tiers = codec.Tiers(None)

    def reveal(self, popularity: Floats) -> None:
        self._tiers = self._designer.choose(popularity, self._design)

    def choose(self) -> codec.Tiers:
        return self._tiers

    def observe(self, requests: Ints) -> None:
        """Do nothing, since the popularity is known."""


class DesignForDistinct(KnownDesign):
    """A policy that picks the best tiers for requests that differ as far as the files allow."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._setting = setting

    def reveal(self, popularity: Floats) -> None:
        setting = self._setting
        copies = -(-_FILES_PER_USER * setting.users // setting.files)
        sizes = np.tile(np.asarray(setting.size_bytes), copies)
        larger = codec.Designer(
            sizes, setting.memory * copies, setting.users, setting.piece_symbol_size
        )
        options = [self._designer.choose(popularity)]
        if (design := larger.choose().design) is not None:
            options.append(self._designer.choose(popularity, design))
        slot = [np.arange(setting.users) % setting.files]
        self._tiers = min(options, key=lambda tiers: float(self._designer.rates(tiers, slot)[0]))
