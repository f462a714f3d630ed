"""Ranking titles by their starts, and telling how large a cache would have had each request.

A file's *score* is the logarithm of its requests, each weighed by how late it came. A title has the
highest score of its files, so one start lifts all of it. There are several rankings, which forget
at different speeds.

A request's *depth* in a ranking is the bytes of its file and of all that rank above. A cache that
keeps the highest ranks has the file if it is at least that large. So one record of depths judges
every way to divide the memory, and none has to be simulated.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._kernels.jit import inlined, lean_kernel
from .._types import Flags, Floats, Ints
from .popularity import MOST_HALVINGS, grown
from .titles import Titles

# In each ranking, a request counts half once so many times the memory has been requested since.
HALF_LIVES = np.array([1024.0, 16.0, 2.0])
RANKINGS = len(HALF_LIVES)
# This one counts every request, as LFU does. The others leave out what own rooms have served.
PLAIN_RANKING = 0

# Depths come from the bytes at each *level*, which is a narrow range of scores.
_LEVELS_PER_DOUBLING = 32
_LEVELS = 4096
# The lowest level lies so many doublings below a new request's score, or up to twice as many.
_DOUBLINGS_BELOW = 48
GOLDEN_RATIO = 0.6180339887498949


class _Scores(NamedTuple):
    """Scores at [ranking, file] or [ranking, title]."""

    of_file: Floats
    when_heard: Floats  # The score that the file's title had after the file's last request.
    of_title: Floats


class _Levels(NamedTuple):
    """The files that have a depth. `tree` is a Fenwick tree of their bytes, for each ranking."""

    has_file: Flags
    title_bytes: Ints
    tree: Ints
    lowest_scores: Floats


class Depths(NamedTuple):
    """The depths of a slot's requests at [ranking, request]. A file that has none has infinity."""

    before: Floats
    after: Floats  # Once the request has lifted its title.


class Rankings:
    """The scores of files and titles. A file has a depth once it has been heard, or `include`d."""

    def __init__(self, memory: int, half_life: float | None) -> None:
        self._halving_bytes = HALF_LIVES * max(1, memory)
        self._half_life = half_life or math.inf
        self._now = np.zeros(RANKINGS)  # The score of one request that is made now.
        empty = np.zeros((RANKINGS, 0))
        self._scores = _Scores(empty, empty, empty)
        tree = np.zeros((RANKINGS, _LEVELS + 1), np.int64)
        self._levels = _Levels(np.zeros(0, np.bool_), np.zeros(0, np.int64), tree, self._now.copy())
        self._build_levels()

    @property
    def title_scores(self) -> Floats:
        return self._scores.of_title

    @property
    def file_scores(self) -> Floats:
        return self._scores.of_file

    @property
    def title_bytes(self) -> Ints:
        """The bytes in those files of each title that have a depth."""
        return self._levels.title_bytes

    @property
    def has_file(self) -> Flags:
        return self._levels.has_file

    @property
    def total_bytes(self) -> int:
        return int(self._levels.tree[0, _LEVELS])

    def grow_to(self, files: int) -> None:
        self._scores = self._scores._replace(
            of_file=grown(self._scores.of_file, files, -np.inf),
            when_heard=grown(self._scores.when_heard, files, -np.inf),
        )
        self._levels = self._levels._replace(has_file=grown(self.has_file, files))

    def grow_titles_to(self, titles: int) -> None:
        if titles > len(self.title_bytes):
            self._scores = self._scores._replace(of_title=grown(self.title_scores, titles, -np.inf))
            self._levels = self._levels._replace(title_bytes=grown(self.title_bytes, titles))

    # Each of the next three takes effect with `regroup`.

    def add_counts(self, files: Ints, counts: Floats) -> None:
        files = files[counts > 0]
        doublings = np.log2(counts[counts > 0])
        for ranking, now in enumerate(self._now):
            scores = np.logaddexp2(self._scores.of_file[ranking, files], now + doublings)
            self._scores.of_file[ranking, files] = scores
            self._scores.when_heard[ranking, files] = scores

    def include(self, files: Ints) -> None:
        self.has_file[files] = True

    def forget(self, files: Ints) -> None:
        self._scores.of_file[:, files] = -np.inf
        self._scores.when_heard[:, files] = -np.inf
        self.has_file[files] = False

    def regroup(self, files: Ints, sizes: Ints, titles: Titles) -> None:
        """Work out the titles' scores and depths afresh, from all `files` that exist."""
        of_title = np.full((RANKINGS, titles.count), -np.inf)
        own_titles = titles.of_file[files]
        for ranking in range(RANKINGS):
            np.maximum.at(of_title[ranking], own_titles, self._scores.of_file[ranking, files])
        title_bytes = np.zeros(titles.count, np.int64)
        np.add.at(title_bytes, own_titles, sizes[files] * self.has_file[files])
        self._scores = self._scores._replace(of_title=of_title)
        self._levels = self._levels._replace(title_bytes=title_bytes)
        self._build_levels()

    def _build_levels(self) -> None:
        self._levels.lowest_scores[:] = self._now - _DOUBLINGS_BELOW
        self._levels.tree[:] = 0
        _enter_titles(self._levels, self.title_scores)

    def note_slot(
        self, files: Ints, sizes: Ints, titles: Ints, is_heard: Flags, elapsed: float
    ) -> Depths:
        """Note a slot's requests. `is_heard` marks those that no user's own room has served."""
        self._now += min(elapsed / self._half_life, MOST_HALVINGS)
        self._now += np.minimum(int(sizes.sum()) / self._halving_bytes, MOST_HALVINGS)
        # The last ranking forgets soonest, so its scores grow fastest.
        if self._now[-1] - self._levels.lowest_scores[-1] > 2 * _DOUBLINGS_BELOW:
            self._build_levels()
        depths = Depths(*np.empty((2, RANKINGS, len(files))))
        _note_slot(self._scores, self._levels, self._now, files, sizes, titles, is_heard, depths)
        return depths


