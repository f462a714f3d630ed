"""`codec.Learner` in a replay, where users are idle or busy and files come into being."""

from __future__ import annotations  # So that other policies do not wait for numba to load.

import numpy as np

import codec

from .._types import Ints
from .protocol import Setting, budget_bytes, existing_files, history_of


class DesignedInWindows:
    """The policy that `serve` runs. It is told of each file once that has been requested."""

    def __init__(self, setting: Setting) -> None:
        self._sizes = np.asarray(setting.size_bytes)
        self._history = history_of(setting)
        self._learner = codec.Learner(
            budget_bytes(setting.memory, setting.size_bytes),
            setting.users,
            half_life=setting.half_life,
            design=setting.design,
            symbol_size=setting.piece_symbol_size,
        )
        self._existing = 0
        self._add_files_below(existing_files(setting))

    def _add_files_below(self, stop: int) -> None:
        if stop > self._existing:
            files = np.arange(self._existing, stop)
            counts = 0 if self._history is None else self._history[files]
            self._learner.set_files(files, self._sizes[files], counts)
            self._existing = stop

    def choose(self) -> codec.Tiers:
        return self._learner.choose()

    def observe(self, requests: Ints, users: Ints | None = None, elapsed: int = 1) -> None:
        assert users is not None
        self._learner.observe(requests, users, elapsed)
        self._add_files_below(requests.item(requests.argmax()) + 1)
