"""The policy that minimizes the bytes really sent, by designed placement or else as LFU."""

from __future__ import annotations  # So that other policies do not wait for numba to load.

import math
from dataclasses import replace

import numpy as np

import codec

from .._types import Floats, Ints
from .bayes import posterior_means
from .counts import Counting
from .lfu import Lfu
from .protocol import Setting

# Files are reconsidered when the evidence has grown by a quarter, and the design when it has
# doubled. A change must promise to save this share of the rate: a new design refills every cache.
_FILES_GROWTH, _FILES_SAVING = 0.25, 0.001
_DESIGN_SAVING = 0.01
# A counter that forgets stops growing, so the design is then reconsidered every so many memories.
_DESIGN_MEMORIES = 8
# Until so many slots have shown what coding saves, the forecast is trusted.
_TRIAL_SLOTS = 32


def designer_for(setting: Setting) -> codec.Designer:
    if setting.size_bytes is None:
        raise codec.InputError("a designed policy needs the setting's size_bytes")
    return codec.Designer(
        setting.size_bytes, setting.memory, setting.users, setting.piece_symbol_size
    )


class Designed(Counting):
    """Keeps the best coded tiers and LFU side by side, and caches by the one that sends less.

    The forecast assumes independent requests. Real ones may not be, so each slot is also counted
    under both, and coding is used only while that record favours it.
    """

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._designer, self._is_free = designer_for(setting), setting.design == "auto"
        sizes = np.asarray(setting.size_bytes)
        self._lfu = Lfu(replace(setting, sizes=sizes / sizes.mean()))
        self._uncoded = codec.Tiers(None)
        self._coded: codec.Tiers | None = None
        self._coding = False
        self._overall, self._lately = _Savings(), _Savings()
        self._time = self._files_due = self._design_due = 0

    def choose(self) -> codec.Tiers:
        if self._is_free:
            self._uncoded = codec.Tiers(None, self._lfu.choose())
        if self._time >= min(self._files_due, self._design_due):
            self._reconsider()
        if self._lately.score < -3:  # The traffic has changed, and its past no longer counts.
            self._coding, self._overall = False, _Savings()
        elif self._time >= _TRIAL_SLOTS and self._overall.score < 0:
            self._coding = False
        return self._coded if self._coding and self._coded is not None else self._uncoded

    def observe(self, requests: Ints) -> None:
        super().observe(requests)
        self._time += 1
        if not self._is_free:
            return
        self._lfu.observe(requests)
        if self._coded is not None:
            (uncoded,), (coded,) = (
                self._designer.rates(tiers, [requests]) for tiers in (self._uncoded, self._coded)
            )
            self._overall.add(uncoded - coded, memory=self._time / 2)
            self._lately.add(uncoded - coded, memory=_TRIAL_SLOTS / 2)

    def _reconsider(self) -> None:
        popularity = self._estimate()
        in_use = None if self._coded is None else self._coded.design
        if (design := in_use if self._is_free else self.setting.design) is not None:
            self._adopt(self._designer.choose(popularity, design), popularity, _FILES_SAVING)
        self._files_due = self._time + max(1, math.ceil(_FILES_GROWTH * self.slots))
        if self._time >= self._design_due:
            self._design_due = self._time + max(
                1, min(self._time, int(_DESIGN_MEMORIES * self.slots))
            )
            if self._is_free:
                self._adopt(self._designer.choose(popularity), popularity, _DESIGN_SAVING)
        if self._is_free and self._coded is not None and self._coded.design is None:
            self._coded, self._overall, self._lately = None, _Savings(), _Savings()
        # It takes stronger evidence to start coding than to go on.
        proven = self._overall.score > (1 if self._coding else 2)
        self._coding = not self._is_free or self._time < _TRIAL_SLOTS or proven

    def _adopt(self, tiers: codec.Tiers, popularity: Floats, least_saving: float) -> None:
        if self._coded is not None and tiers != self._coded:
            rate = self._designer.expected_rate
            if rate(tiers, popularity) > (1 - least_saving) * rate(self._coded, popularity):
                return
        self._coded = tiers

    def _estimate(self) -> Floats:
        """Small counts are smoothed, so that a file is not dropped for not having been seen yet."""
        if not self.slots:
            return np.ones(len(self.counts))
        counts = self.counts * self.slots / self.squares  # As in `Bayes`.
        means, unseen = posterior_means(counts, 0), counts == 0
        # Good and Turing: the unseen files together weigh about as much as those seen once.
        seen_once = np.count_nonzero(counts < 1.5) - np.count_nonzero(unseen)
        means[unseen] = np.minimum(means[unseen], (seen_once + 1) / max(1, unseen.sum()))
        return means


class _Savings:
    """What coding saved in each slot, with older slots fading."""

    def __init__(self) -> None:
        self._sum = self._squares = 0.0

    def add(self, saving: float, memory: float) -> None:
        kept = max(0.0, 1 - 1 / memory)
        self._sum, self._squares = kept * self._sum + saving, kept**2 * self._squares + saving**2

    @property
    def score(self) -> float:
        """The sum in standard deviations of what it would be if coding saved nothing."""
        return self._sum / math.sqrt(self._squares) if self._squares else 0.0
