"""The policies that cache whole files with no coding: LFU and LRU."""

import heapq
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import codec
from codec._fitting import first_that_fit
from codec._learning.popularity import HEAD_STARTS_IN_A_ROOT, Tally, most_requested

from .._types import Flags, Floats, Ints
from .protocol import (
    CountingPolicy,
    Setting,
    WindowSetting,
    budget_bytes,
    existing_files,
    history_of,
)

# --------------------------------------------------------------------------------------------------
# Filling the memory with whole files.


class BestThatFit:
    """Picks the files with the highest scores that fit the memory.

    A tie goes to a file that is already chosen, and then to the lower file number.
    """

    def __init__(self, setting: Setting) -> None:
        self._sizes = setting.sizes
        self._memory = setting.memory
        self._equal = bool(np.all(setting.sizes == 1))
        self._chosen = np.zeros(setting.files, np.bool_)

    def __call__(self, scores: Floats) -> Flags:
        floor = scores[self._chosen].min() if self._equal and self._chosen.any() else 0.0
        rivals = np.flatnonzero(scores >= floor)  # No other file can displace a cached one.
        ranked = rivals[np.lexsort((~self._chosen[rivals], -scores[rivals]))]
        self._chosen = np.zeros(len(scores), np.bool_)
        if self._equal:
            self._chosen[ranked[: math.floor(self._memory)]] = True
            return self._chosen
        taken, _ = first_that_fit(self._sizes, ranked, float(self._memory) * (1 + 1e-12))
        self._chosen[taken] = True
        return self._chosen


# --------------------------------------------------------------------------------------------------
# The most requested files that fit, kept up to date at a cost that follows the requests.

# A rank has, from its top bits down: the count, whether the file is held, and its number, reversed.
_HELD = 1 << 24
_COUNTED = 2 * _HELD
_LAST_NUMBER = _HELD - 1
_NO_RANK = -1


def _file_of(rank: int) -> int:
    return _LAST_NUMBER - (rank & _LAST_NUMBER)


