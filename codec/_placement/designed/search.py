"""The search for the design, and the room for whole files, that send the fewest bytes.

A first estimate ranks all candidates. The best few of each family and gain are counted on a small
draw of requests, the best of those are improved step by step, and a large draw decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Bytes, Floats, Ints
from .arrays.protocol import Array
from .candidates import neighbours
from .crowd import Crowd
from .design import design_of
from .estimates import first_estimates, sent_fraction
from .forecast import Draw
from .layout import Cuts, Layout
from .ranking import Ranking
from .tiers import CODED, UNCACHED, WHOLE, Room, Tiers, fill_tiers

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
