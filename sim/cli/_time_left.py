"""The time that some work has left, told only once its pace can be trusted."""

import math
from bisect import bisect_left

from .._units import format_duration

# With so much of the work done, a slow start no longer misleads.
_TELLING_FRACTION = 0.25
# Before that, the pace must be steady, and over enough of the work and the time to be no accident.
_LEAST_FRACTION = 0.01
_LEAST_SECONDS = 10
_STEADY_RATIO = 1.25


class TimeLeft:
    """Estimates from the latest half of the time so far.

    Kernels compile, and a policy thinks most, in the first slots. So an early pace says little.
    """

    def __init__(self, now: float, fraction_done: float) -> None:
        self._times = [now]
        self._fractions = [fraction_done]

    def note(self, now: float, fraction_done: float) -> None:
        self._times.append(now)
        self._fractions.append(fraction_done)

    def _pace(self, start: float, stop: float) -> float:
        """The fraction done in a second, between two points of the time so far. 0 if unknown."""
        began = self._times[0]
        elapsed = self._times[-1] - began
        last = len(self._times) - 1
        first = min(last, bisect_left(self._times, began + start * elapsed))
        last = min(last, bisect_left(self._times, began + stop * elapsed))
        seconds = self._times[last] - self._times[first]
        return (self._fractions[last] - self._fractions[first]) / seconds if seconds else 0.0

    def seconds(self) -> float | None:
        gained = self._fractions[-1] - self._fractions[0]
        remaining = 1 - self._fractions[-1]
        if gained >= _TELLING_FRACTION * (gained + remaining):
            pace = self._pace(0.5, 1) or self._pace(0, 1)
            pace = max(pace, self._pace(0.75, 1))
        else:
            slower, pace = sorted([self._pace(0.5, 0.75), self._pace(0.75, 1)])
            is_early = gained < _LEAST_FRACTION or self._times[-1] - self._times[0] < _LEAST_SECONDS
            if is_early or pace > _STEADY_RATIO * slower:
                return None
        return remaining / pace if pace > 0 and remaining > 0 else None

    def text(self) -> str:
        """Words to put after a count of what is done, or none."""
        seconds = self.seconds()
        return "" if seconds is None else f", about {format_duration(math.ceil(seconds))} left"
