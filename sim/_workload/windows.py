"""A log cut into windows of time, with its clients dealt out to the users."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from .._types import Floats, Ints
from .slots import Slot
from .workload import Workload

_MICROSECONDS = 10**6
_GRAINS = (86_400, 3600, 60, 1, 0.1, 0.01, 0.001)
_ROUND_WINDOWS = np.array(
    [0.01, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 21_600, 86_400]
)
# Windows are tried at these multiples of the time in which each user asks about once.
_PACES = np.array([1 / 4, 1, 4, 16, 64])
# A longer window than this share of the log leaves too few to learn from.
_LONGEST_SHARE = 1 / 20


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of a log that have a request.

    Window w has the requests from bounds[w] up to bounds[w + 1].

    `users` has each request's user. The first `existing` files are there before the log begins.
    """

    seconds: float
    bounds: Ints
    users: Ints
    existing: int

    @classmethod
    def of(cls, log: Workload, seconds: float, users: int, existing: int) -> Self:
        assert log.times is not None
        numbers = _since_start(log.times) // round(seconds * _MICROSECONDS)
        bounds = np.append(np.flatnonzero(np.diff(numbers, prepend=-1)), len(numbers))
        clients = np.arange(len(numbers)) if log.clients is None else log.clients
        return cls(seconds, bounds, clients % users, existing)

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    def slots(self, log: Workload) -> Iterator[Slot]:
        assert log.trace is not None
        for start, stop in pairwise(self.bounds.tolist()):
            yield Slot(log.trace[start:stop], log.popularity, self.users[start:stop])

    def identity(self) -> bytes:
        return b"%d" % self.existing + self.bounds.tobytes() + self.users.tobytes()


def _since_start(times: Floats) -> Ints:
    """Whole microseconds since the first time, so that rounding moves no request over an edge."""
    return np.asarray(np.round((times - times[0]) * _MICROSECONDS), np.int64)


def grain_of(times: Floats) -> float:
    """The largest round number of seconds of which all gaps are multiples; 0 if there is none."""
    common = int(np.gcd.reduce(_since_start(times))) or _MICROSECONDS
    return next((grain for grain in _GRAINS if common % round(grain * _MICROSECONDS) == 0), 0)


def usual_windows(times: Floats, users: int) -> list[float]:
    """A handful of round lengths of window, around the log's own pace."""
    span = times[-1] - times[0]
    shortest = max(grain_of(times), _ROUND_WINDOWS[0])
    step = min(users, len(times) - 1)
    pace = max(shortest, float(np.median(times[step:] - times[: len(times) - step])))
    usable = _ROUND_WINDOWS[shortest <= _ROUND_WINDOWS]
    usable = usable[usable <= max(usable[0], _LONGEST_SHARE * span)]
    nearest = np.abs(np.log(usable / (pace * _PACES[:, None]))).argmin(axis=1)
    return sorted(set(usable[nearest].tolist()))
