"""Whether to code or to be LFU, from what each would have sent in past slots.

Two things must hold for coding. The evidence must favour it; but evidence is in standard
deviations, which say nothing of bytes, and comes late when a few large files decide. So the bytes
really lost must also be within an allowance. Hence over any interval of slots,

    bytes sent <= (1 + _TOLERANCE) * LFU's bytes + the largest allowance + the worst slot's loss.

The allowance follows a running mean of LFU's slots, which includes those before the interval.
"""

import math

# Until so many slots have shown what coding saves, the forecast is trusted.
_TRIAL_SLOTS = 32

# The evidence, in standard deviations. Each start and stop refills the caches, so chance alone
# must seldom do either. Stopping may wait for some evidence, since the allowance bounds its cost.
_TO_START = 2
_TO_STAY = -1
# Recent slots that are this far behind are no chance, but a change in the traffic.
_TRAFFIC_CHANGED = -3
_RECENT_SLOTS = 16

# A loss of this fraction of LFU's bytes is forgiven, which lets coding have another try in time.
_TOLERANCE = 0.02
# The allowance is so many of LFU's mean slots. With fewer, chance too often stops coding that
# pays. Half of it must be free to start again, or the next bad slot would stop it at once.
_ALLOWANCE_SLOTS = 5
_FREE_TO_START = 0.5
_MEAN_OVER_SLOTS = 100


class Evidence:
    """Keeps the score between coding and LFU, by the rules at the top of this module.

    Give each slot to `enter`. `favours_coding` then says which of the two to use next.
    """

    def __init__(self) -> None:
        self.favours_coding = True
        self._overall = _Savings()
        self._recent = _Savings()
        self._slots = 0
        self._lost = 0.0
        self._lfu_mean = 0.0

    def enter(
        self,
        lfu_bytes: int,
        coded_bytes: int | None,
        start_cost: float = 0,
        horizon: float | None = None,
    ) -> None:
        """Record a slot that was served. `coded_bytes` is None if there was no design to try.

        `start_cost` is the bytes that a start of coding must repay, within `horizon` slots. That is
        also how far back the evidence goes. Left out, it is all the slots so far.
        """
        sent = lfu_bytes if coded_bytes is None or not self.favours_coding else coded_bytes
        self._slots += 1
        horizon = horizon or self._slots
        self._lost = max(0.0, self._lost + sent - (1 + _TOLERANCE) * lfu_bytes)
        self._lfu_mean += (lfu_bytes - self._lfu_mean) / min(self._slots, _MEAN_OVER_SLOTS)
        if coded_bytes is None:
            self._overall = _Savings()
            self._recent = _Savings()
            self.favours_coding = False
        else:
            self._overall.add(lfu_bytes - coded_bytes, memory=horizon / 2)
            self._recent.add(lfu_bytes - coded_bytes, memory=_RECENT_SLOTS)

        allowance = _ALLOWANCE_SLOTS * self._lfu_mean
        if self._recent.score < _TRAFFIC_CHANGED:
            self.favours_coding = False
            self._overall = _Savings()
        elif self.favours_coding:
            self.favours_coding = self._shows(_TO_STAY) and self._lost <= allowance
        else:
            may_lose = self._lost <= (1 - _FREE_TO_START) * allowance
            repays = not start_cost or self._overall.mean * horizon >= start_cost
            self.favours_coding = self._shows(_TO_START) and may_lose and repays

    def _shows(self, score: float) -> bool:
        return self._slots < _TRIAL_SLOTS or self._overall.score > score


class _Savings:
    """What coding saved in each slot, with older slots fading."""

    def __init__(self) -> None:
        self._sum = 0.0
        self._squares = 0.0
        self._weight = 0.0

    def add(self, saving: float, memory: float) -> None:
        kept = max(0.0, 1 - 1 / memory)
        self._sum = kept * self._sum + saving
        self._squares = kept**2 * self._squares + saving**2
        self._weight = kept * self._weight + 1

    @property
    def mean(self) -> float:
        return self._sum / self._weight if self._weight else 0.0

    @property
    def score(self) -> float:
        """The summed savings, in standard deviations of that sum if coding saved nothing."""
        return self._sum / math.sqrt(self._squares) if self._squares else 0.0
