"""`--measure formula`, which measures nothing."""

import math

import numpy as np

from ..._policies.protocol import Setting
from ..._types import Floats
from ..._workload.slots import Slot
from ..choices.protocol import Choice
from ..choices.terms import FormulaTerms
from .protocol import Filling, Measurement


class FormulaMeter:
    """Gives the expected rate of each choice under the true popularity."""

    def __init__(self, setting: Setting, coded: bool) -> None:
        self._terms = FormulaTerms(setting, coded)
        self._chosen: Choice | None = None
        self._fractions: Floats = np.zeros(setting.files)
        # The latest rate, with the popularity for which it holds.
        self._rate: tuple[Floats, float] | None = None

    def switch(self, chosen: Choice) -> Filling:
        fetched = chosen.fetched_files(self._terms, self._chosen, self._fractions)
        self._chosen = chosen
        self._fractions = chosen.fractions(self._terms)
        self._rate = None
        return Filling(self._terms.users * fetched, math.nan)

    def adjust(self, added: list[int], dropped: list[int]) -> Filling:
        self._fractions[added] = 1
        self._fractions[dropped] = 0
        if self._rate is not None:
            popularity, rate = self._rate
            saved = self._miss_rate(popularity, added)
            lost = self._miss_rate(popularity, dropped)
            self._rate = popularity, rate - saved + lost
        return Filling(self._terms.users * float(self._terms.sizes[added].sum()), math.nan)

    def _miss_rate(self, popularity: Floats, files: list[int]) -> float:
        """What these files add to the rate if they are not cached."""
        terms = self._terms
        if not terms.may_code:
            return terms.users * float(popularity[files].sum())
        return float((1 - (1 - popularity[files]) ** terms.users) @ terms.sizes[files])

    def serve(self, slot: Slot) -> Measurement:
        assert self._chosen is not None
        if self._rate is None or self._rate[0] is not slot.popularity:
            self._rate = slot.popularity, self._chosen.expected_rate(self._terms, slot.popularity)
        return Measurement(self._chosen.rate_within_memory(self._terms, max(0.0, self._rate[1])))
