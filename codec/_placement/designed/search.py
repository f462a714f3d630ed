"""Finding the design, and the room for whole files, that send the fewest bytes.

There are too many designs to try. So the candidates are first ranked by an estimate, and only the
best are counted on drawn requests.

A first estimate ranks all candidates. The best few of each family and gain are counted on a small
draw of requests, the best of those are improved step by step, and a large draw decides.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._arrays.grid import Grid
from ..._arrays.protocol import Array
from ..._arrays.subsets import Subsets
from ..._types import Bytes, Floats, Ints, bounds_of
from ...limits import MAX_SEATS
from .counting import Crowd, Draw
from .design import design_of
from .layout import Cuts, Layout, is_placeable
from .tiers import CODED, UNCACHED, WHOLE, Room, Tiers, fill_tiers

# --------------------------------------------------------------------------------------------------
# The designs worth considering.

# With more seats than this for each user, messages seldom serve two.
_SEATS_PER_USER = 16
_SPACING = 1.12
_MOST_ROUNDS = 16


def family_arrays(users: int, fraction: float, most_pieces: int, uneven: bool) -> list[Array]:
    """The `subsets` and `grid` arrays to consider, with every seat count that the users fill.

    `fraction` says how much of the library fits. Where loads are `uneven`, two seats may pay.
    """
    most_seats = min(_SEATS_PER_USER * users, MAX_SEATS // 2)
    spaced = {round(2 * _SPACING**i) for i in range(int(math.log(most_seats, _SPACING)))}
    filled = {math.ceil(users / rounds) for rounds in range(1, _MOST_ROUNDS + 1)}
    counts = sorted(count for count in spaced | filled if 2 <= count <= most_seats)
    found: list[Array] = []
    for seats in counts:
        for copies in range(1, seats // 2 + 1):
            if math.comb(seats, copies) > most_pieces:
                break
            found += [Subsets(seats, copies), Subsets(seats, seats - copies)]
    for others in range(1, most_pieces.bit_length()):
        sides = {-(-seats // (others + 1)) for seats in counts} | {math.ceil(1 / fraction)}
        sides.add(int(most_pieces ** (1 / others) + 1e-9))
        found += [Grid(q, others) for q in sorted(sides) if 2 <= q <= most_seats / (others + 1)]
        if others < (seats := math.ceil(others / fraction)) <= most_seats:
            found.append(Subsets(seats, others))
    by_name = {array.name: array for array in found}
    arrays = [a for a in by_name.values() if a.pieces <= most_pieces and is_placeable(a)]
    return arrays + [a.doubled() for a in arrays if uneven and 2 * a.stars < a.pieces]


def neighbours(array: Array, step: int) -> list[Array]:
    """The arrays of the same family and gain whose L or q is `step` larger or smaller."""
    found: list[Array] = []
    for change in (-step, step):
        if isinstance(array, Subsets) and array.copies < array.seats + change <= MAX_SEATS // 2:
            found.append(Subsets(array.seats + change, array.copies))
        if isinstance(array, Grid) and 2 <= array.side + change <= MAX_SEATS // 2 // array.axes:
            found.append(Grid(array.side + change, array.dimensions))
    if array.seats_per_user == 2:
        found = [other.doubled() for other in found if 2 * other.stars < other.pieces]
    return [other for other in found if is_placeable(other)]


# --------------------------------------------------------------------------------------------------
# A library in order of popularity, summed up so that its size does not slow a search.

# So many of the most popular files stand alone, and the rest form as many groups.
_ALONE = 2048


class Ranking:
    """The files that are not empty, most popular first, and sums over groups of them.

    `files`, `sizes` and `popularity` are by file. The other arrays are by group.
    """

    def __init__(self, sizes: Ints, popularity: Floats, crowd: Crowd) -> None:
        order = np.argsort(-popularity, kind="stable")
        self.files = order[sizes[order] > 0]
        self.crowd = crowd
        self.sizes = sizes[self.files]
        self.popularity = popularity[self.files]
        self.unequal = bool(np.ptp(self.sizes))
        count = len(self.files)
        starts = np.arange(count)
        if count > 2 * _ALONE:
            later = np.linspace(_ALONE, count, _ALONE, endpoint=False).astype(np.int64)
            starts = np.append(starts[:_ALONE], later)
        self.group_of = np.zeros(len(sizes), np.int64)
        self.group_of[self.files] = starts.searchsorted(np.arange(count), "right") - 1
        self.typical_size = self.sizes[starts]
        self.bytes = np.add.reduceat(self.sizes, starts)
        self.mass = np.add.reduceat(self.popularity, starts)
        self.wanted_bytes = np.add.reduceat(self.popularity * self.sizes, starts)
        asked = crowd.chance_asked(self.popularity)
        self.asked_bytes = np.add.reduceat(asked * self.sizes, starts)


# --------------------------------------------------------------------------------------------------
# A first estimate of many designs at once, from the mean and variance of a seat's load.
#
# It only picks those that are worth counting. Arrays here are at [design, room for whole files].

_SIZE_QUANTILES = 16
# A logistic curve this steep matches the difference of two normal loads.
_STEEPNESS = 1.7 / math.sqrt(2)
_TINY = 1e-9


class _Candidates(NamedTuple):
    """The figures of many designs, as arrays with a row for each design."""

    seats: Floats
    seats_per_user: Floats
    pieces: Floats
    fraction: Floats  # Of a coded file that a user caches.
    gain: Floats  # The pieces in a message.
    rate: Floats  # S / F: the files sent for a load of one file in each seat.

    @classmethod
    def of(cls, arrays: Sequence[Array]) -> "_Candidates":
        rows = [
            (a.seats, a.seats_per_user, a.pieces, a.fraction, a.gain, a.messages / a.pieces)
            for a in arrays
        ]
        return cls(*np.array(rows, np.float64).T[:, :, None])


class _CodedFiles(NamedTuple):
    chance: Floats  # That a request is for one of them.
    mean_size: Floats  # Over such requests.
    mean_square_size: Floats
    asked_bytes: Floats  # Of the distinct ones that a slot requests.


def first_estimates(
    arrays: Sequence[Array], whole_rooms: Ints, ranking: Ranking, budget: int, symbol_bits: int
) -> Floats:
    """Estimate the payload bytes in a slot, for each array and each room for whole files.

    They are the uncached files, and S / F times the longest load in a message.
    """
    designs = _Candidates.of(arrays)
    first_coded, first_uncached = _tier_starts(designs, whole_rooms, ranking, budget)

    def sum_between(values: Floats, start: Ints, stop: Ints | int) -> Floats:
        sums = np.append(0, np.cumsum(values))
        return np.asarray(sums[stop] - sums[start])

    def over_coded(values: Floats) -> Floats:
        return sum_between(values, first_coded, first_uncached)

    chance = over_coded(ranking.mass) + np.finfo(np.float64).tiny
    coded = _CodedFiles(
        chance=chance,
        mean_size=over_coded(ranking.wanted_bytes) / chance,
        mean_square_size=over_coded(ranking.wanted_bytes * ranking.typical_size) / chance,
        asked_bytes=over_coded(ranking.asked_bytes),
    )
    uncached_bytes = sum_between(ranking.asked_bytes, first_uncached, -1)
    longest = _longest_load(designs, coded, ranking.crowd)
    return uncached_bytes + designs.rate * longest * _remainder_cost(designs, ranking, symbol_bits)


def _tier_starts(
    designs: _Candidates, whole_rooms: Ints, ranking: Ranking, budget: int
) -> tuple[Ints, Ints]:
    """The ranks at which coded and uncached files start, if the most popular are whole."""
    bytes_before = bounds_of(ranking.bytes)
    first_coded = bytes_before.searchsorted(whole_rooms, "right") - 1
    whole_bytes = bytes_before[first_coded]
    coded_bytes = (budget - whole_bytes) / np.maximum(designs.fraction, _TINY)
    return first_coded, bytes_before.searchsorted(whole_bytes + coded_bytes, "right") - 1


def _longest_load(designs: _Candidates, coded: _CodedFiles, crowd: Crowd) -> Floats:
    """Estimate the longest load among the seats of a message, in bytes of files."""
    users_in_seat = crowd.users / designs.seats
    # Some seats have one user more than the others.
    seat_variance = users_in_seat % 1 * (1 - users_in_seat % 1)
    requests = users_in_seat * crowd.user_mean
    requests_variance = users_in_seat * crowd.user_variance + seat_variance * crowd.user_mean**2

    # A load sums n requests X, so its variance is E[n] Var[X] + Var[n] E[X]^2.
    request_mean = coded.chance * coded.mean_size
    request_variance = coded.chance * coded.mean_square_size - request_mean**2
    mean = requests * request_mean
    variance = requests * request_variance + requests_variance * request_mean**2
    # Two seats halve the variance by splitting each file, and again by balancing.
    deviation = np.sqrt(np.maximum(variance, 0)) / designs.seats_per_user
    lead = _expected_largest(designs.gain)

    size_deviation = np.sqrt(np.maximum(coded.mean_square_size - coded.mean_size**2, 0))
    fullest = np.ceil(users_in_seat) * crowd.user_most * (coded.mean_size + lead * size_deviation)
    with_no_xor = designs.gain * mean
    limits = [fullest, with_no_xor, coded.asked_bytes]
    return np.asarray(np.minimum.reduce([mean + lead * deviation, *limits]))


def _expected_largest(count: Floats) -> Floats:
    """Approximate the mean of the largest of `count` standard normal values."""
    return np.asarray(0.56 + 0.45 * np.log(np.maximum(count - 1, 1)))


def _remainder_cost(designs: _Candidates, ranking: Ranking, symbol_bits: int) -> Floats:
    """The factor by which a design's rate grows, because sizes do not divide into its pieces.

    That is coded with one piece less in a message, or rounded up, which costs rate and memory.
    """
    sizes = np.quantile(ranking.typical_size, (np.arange(_SIZE_QUANTILES) + 0.5) / _SIZE_QUANTILES)
    unit = designs.pieces * symbol_bits / 8
    if_coded = sizes % unit / np.maximum(designs.gain - 1, 1)
    if_rounded = 2 * (-sizes % unit)
    return np.asarray(1 + np.minimum(if_coded, if_rounded).sum(axis=1, keepdims=True) / sizes.sum())


def sent_fraction(array: Array, sizes: Ints, ranking: Ranking) -> Floats:
    """About how much of a coded file of each size a request adds to the payload.

    A byte lengthens a message only where its seat has the longest load, which a large file makes
    likely. So large files gain less from coding, and more from being whole.
    """
    mean = ranking.wanted_bytes.sum()
    square = (ranking.wanted_bytes * ranking.typical_size).sum()
    requests_in_seat = max(array.seats_per_user * ranking.crowd.requests / array.seats, 1)
    spread = math.sqrt(requests_in_seat * max(square - mean**2, 0)) + 1
    # The chance of being longest, as a logistic curve that starts at 1 / gain.
    start = -math.log(max(array.gain - 1, _TINY))
    growth = _STEEPNESS * sizes / spread
    return np.asarray((np.logaddexp(0, start + growth) - np.logaddexp(0, start)) / growth)


# --------------------------------------------------------------------------------------------------
# The search for the design, and the room for whole files, that send the fewest bytes.

# These set the search's time and noise. None depends on the workload.
_SMALL_DRAW = 1 << 12
_LARGE_DRAW = 1 << 16
_KINDS = 10
_OF_EACH_KIND = 6
_IMPROVED = 3
_FINALISTS = 8
_MOST_MOVES = 8
_WHOLE_FRACTIONS = np.array([0, 1, 2, 4, 8, 16, 24, 32, 40, 48, 56, 60]) / 64


def large_draw(popularity: Floats, crowd: Crowd) -> Draw:
    """The draw of requests that decides between the last few designs.

    It is smaller for observed activity, which is only a sample itself.
    """
    observed = int(crowd.activity.sum())
    requests = (
        min(_LARGE_DRAW, max(_SMALL_DRAW, 2 * observed)) if crowd.user_variance else _LARGE_DRAW
    )
    return Draw(popularity, crowd, requests)


class _Trial(NamedTuple):
    array: Array
    whole_room: int


class Search:
    """Finds good tiers in three stages, since trying one array takes many drawn requests.

    A formula picks a few promising arrays of each kind. The best of those are improved step by step
    on a small draw, by moving the room for whole files and the number of seats. A large draw then
    decides among the finalists.
    """

    def __init__(self, room: Room, popularity: Floats, crowd: Crowd, may_change: bool) -> None:
        """Prepare a search. With `may_change`, it also tries nearby arrays, and rounding up."""
        self._room = room
        self._popularity = popularity
        self._may_change = may_change
        self._ranking = Ranking(room.sizes, popularity, crowd)
        self._small = Draw(popularity, crowd, _SMALL_DRAW)
        self._layouts: dict[Array, tuple[Layout, Cuts]] = {}
        self._costs: dict[_Trial, float] = {}

    def best(self, arrays: Sequence[Array]) -> Tiers:
        promising = sorted(self._promising(arrays), key=self._small_cost)
        starts = list({_kind(trial.array): None for trial in promising})[:_IMPROVED]
        for kind in starts:
            self._improve(next(t for t in promising if _kind(t.array) == kind))
        large = large_draw(self._popularity, self._ranking.crowd)
        finalists = sorted(self._costs, key=self._small_cost)[:_FINALISTS]
        return self._tiers(min(finalists, key=lambda trial: self._cost(trial, large)))

    def _promising(self, arrays: Sequence[Array]) -> list[_Trial]:
        room = self._room
        whole_rooms = (_WHOLE_FRACTIONS * room.budget).astype(np.int64)
        estimates = first_estimates(
            arrays, whole_rooms, self._ranking, room.budget, room.symbol_bits
        )
        if len(arrays) == 1:
            return [_Trial(arrays[0], size) for size in [*whole_rooms.tolist(), room.budget]]
        ranked = [
            _Trial(arrays[index], int(whole_rooms[estimates[index].argmin()]))
            for index in np.argsort(estimates.min(axis=1), kind="stable").tolist()
        ]
        promising = _first_of_each_kind(ranked)
        users = self._ranking.crowd.users
        if all(trial.array.seats > users for trial in promising):
            # The estimate flatters designs with many empty seats, which can crowd out all others.
            promising += _first_of_each_kind([t for t in ranked if t.array.seats <= users])
        return promising

    def _improve(self, trial: _Trial) -> None:
        budget = self._room.budget
        for _ in range(_MOST_MOVES):
            array, size = trial
            step = max(size // 4, budget // 64)
            sizes = 0, max(0, size - step), min(budget, size + step), min(budget, size + 4 * step)
            moves = [_Trial(array, other) for other in sizes]
            for seats in {1, max(1, array.seats // 16)} if self._may_change else ():
                moves += [_Trial(a, size) for a in neighbours(array, seats)]
            best = min(moves, key=self._small_cost)
            if self._small_cost(best) >= self._small_cost(trial):
                return
            trial = best

    def _small_cost(self, trial: _Trial) -> float:
        if trial not in self._costs:
            self._costs[trial] = self._cost(trial, self._small)
        return self._costs[trial]

    def _layout(self, array: Array) -> tuple[Layout, Cuts]:
        """An array's layout, and the cuts of each group's typical file under it."""
        if array not in self._layouts:
            room = self._room
            ranking = self._ranking
            layout = room.layout(array.rounded() if self._may_change else array)
            cuts = layout.cut(ranking.typical_size)
            all_coded = (cuts.cached_bytes * (ranking.bytes / ranking.typical_size)).sum()
            # No rounding up, if only that keeps the whole library from fitting.
            if array.fraction * room.total_bytes <= room.budget < round(all_coded):
                layout = room.layout(array)
                cuts = layout.cut(ranking.typical_size)
            self._layouts[array] = layout, cuts
        return self._layouts[array]

    def _cost(self, trial: _Trial, draw: Draw) -> float:
        ranking = self._ranking
        layout, cuts = self._layout(trial.array)
        files = ranking.bytes / ranking.typical_size
        costs = np.round(cuts.cached_bytes * files).astype(np.int64)
        tiers = self._fill(trial, ranking.bytes, costs, ranking.typical_size, ranking.mass / files)
        coded = tiers == CODED
        tails = 1 - cuts.plain_start / ranking.typical_size
        plain = (ranking.asked_bytes * ((tiers == UNCACHED) + coded * tails)).sum()
        wanted = ranking.crowd.requests * float(ranking.wanted_bytes[coded].sum())
        sizes = self._room.sizes[draw.files] * coded[ranking.group_of[draw.files]]
        return float(plain) + draw.expected_coded_bytes(layout, sizes, wanted)

    def _fill(
        self, trial: _Trial, totals: Ints, costs: Ints, sizes: Ints, popularity: Floats
    ) -> Bytes:
        whole_order = coding_order = np.arange(len(sizes))
        if self._ranking.unequal:
            fraction = sent_fraction(trial.array, sizes, self._ranking)
            whole_order = np.argsort(-popularity * fraction, kind="stable")
            coding_order = np.argsort(-popularity * (1 - fraction), kind="stable")
        budget = self._room.budget
        return fill_tiers(totals, costs, whole_order, coding_order, trial.whole_room, budget)

    def _tiers(self, trial: _Trial) -> Tiers:
        files = self._ranking.files
        sizes = self._ranking.sizes
        layout, _ = self._layout(trial.array)
        costs = layout.widths(sizes).cached_bytes
        tiers = self._fill(trial, sizes, costs, sizes, self._ranking.popularity)
        array = layout.layers[0].array if layout.rounds_any(sizes) else trial.array
        return Tiers(design_of(array), files[tiers == WHOLE], files[tiers == CODED])


def _first_of_each_kind(ranked: Sequence[_Trial]) -> list[_Trial]:
    by_kind: dict[object, list[_Trial]] = {}
    for trial in ranked:
        by_kind.setdefault(_kind(trial.array), []).append(trial)
    return [t for trials in list(by_kind.values())[:_KINDS] for t in trials[:_OF_EACH_KIND]]


def _kind(array: Array) -> object:
    return array.CODE, array.gain, array.seats_per_user
