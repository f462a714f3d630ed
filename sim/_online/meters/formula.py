"""`--measure formula`, which measures nothing."""

from __future__ import annotations  # So that the formula does not wait for numba to load.

from functools import cached_property

import numpy as np

import codec

from ... import theory
from ..._policies import Choice
from ..._policies.designed import designer_for
from ..._policies.protocol import Setting
from ..._types import Flags, Floats, Ints
from .protocol import Reading


class FormulaMeter:
    """On the true p: the paper's expression for a set S, and the expected rate for tiers."""

    def __init__(self, setting: Setting, coded: bool) -> None:
        self._setting, self._coded = setting, coded
        self._users, self._memory = setting.users, float(setting.memory)
        self._chosen: Choice = np.zeros(setting.files, np.bool_)
        self._fractions: Floats = np.zeros(setting.files)
        self._rate: tuple[Floats, float] | None = None

    @cached_property
    def _designer(self) -> codec.Designer:
        return designer_for(self._setting)

    def switch(self, chosen: Choice) -> float:
        before, self._chosen, self._rate = self._chosen, chosen, None
        held = self._fractions
        if isinstance(chosen, np.ndarray):
            self._fractions = self._set_fractions(chosen)
            kept = held * isinstance(before, np.ndarray)
            return self._users * float(np.maximum(self._fractions - kept, 0).sum())
        self._fractions = np.zeros(len(held))
        self._fractions[chosen.whole] = 1
        self._fractions[chosen.coded] = chosen.design.cached_fraction if chosen.design else 0
        unchanged = np.zeros(len(held), np.bool_)
        if not isinstance(before, np.ndarray):
            unchanged = (self._fractions == held) & ((held == 1) | (before.design == chosen.design))
        sizes = np.asarray(self._setting.size_bytes)
        return self._users * float((self._fractions * sizes)[~unchanged].sum() / sizes.mean())

    def _set_fractions(self, chosen: Flags) -> Floats:
        count, files, memory = int(np.count_nonzero(chosen)), len(chosen), self._memory
        inside = min(1.0, memory / max(count, 1))
        outside = min(1.0, max(0.0, memory - count) / max(files - count, 1)) * self._coded
        return np.where(chosen, inside, outside)

    def serve(self, requests: Ints, popularity: Floats) -> Reading:
        if self._rate is None or self._rate[0] is not popularity:
            self._rate = popularity, self._formula(popularity)
        return Reading(self._rate[1])

    def _formula(self, popularity: Floats) -> float:
        chosen = self._chosen
        if not isinstance(chosen, np.ndarray):
            return self._designer.expected_rate(chosen, popularity)
        if not self._coded:
            return self._users * float((popularity * (1 - self._fractions)).sum())
        count, mass = int(np.count_nonzero(chosen)), float((popularity * chosen).sum())
        return theory.set_rate(count, mass, len(popularity), self._users, self._memory)