@inlined
def _level(levels: _Levels, ranking: int, score: float) -> Any:
    """A score's level, from 1 for the highest scores to `_LEVELS` for the lowest."""
    height = max(0.0, score - levels.lowest_scores[ranking]) * _LEVELS_PER_DOUBLING
    return _LEVELS - min(int(height), _LEVELS - 1)


@inlined
def _add_bytes(levels: _Levels, ranking: int, score: float, size: int) -> None:
    node = _level(levels, ranking, score)
    while node <= _LEVELS:
        levels.tree[ranking, node] += size
        node += node & -node


@inlined
def _bytes_down_to(levels: _Levels, ranking: int, level: int) -> Any:
    total = 0
    while level:
        total += levels.tree[ranking, level]
        level -= level & -level
    return total


@inlined
def _depth(
    levels: _Levels,
    ranking: int,
    score: float,
    title_score: float,
    title: int,
    file: int,
    size: int,
) -> Any:
    """The depth of a file if its title had `score`, and not the `title_score` that it has."""
    level = _level(levels, ranking, score)
    above = _bytes_down_to(levels, ranking, level - 1)
    down_to = _bytes_down_to(levels, ranking, level)
    if _level(levels, ranking, title_score) < level:  # The title has been lifted since.
        above -= levels.title_bytes[title]
    place = file * GOLDEN_RATIO % 1  # This spreads the files of one level evenly.
    return above + size + place * max(0, down_to - above - size)


@lean_kernel
def _enter_titles(levels: _Levels, title_scores: Floats) -> None:
    for ranking in range(RANKINGS):
        for title in range(len(levels.title_bytes)):
            _add_bytes(levels, ranking, title_scores[ranking, title], levels.title_bytes[title])


@lean_kernel
def _note_slot(
    scores: _Scores,
    levels: _Levels,
    now: Floats,
    files: Ints,
    sizes: Ints,
    titles: Ints,
    is_heard: Flags,
    depths: Depths,
) -> None:
    for request in range(len(files)):
        file = files[request]
        title = titles[request]
        for ranking in range(RANKINGS):
            depths.before[ranking, request] = np.inf
            if levels.has_file[file]:
                score = scores.when_heard[ranking, file]
                title_score = scores.of_title[ranking, title]
                depth = _depth(levels, ranking, score, title_score, title, file, sizes[request])
                depths.before[ranking, request] = depth

    for request in range(len(files)):
        file = files[request]
        title = titles[request]
        new_bytes = 0 if levels.has_file[file] else sizes[request]
        for ranking in range(RANKINGS):
            if is_heard[request] or ranking == PLAIN_RANKING:
                earlier = scores.of_file[ranking, file] - now[ranking]
                scores.of_file[ranking, file] = now[ranking] + math.log2(1 + 2.0**earlier)
            old_score = scores.of_title[ranking, title]
            new_score = max(old_score, scores.of_file[ranking, file])
            _add_bytes(levels, ranking, old_score, -levels.title_bytes[title])
            _add_bytes(levels, ranking, new_score, levels.title_bytes[title] + new_bytes)
            scores.of_title[ranking, title] = new_score
        levels.has_file[file] = True
        levels.title_bytes[title] += new_bytes

    for request in range(len(files)):
        file = files[request]
        title = titles[request]
        for ranking in range(RANKINGS):
            score = scores.of_title[ranking, title]
            scores.when_heard[ranking, file] = score
            depth = _depth(levels, ranking, score, score, title, file, sizes[request])
            depths.after[ranking, request] = depth
