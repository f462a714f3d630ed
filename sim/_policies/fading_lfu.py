"""LFU in a replay that has a half-life."""

import numpy as np

import codec
from codec._learning.popularity import Tally, most_requested

from .._types import Ints
from .protocol import Setting, budget_bytes, existing_files, history_of


class FadingLfu:
    """Caches the most requested files whole. In each window it chooses among those that exist."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        self._sizes = np.asarray(setting.size_bytes)
        self._budget = budget_bytes(setting.memory, self._sizes)
        self._existing = existing_files(setting)
        self._is_held = np.zeros(setting.files, np.bool_)
        self._tally = Tally(setting.half_life)
        self._tally.grow_to(setting.files)
        if (history := history_of(setting)) is not None:
            self._tally.add(np.arange(setting.files), history.astype(np.float64))

    def choose(self) -> "codec.Tiers":
        own = slice(self._existing)
        counts = self._tally.counts(own)
        files, _ = most_requested(self._sizes[own], counts, self._is_held[own], self._budget)
        self._is_held[:] = False
        self._is_held[files] = True
        return codec.Tiers(None, files)

    def observe(self, requests: Ints, users: Ints | None = None, elapsed: int = 1) -> None:
        self._tally.begin_slot(elapsed)
        self._tally.add(requests, 1.0)
        self._existing = max(self._existing, int(requests.max()) + 1)
