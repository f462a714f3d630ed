"""The messages that a design sends for some requests, counted with none of them listed."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ..._kernels.jit import kernel
from ..._types import Floats, Ints
from .arrays.protocol import Array
from .crowd import Crowd
from .layout import Layout
from .seating import balance, seats_of

_FEWEST_SLOTS = 2
# A slot costs time for each seat too, so it counts for at least so many requests.
_LEAST_REQUESTS = 8
_LEAST_FRACTION_OF_USERS = 0.25


class Sample(NamedTuple):
    """Slots of requests. Those from bounds[s] up to bounds[s + 1] are slot s.

    `by_file` has the requests sorted by slot, then by file, and then as they came.
    """

    bounds: Ints
    users: Ints
    files: Ints
    by_file: Ints
    user_count: int

    @classmethod
    def of(cls, slots: Ints, users: Ints, files: Ints, user_count: int) -> Self:
        bounds = slots.searchsorted(np.arange(slots[-1] + 2))
        return cls(bounds, users, files, (slots << 32 | files).argsort(kind="stable"), user_count)

    def message_symbols(self, layout: Layout, widths: Sequence[Ints], exact: bool) -> Ints:
        """The total length of the messages in each slot.

        widths[layer] has the length of a piece of each file.
        """
        symbols = np.zeros(len(self.bounds) - 1, np.int64)
        for (array, *_), by_file in zip(layout.layers, widths, strict=True):
            if np.count_nonzero(width := by_file[self.files]):
                loads = _loads(self, width, _seats(array, self.user_count), array.seats)
                symbols += (array.message_symbols if exact else array.rough_message_symbols)(loads)
        return symbols


class Draw:
    """Requests for a forecast. `files` are the distinct ones among them."""

    def __init__(self, popularity: Floats, crowd: Crowd, requests: int) -> None:
        """Draw about `requests` requests.

        The draw is seeded and spread evenly over the files, so that comparisons are steady.
        """
        per_slot = max(crowd.requests, _LEAST_REQUESTS, _LEAST_FRACTION_OF_USERS * crowd.users)
        slot_count = max(_FEWEST_SLOTS, int(requests // per_slot))
        busy = crowd.activity[crowd.activity.any(axis=1)]
        activity = busy[np.arange(slot_count) * len(busy) // slot_count]
        slots, users = (np.repeat(axis, activity[activity > 0]) for axis in np.nonzero(activity))
        rng = np.random.default_rng(0)
        count = len(slots)
        cumulative = np.cumsum(popularity)
        levels = (np.arange(count) + rng.random(count)) / count * cumulative[-1]
        files = np.minimum(cumulative.searchsorted(levels, "right"), len(popularity) - 1)
        self.files, which, self._requests = np.unique(
            files, return_inverse=True, return_counts=True
        )
        self._sample = Sample.of(slots, users, rng.permutation(which), crowd.users)

    def expected_coded_bytes(self, layout: Layout, sizes: Ints, wanted_bytes: float) -> float:
        """Estimate the coded payload of a slot that requests `wanted_bytes` of coded files.

        `sizes` has that of each of `files`, or 0 if it is not coded.
        """
        if not (drawn_bytes := sizes.astype(np.float64) @ self._requests):
            return wanted_bytes  # So rare that each request is served alone.
        widths = [cut.width for cut in layout.cut(sizes).layers]
        symbols = self._sample.message_symbols(layout, widths, exact=False).sum(dtype=np.float64)
        return float(symbols * (layout.layers[0].symbol_bits / 8) * wanted_bytes / drawn_bytes)


@lru_cache(maxsize=16)
def _seats(array: Array, users: int) -> Ints:
    """The seats of each user, indexed [first or second, user]."""
    return np.array(seats_of(np.arange(users), array), np.int64)


@kernel
def _claimed_widths(sample: Sample, widths: Ints, seats: Ints, seat_count: int) -> Ints:
    """The widths, with 0 for a request that repeats an earlier claim: its file and its seats."""
    bounds, users, files, by_file, _ = sample
    claimed = np.zeros(len(files), np.int64)
    firsts = seats[0]
    seconds = seats[len(seats) - 1]
    # The claims to one file in one slot are a group. Each first seat has a chain of its own.
    latest = np.empty(seat_count, np.int64)
    group_of = np.zeros(seat_count, np.int64)
    earlier = np.empty(len(files), np.int64)
    group = 0
    for slot in range(len(bounds) - 1):
        for at in range(bounds[slot], bounds[slot + 1]):
            request = by_file[at]
            if at == bounds[slot] or files[request] != files[by_file[at - 1]]:
                group += 1
            first = firsts[users[request]]
            second = seconds[users[request]]
            if group_of[first] != group:
                group_of[first] = group
                latest[first] = -1
            other = latest[first]
            while other >= 0 and seconds[users[other]] != second:
                other = earlier[other]
            if other < 0 and widths[request]:
                claimed[request] = widths[request]
                earlier[request] = latest[first]
                latest[first] = request
    return claimed


@kernel
def _loads(sample: Sample, widths: Ints, seats: Ints, seat_count: int) -> Ints:
    """The load of each seat in each slot, indexed [slot, seat]."""
    bounds = sample.bounds
    users = sample.users
    claimed = _claimed_widths(sample, widths, seats, seat_count)
    loads = np.zeros((len(bounds) - 1, seat_count), np.int64)
    firsts = np.empty(len(users), np.int64)
    seconds = np.empty(len(users), np.int64)
    splits = np.empty(len(users), np.int64)
    for slot in range(len(loads)):
        start, stop = bounds[slot], bounds[slot + 1]
        for request in range(start, stop):
            firsts[request] = seats[0, users[request]]
            if len(seats) == 1:
                loads[slot, firsts[request]] += claimed[request]
            else:
                seconds[request] = seats[1, users[request]]
        if len(seats) == 2:
            balance(
                firsts[start:stop], seconds[start:stop], claimed[start:stop], splits, loads[slot]
            )
    return loads
