"""A log cut into windows of time, with its clients dealt out to the users."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from .._readers import NO_CLIENT
from .._types import Floats, Ints
from .catalog import Log
from .slots import Slot
from .workload import Workload

_MICROSECONDS = 10**6
_GRAINS = (86_400, 3600, 60, 1, 0.1, 0.01, 0.001)
_ROUND_WINDOWS = np.array(
    [0.01, 0.1, 0.25, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 21_600, 86_400]
)
# Windows are tried at these multiples of the time in which each user asks about once.
_PACES = np.array([1 / 4, 1, 4, 16, 64])
# A longer window than this fraction of the log leaves too few to learn from.
_LONGEST_FRACTION = 1 / 20


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of a log that have a request.

    Window w has the requests from bounds[w] up to bounds[w + 1].

    `elapsed` has each window's distance from the one before, in windows. `users` has each request's
    user. `existing` and `history` are those of the `Log`.
    """

    seconds: float
    bounds: Ints
    elapsed: Ints
    users: Ints
    existing: int
    history: Ints | None

    @classmethod
    def of(cls, log: Log, seconds: float, users: Ints) -> Self:
        assert log.workload.times is not None
        numbers = _since_start(log.workload.times) // round(seconds * _MICROSECONDS)
        bounds = np.append(np.flatnonzero(np.diff(numbers, prepend=-1)), len(numbers))
        elapsed = np.diff(numbers[bounds[:-1]], prepend=-1)
        return cls(seconds, bounds, elapsed, users, log.existing, log.history)

    @property
    def count(self) -> int:
        return len(self.bounds) - 1

    def slots(self, log: Workload) -> Iterator[Slot]:
        assert log.trace is not None
        spans = pairwise(self.bounds.tolist())
        for (start, stop), elapsed in zip(spans, self.elapsed.tolist(), strict=True):
            yield Slot(log.trace[start:stop], log.popularity, self.users[start:stop], elapsed)

    def identity(self, log: Workload, users: int) -> bytes:
        """What decides a replay's results, besides its requests, its sizes and its seed."""
        # Releases up to 1.2 dealt such requests in turn, and their folders must still be known.
        dealt = np.arange(len(self.users)) % users if log.clients is None else self.users
        history = b"" if self.history is None else self.history.tobytes()
        return b"%d" % self.existing + self.bounds.tobytes() + dealt.tobytes() + history


def users_of(log: Workload, users: int, seed: int) -> Ints:
    """The user of each request. Clients join the users in turn.

    A request with no client goes to a user at random. Dealing those in turn would load all users
    equally, which suits coding as no real audience does.
    """
    assert log.trace is not None
    at_random = np.random.default_rng(seed).integers(users, size=len(log.trace))
    if log.clients is None:
        return at_random
    return np.where(log.clients == NO_CLIENT, at_random, log.clients % users)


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
    usable = usable[usable <= max(usable[0], _LONGEST_FRACTION * span)]
    nearest = np.abs(np.log(usable / (pace * _PACES[:, None]))).argmin(axis=1)
    return sorted(set(usable[nearest].tolist()))
