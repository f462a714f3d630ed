"""The search for the design, and the room for whole files, that send the fewest bytes.

A first estimate ranks all candidates. The best few of each family and gain are counted on a small
sample of requests, the best of those are improved step by step, and a large sample decides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Bytes, Floats, Ints
from .arrays.protocol import Array
from .candidates import first_estimates, neighbours, sent_share
from .design import design_of
from .forecast import Sample
from .ranking import Ranking
from .tiers import CODED, UNCACHED, WHOLE, Room, Tiers, fill_tiers

# These set the search's time and noise. None depends on the workload.
_SMALL_SAMPLE, LARGE_SAMPLE = 1 << 12, 1 << 16
_KINDS, _OF_EACH_KIND, _IMPROVED, _FINALISTS = 10, 6, 3, 8
_MOST_MOVES = 8
_WHOLE_SHARES = np.array([0, 1, 2, 4, 8, 16, 24, 32, 40, 48, 56, 60]) / 64


class _Trial(NamedTuple):
    array: Array
    whole_room: int


class Search:
    def __init__(self, room: Room, popularity: Floats, users: int) -> None:
        self._room, self._popularity = room, popularity
        self._ranking = Ranking(room.sizes, popularity, users)
        self._small = Sample.drawn(popularity, room.sizes, users, _SMALL_SAMPLE)
        self._costs: dict[_Trial, float] = {}

    def best(self, arrays: Sequence[Array], may_change: bool) -> Tiers:
        """With `may_change`, arrays near those that are given are tried too."""
        promising = sorted(self._promising(arrays), key=self._small_cost)
        starts = list({_kind(trial.array): None for trial in promising})[:_IMPROVED]
        for kind in starts:
            self._improve(next(t for t in promising if _kind(t.array) == kind), may_change)
        large = Sample.drawn(self._popularity, self._room.sizes, self._ranking.users, LARGE_SAMPLE)
        finalists = sorted(self._costs, key=self._small_cost)[:_FINALISTS]
        return self._tiers(min(finalists, key=lambda trial: self._cost(trial, large)))

    def _promising(self, arrays: Sequence[Array]) -> list[_Trial]:
        room = self._room
        whole_rooms = (_WHOLE_SHARES * room.budget).astype(np.int64)
        estimates = first_estimates(
            arrays, whole_rooms, self._ranking, room.budget, room.symbol_bits
        )
        if len(arrays) == 1:
            return [_Trial(arrays[0], size) for size in [*whole_rooms.tolist(), room.budget]]
        by_kind: dict[object, list[_Trial]] = {}
        for index in np.argsort(estimates.min(axis=1), kind="stable").tolist():
            trials = by_kind.setdefault(_kind(arrays[index]), [])
            trials.append(_Trial(arrays[index], int(whole_rooms[estimates[index].argmin()])))
        return [t for trials in list(by_kind.values())[:_KINDS] for t in trials[:_OF_EACH_KIND]]

    def _improve(self, trial: _Trial, may_change: bool) -> None:
        budget = self._room.budget
        for _ in range(_MOST_MOVES):
            array, size = trial
            step = max(size // 4, budget // 64)
            sizes = 0, max(0, size - step), min(budget, size + step), min(budget, size + 4 * step)
            moves = [_Trial(array, other) for other in sizes]
            for seats in {1, max(1, array.seats // 16)} if may_change else ():
                moves += [_Trial(a, size) for a in neighbours(array, seats)]
            if self._small_cost(best := min(moves, key=self._small_cost)) >= self._small_cost(
                trial
            ):
                return
            trial = best

    def _small_cost(self, trial: _Trial) -> float:
        if trial not in self._costs:
            self._costs[trial] = self._cost(trial, self._small)
        return self._costs[trial]

    def _cost(self, trial: _Trial, sample: Sample) -> float:
        ranking, layout = self._ranking, self._room.usual_layout(trial.array)
        cuts, files = layout.cut(ranking.typical_size), ranking.bytes / ranking.typical_size
        costs = np.round(cuts.cached_bytes * files).astype(np.int64)
        tiers = self._fill(trial, ranking.bytes, costs, ranking.typical_size, ranking.mass / files)
        coded, tails = tiers == CODED, 1 - cuts.plain_start / ranking.typical_size
        plain = (ranking.asked_bytes * ((tiers == UNCACHED) + coded * tails)).sum()
        wanted = ranking.users * float(ranking.wanted_bytes[coded].sum())
        in_sample = coded[ranking.group_of[sample.files]]
        return float(plain) + sample.expected_coded_bytes(layout, in_sample, wanted)

    def _fill(
        self, trial: _Trial, totals: Ints, costs: Ints, sizes: Ints, popularity: Floats
    ) -> Bytes:
        whole_order = coding_order = np.arange(len(sizes))
        if self._ranking.unequal:
            share = sent_share(trial.array, sizes, self._ranking)
            whole_order = np.argsort(-popularity * share, kind="stable")
            coding_order = np.argsort(-popularity * (1 - share), kind="stable")
        budget = self._room.budget
        return fill_tiers(totals, costs, whole_order, coding_order, trial.whole_room, budget)

    def _tiers(self, trial: _Trial) -> Tiers:
        files, sizes = self._ranking.files, self._ranking.sizes
        costs = self._room.usual_layout(trial.array).cut(sizes).cached_bytes
        tiers = self._fill(trial, sizes, costs, sizes, self._ranking.popularity)
        return Tiers(design_of(trial.array), files[tiers == WHOLE], files[tiers == CODED])


def _kind(array: Array) -> object:
    return array.CODE, array.gain, array.seats_per_user
