"""Counting what a design sends, without listing its messages.

A forecast draws requests for a crowd of users, and a counter gives the exact bytes of any requests.
Neither takes longer as the library grows.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from ..._arrays.protocol import Array
from ..._kernels.jit import kernel
from ..._types import Flags, Floats, Ints
from ..._wire import broadcast_overhead
from .layout import Layout, balance, seats_of
from .tiers import Room, Tiers, flags_of

# --------------------------------------------------------------------------------------------------
# How many requests the users make in a slot.

# Slots are summed up in so many classes, from the quietest to the busiest.
_CLASSES = 4


@lru_cache(maxsize=4)
def name_lengths(users: int) -> Ints:
    """The lengths of the names u1 to uK."""
    return np.array([len(f"u{number}") for number in range(1, users + 1)], np.int64)


class Crowd:
    """The load that the users make. activity[slot, user] counts their requests in typical slots."""

    def __init__(self, activity: Ints) -> None:
        self.activity = activity
        self.users = activity.shape[1]
        self._totals = activity.sum(axis=1)
        self.requests = float(self._totals.mean())
        self.user_mean = float(activity.mean())
        self.user_variance = float(activity.var())
        self.user_most = int(activity.max())

    @property
    def overhead_bytes(self) -> float:
        """The mean bytes in a slot besides the payload. A slot with no request has no broadcast."""
        asks = self.activity > 0
        names = asks @ name_lengths(self.users)
        overhead = broadcast_overhead(asks.sum(axis=1), self._totals, names)
        return float((overhead * (self._totals > 0)).mean())

    def chance_asked(self, popularity: Floats) -> Floats:
        """Each file's chance of being requested in a slot: 1 - (1 - p)^requests."""
        busy = np.sort(self._totals[self._totals > 0])
        with np.errstate(divide="ignore"):
            log_missed = np.log1p(-popularity)
        chance = np.zeros(len(popularity))
        for totals in np.array_split(busy, min(_CLASSES, len(busy))):
            chance -= np.expm1(totals.mean() * log_missed) * (len(totals) / len(self._totals))
        return chance


# --------------------------------------------------------------------------------------------------
# The messages that a design sends for some requests, counted with none of them listed.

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


# --------------------------------------------------------------------------------------------------
# The exact bytes of broadcasts under some tiers, at a cost that does not grow with the library.


class Counts(NamedTuple):
    """Bytes by slot. A broadcast is its overhead and the payload of one of the two deliveries."""

    overhead: Ints
    designed: Ints
    uncoded: Ints


class Counter:
    """Counts the bytes of broadcasts under one choice of tiers.

    By file, `plain` has the bytes that go out as they are, and `cached` those that a user holds.
    `coded_sizes` has the size of a coded file, and else 0.
    """

    def __init__(self, room: Room, tiers: Tiers) -> None:
        self.tiers = tiers
        self.layout = room.checked_layout(tiers)
        self._bits = room.symbol_bits
        self.whole, coded = flags_of(tiers, len(room.sizes))
        self.plain = room.sizes * ~self.whole
        self.cached = room.sizes * self.whole
        self.coded_sizes = room.sizes * coded
        self.arrays: list[Array] = []
        self.widths: list[Ints] = []
        # What a requester lacks, in symbols: if it is alone, and at the most.
        self._lacked_alone = self._lacked_most = np.zeros(len(room.sizes), np.int64)
        if self.layout is not None:
            self.arrays = [layer.array for layer in self.layout.layers]
            self.widths, cached, plain_start = self.layout.widths(self.coded_sizes)
            lacked = np.zeros_like(cached)
            for array, widths in zip(self.arrays, self.widths, strict=True):
                lacked += (array.pieces - array.stars) * widths
            self._lacked_most = plain_start * (8 // self._bits)
            self._lacked_alone = np.minimum(lacked, self._lacked_most)
            self.plain -= plain_start
            self.cached += cached

    def kept_from(self, older: "Counter") -> Flags:
        """The files of which a user holds the same bytes under both tiers."""
        kept = self.whole & older.whole
        if self.arrays and list(map(_seating, self.arrays)) == list(map(_seating, older.arrays)):
            alike = (self.coded_sizes > 0) & (older.coded_sizes > 0)
            for widths, older_widths in zip(self.widths, older.widths, strict=True):
                alike &= widths == older_widths
            kept |= alike
        return kept

    def count(self, sample: Sample) -> Counts:
        lengths = name_lengths(sample.user_count)
        sums, shared = _tally(sample, lengths, self.plain, self._lacked_alone)
        users, requests, name_bytes, plain, lacked = sums
        overhead = broadcast_overhead(users, requests, name_bytes) * (users > 0)
        if self.layout is None:
            return Counts(overhead, plain, plain)
        for slot, start, stop in shared.tolist():
            lacked[slot] += self._more_lacked(sample, sample.by_file[start:stop])
        coded = sample.message_symbols(self.layout, self.widths, exact=True)
        designed, uncoded = (plain + (symbols * self._bits + 7) // 8 for symbols in (coded, lacked))
        return Counts(overhead, designed, uncoded)

    def _more_lacked(self, sample: Sample, requests: Ints) -> int:
        """What several requesters of a file lack between them, beyond what one does."""
        file = sample.files[requests[0]]
        users = sample.users[requests].tolist()
        lacked = 0
        for array, widths in zip(self.arrays, self.widths, strict=True):
            if width := widths.item(file):
                first_seats = {user % array.seats for user in users}
                lacked += width * (array.pieces - array.common_stars(first_seats))
        return int(min(lacked, self._lacked_most[file]) - self._lacked_alone[file])


def _seating(array: Array) -> object:
    """A value that is equal for two arrays that differ only in whether they round files up."""
    return array.CODE, array.pack(), array.seats_per_user


@kernel
def _tally(sample: Sample, name_bytes: Ints, plain: Ints, lacked: Ints) -> tuple[Ints, Ints]:
    """Sums at [kind, slot], and each coded file that several want as (slot, start, stop).

    The sums are of distinct users, distinct requests, those users' `name_bytes`, and the distinct
    files' `plain` and `lacked`. Start and stop are positions in `by_file`.
    """
    bounds, users, files, by_file, user_count = sample
    sums = np.zeros((5, len(bounds) - 1), np.int64)
    shared = np.empty((len(files), 3), np.int64)
    last_seen = np.zeros(user_count, np.int64)  # One more than a position.
    shared_count = 0
    for slot in range(len(bounds) - 1):
        start = bounds[slot]
        while start < bounds[slot + 1]:
            file = files[by_file[start]]
            stop = start
            requesters = 0
            while stop < bounds[slot + 1] and files[by_file[stop]] == file:
                user = users[by_file[stop]]
                if last_seen[user] <= bounds[slot]:
                    sums[0, slot] += 1
                    sums[2, slot] += name_bytes[user]
                requesters += last_seen[user] <= start
                stop += 1
                last_seen[user] = stop
            sums[1, slot] += requesters
            sums[3, slot] += plain[file]
            sums[4, slot] += lacked[file]
            if requesters > 1 and lacked[file]:
                row = shared[shared_count]
                row[0] = slot
                row[1] = start
                row[2] = stop
                shared_count = shared_count + 1
            start = stop
    return sums, shared[:shared_count]