def _head_start(rank: int) -> int:
    return math.isqrt(rank // _COUNTED) // HEAD_STARTS_IN_A_ROOT * _COUNTED


class WholeFiles:
    """Holds each file in order of rank if it still fits, as `BestThatFit` does from scratch.

    A request can only raise its file. So the missed files that have risen far enough come in, the
    lowest ones leave until there is room, and the best that fit then fill what is left.
    """

    def __init__(
        self,
        sizes: Ints | Floats,
        budget: float,
        existing: int,
        history: Ints | None = None,
        steady: bool = False,
    ) -> None:
        """Start with the files that rank highest by their counts in `history`, or else the first.

        Only the files numbered below `existing`, and those that have been requested, are ever held.
        If `steady`, a file's count has a small head start for as long as the file is held. Files
        that are about equally popular then do not keep trading places.
        """
        self.held: Flags = np.zeros(len(sizes), np.bool_)
        self._sizes = sizes
        self._budget = budget
        self._ranks = _LAST_NUMBER - np.arange(len(sizes))
        if history is not None:
            self._ranks += _COUNTED * history
        self._steady = steady
        self._head_starts: dict[int, int] = {}
        self._was_held: dict[int, bool] = {}  # Of those that have moved since `take_changes`.

        taken, self._free = first_that_fit(sizes, np.argsort(-self._ranks[:existing]), budget)
        self.held[taken] = True
        self.count = len(taken)
        self._ranks[taken] |= _HELD
        for file in taken.tolist() if history is not None else ():
            self._ranks[file] += self._give_head_start(file)
        # A heap of the held files' ranks, and their bytes by count. Both lag behind hits.
        taken = taken[sizes[taken] > 0]  # An empty file never has to leave.
        self._lowest: list[int] = np.sort(self._ranks[taken]).tolist()
        counts = self._ranks[taken] // _COUNTED
        self._bytes_by_count: NDArray[Any] = np.zeros(counts.max(initial=0) + 1, sizes.dtype)
        np.add.at(self._bytes_by_count, counts, sizes[taken])
        self._waiting = _Waiting(sizes)
        left = np.flatnonzero(~self.held[:existing])
        self._waiting.raise_to(left, self._ranks[left])

    def __array__(self, dtype: None = None, copy: bool | None = None) -> Flags:
        return self.held.copy()

    def take_changes(self) -> tuple[list[int], list[int]]:
        """The files that have come in, and those that have left, since the start or last call."""
        if not self._was_held:
            return [], []
        moved = self._was_held.items()
        self._was_held = {}
        added = [file for file, was in moved if not was and self.held[file]]
        return added, [file for file, was in moved if was and not self.held[file]]

    def observe(self, requests: Ints) -> None:
        np.add.at(self._ranks, requests, _COUNTED)
        missed = requests[~self.held[requests]]
        if len(missed := missed[self._sizes[missed] <= self._budget]):
            ranks = self._ranks[missed]
            self._waiting.raise_to(missed, ranks)
            # A file can take the room of those with a lower count. A tie favours the held ones.
            lower = np.minimum(ranks // _COUNTED, len(self._bytes_by_count)) - 1
            room = self._free + self._bytes_by_count[: lower[lower.argmax()] + 1].cumsum()[lower]
            if len(risen := missed[self._sizes[missed] <= room]):
                self._admit(set(risen.tolist()))

    def _admit(self, risen: set[int]) -> None:
        moved = list(risen)
        for file in risen:
            self._waiting.set(file, _NO_RANK)
            self._take(file)
        while self._free < 0 and self._lowest:
            moved.append(self._drop_lowest())
        while (rank := self._waiting.best_within(self._free)) != _NO_RANK:
            moved.append(file := _file_of(rank))
            self._waiting.set(file, _NO_RANK)
            self._take(file)
        for file in moved:
            before = self._ranks.item(file)
            if self.held[file] and not before & _HELD:
                self._ranks[file] = before + _HELD + self._give_head_start(file)
            elif before & _HELD and not self.held[file]:
                rank = before - _HELD - self._head_starts.pop(file, 0)
                self._ranks[file] = rank
                self._waiting.set(file, rank)

    def _give_head_start(self, file: int) -> int:
        head_start = _head_start(self._ranks.item(file)) if self._steady else 0
        if head_start:
            self._head_starts[file] = head_start
        return head_start

    def _take(self, file: int) -> None:
        self._was_held.setdefault(file, False)
        self.held[file] = True
        self.count = self.count + 1
        if size := self._sizes.item(file):  # An empty file never has to leave.
            self._free -= size
            self._push(self._ranks.item(file), size)

    def _push(self, rank: int, size: float) -> None:
        if (count := rank // _COUNTED) >= len(self._bytes_by_count):
            self._bytes_by_count = np.pad(self._bytes_by_count, (0, count + 1))
        self._bytes_by_count[count] += size
        heapq.heappush(self._lowest, rank)

    def _drop_lowest(self) -> int:
        while True:
            file = _file_of(listed := heapq.heappop(self._lowest))
            rank = self._ranks.item(file)
            size = self._sizes.item(file)
            self._bytes_by_count[listed // _COUNTED] -= size
            if rank == listed:
                break
            self._push(rank, size)
        self._was_held.setdefault(file, True)
        self.held[file] = False
        self.count = self.count - 1
        self._free = self._free + size
        self._waiting.set(file, rank)
        return file


class _Waiting:
    """The ranks of the files that are not held, in order of size, with the best of each block."""

    def __init__(self, sizes: Ints | Floats) -> None:
        order = np.argsort(sizes, kind="stable")
        self._sizes = sizes[order]
        self._place = np.argsort(order)
        self._block = math.isqrt(len(sizes)) + 1
        self._ranks = np.full(self._block**2, _NO_RANK)
        self._best = np.full(self._block, _NO_RANK)

    def raise_to(self, files: Ints, ranks: Ints) -> None:
        places = self._place[files]
        self._ranks[places] = ranks
        np.maximum.at(self._best, places // self._block, ranks)

    def set(self, file: int, rank: int) -> None:
        place = self._place.item(file)
        block = place // self._block
        before = self._ranks.item(place)
        self._ranks[place] = rank
        if rank > (best := self._best.item(block)):
            self._best[block] = rank
        elif before == best:
            start = block * self._block
            self._best[block] = _largest(self._ranks[start : start + self._block])

    def best_within(self, size: float) -> int:
        fitting = int(self._sizes.searchsorted(size, "right"))
        blocks = fitting // self._block
        rest = self._ranks[blocks * self._block : fitting]
        return max(_largest(self._best[:blocks]), _largest(rest))


def _largest(ranks: Ints) -> int:
    """The largest rank, or _NO_RANK. On short arrays `argmax` takes a third of `max`'s time."""
    return int(ranks.item(ranks.argmax())) if len(ranks) else _NO_RANK


# --------------------------------------------------------------------------------------------------
# Least frequently used, with no coding.


class Lfu:
    """Caches the most requested files whole. A tie goes to a file that is already cached."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        self._counts: WholeFiles | CountingPolicy
        if setting.half_life:  # Then every count changes in every slot.
            self._counts = CountingPolicy(setting)
            self._best = BestThatFit(setting)
        else:
            self._counts = WholeFiles(
                *_sizes_and_budget(setting),
                existing_files(setting),
                history_of(setting),
                steady=isinstance(setting, WindowSetting),
            )

    def choose(self) -> Flags | WholeFiles:
        if isinstance(self._counts, WholeFiles):
            return self._counts
        return self._best(self._counts.counts)

    def observe(self, requests: Ints, users: Ints | None = None, elapsed: int = 1) -> None:
        self._counts.observe(requests)


def _sizes_and_budget(setting: Setting) -> tuple[Ints | Floats, float]:
    """The files' sizes and the memory, in a unit that makes them whole numbers if there is one."""
    if np.all(setting.sizes == 1):
        return np.ones(setting.files, np.int64), min(math.floor(setting.memory), setting.files)
    if setting.size_bytes is None:
        return setting.sizes, float(setting.memory) * (1 + 1e-12)
    return setting.size_bytes, budget_bytes(setting.memory, setting.size_bytes)


# --------------------------------------------------------------------------------------------------
# LFU in a replay that has a half-life.


class FadingLfu:
    """Caches the most requested files whole. In each window it chooses among those that exist."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        self._sizes = np.asarray(setting.size_bytes)
        self._budget = budget_bytes(setting.memory, self._sizes)
        self._existing = existing_files(setting)
        self._is_held = np.zeros(setting.files, np.bool_)
        self._tally = Tally(setting.half_life)
        self._tally.grow_to(setting.files)
        if (history := history_of(setting)) is not None:
            self._tally.add(np.arange(setting.files), history.astype(np.float64))

    def choose(self) -> "codec.Tiers":
        own = slice(self._existing)
        counts = self._tally.counts(own)
        files, _ = most_requested(self._sizes[own], counts, self._is_held[own], self._budget)
        self._is_held[:] = False
        self._is_held[files] = True
        return codec.Tiers(None, files)

    def observe(self, requests: Ints, users: Ints | None = None, elapsed: int = 1) -> None:
        self._tally.begin_slot(elapsed)
        self._tally.add(requests, 1.0)
        self._existing = max(self._existing, int(requests.max()) + 1)


# --------------------------------------------------------------------------------------------------
# Least recently used, with no coding.


class Lru:
    """Caches the most recently requested files whole. Every user caches the same ones."""

    coded = False

    def __init__(self, setting: Setting) -> None:
        self._best = BestThatFit(setting)
        self._last_use = np.zeros(setting.files)
        self._clock = 0

    def choose(self) -> Flags:
        return self._best(self._last_use)

    def observe(self, requests: Ints) -> None:
        np.maximum.at(self._last_use, requests, self._clock + np.arange(1.0, len(requests) + 1))
        self._clock += len(requests)
