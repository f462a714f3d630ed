"""Which files stand or fall together: the parts of a file, and the numbered files of a series.

A name says which *series* a file is in, and where. Names alone would take a folder of numbered
photos for a film, so a series is a *title* only while users go through it in order. Each file of
any other series is a title of its own.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from .._types import Flags, Floats, Ints
from .popularity import grown

# --------------------------------------------------------------------------------------------------
# A file's place in its series, from its own name alone. A log has not shown the later names yet.

NO_SERIES = 0
_EXTENSION = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,4}$")
_LAST_NUMBER = re.compile(r".*(?<![0-9])([0-9]{1,18})(?![0-9])", re.DOTALL)
# This passes over labels such as "v1" and "720p".
_LAST_COUNTER = re.compile(r".*(?<![0-9])(?<![^A-Za-z][A-Za-z])([0-9]{1,18})(?![0-9A-Za-z])", re.S)


class Places(NamedTuple):
    """For each of some files, a hash that stands for its series, and its number in that series."""

    series: Ints
    numbers: Ints

    def part(self, which: Ints | slice) -> "Places":
        return Places(self.series[which], self.numbers[which])


def places_of(names: Iterable[str]) -> Places:
    table: Ints = np.fromiter(map(_place_of, names), "2i8")
    return Places(table[:, 0], table[:, 1])


def _place_of(name: str) -> tuple[int, int]:
    path = name.partition("?")[0]
    start = path.rfind("/") + 1
    extension = _EXTENSION.search(path, start)
    stop = extension.start() if extension else len(path)
    match = _LAST_COUNTER.match(path, start, stop) or _LAST_NUMBER.match(path, 0, stop)
    if match is None:
        return NO_SERIES, 0
    rest = f"{name[: match.start(1)]}#{name[match.end(1) :]}"
    return xxh3_64_intdigest(rest.encode(errors="replace")) >> 1 | 1, int(match[1])


# --------------------------------------------------------------------------------------------------
# Grouping files into titles.

SmallInts: TypeAlias = NDArray[np.int32]

NO_FILE = -1
_NO_TITLE = -1
# A longer series, such as a live stream, is cut into titles of so many files.
_MOST_FILES = 4096
# A series is no title if its jumps exceed a few, and this fraction of all its moves.
_FEW_JUMPS = 2
_JUMPING_FRACTION = 0.2
# With fewer steps in order than this, a series is judged by how even its counts are.
_FEWEST_STEPS = 4


class Titles:
    """Numbers the titles from 0. The numbers change with each `regroup`.

    Attributes:
        count: how many titles there are.
        of_file: each file's title.
        series: each file's series, or `NO_SERIES`.
        previous: the file before each in its series, or `NO_FILE` if none is known.
        steps, jumps: by file, how often a user came to it from the file before, and from elsewhere
            in its series. The caller counts them.
    """

    def __init__(self) -> None:
        self.count = 0
        self.of_file: SmallInts = np.zeros(0, np.int32)
        self.series: Ints = np.zeros(0, np.int64)
        self.previous: SmallInts = np.zeros(0, np.int32)
        self.steps: SmallInts = np.zeros(0, np.int32)
        self.jumps: SmallInts = np.zeros(0, np.int32)
        self._stands_alone: Flags = np.zeros(0, np.bool_)
        self._numbers: Ints = np.zeros(0, np.int64)
        self._last_title_of: dict[int, int] = {}  # By series; `_NO_TITLE` if its files stand alone.

    def grow_to(self, files: int) -> None:
        self.of_file = grown(self.of_file, files)
        self.series = grown(self.series, files)
        self.previous = grown(self.previous, files, NO_FILE)
        self.steps = grown(self.steps, files)
        self.jumps = grown(self.jumps, files)
        self._stands_alone = grown(self._stands_alone, files)
        self._numbers = grown(self._numbers, files)

    def names_of(self, files: Ints) -> Ints:
        """For each file, a number that stands for its title, and outlasts `regroup`."""
        return np.where(self._stands_alone[files], files, self.series[files])

    def set_places(self, files: Ints, places: Places) -> None:
        """Note where some files are. It takes effect with `add` or `regroup`."""
        self.series[files] = places.series
        self._numbers[files] = places.numbers

    def forget(self, files: Ints) -> None:
        self.series[files] = NO_SERIES
        self.steps[files] = 0
        self.jumps[files] = 0

    def add(self, files: Ints) -> None:
        """Give a few new files their titles, and leave the others as they are."""
        titles = []
        for file, series in zip(files.tolist(), self.series[files].tolist(), strict=True):
            title = _NO_TITLE
            if series != NO_SERIES:
                title = self._last_title_of.setdefault(series, self.count)
            self._stands_alone[file] = title == _NO_TITLE
            if title in (_NO_TITLE, self.count):
                title = self.count
                self.count += 1
            titles.append(title)
        self.of_file[files] = titles

    def regroup(self, files: Ints, counts: Floats) -> None:
        """Group all `files` that exist afresh. `counts` has the requests for each of them."""
        self.count = 0
        self._last_title_of = {}
        if not len(files):
            return
        order = np.lexsort((self._numbers[files], self.series[files]))
        files = files[order]
        series = self.series[files]
        is_first = series == NO_SERIES
        is_first[0] = True
        is_first[1:] |= series[1:] != series[:-1]
        firsts = np.flatnonzero(is_first)
        lengths = np.diff(firsts, append=len(files))
        self.previous[files] = np.where(is_first, NO_FILE, np.roll(files, 1))

        is_loose = self._loose_series(files, counts[order], firsts, lengths)
        self._stands_alone[files] = np.repeat(is_loose, lengths) | (series == NO_SERIES)
        positions = np.arange(len(files)) - np.repeat(firsts, lengths)
        starts_title = np.repeat(is_loose, lengths) | (positions % _MOST_FILES == 0)
        titles = np.cumsum(starts_title) - 1
        self.of_file[files] = titles
        self.count = int(titles[-1]) + 1
        last_titles = np.where(is_loose, _NO_TITLE, titles[firsts + lengths - 1])
        may_grow = lengths > 1
        keys = series[firsts[may_grow]].tolist()
        self._last_title_of = dict(zip(keys, last_titles[may_grow].tolist(), strict=True))

    def _loose_series(self, files: Ints, counts: Floats, firsts: Ints, lengths: Ints) -> Flags:
        """Mark the series that are no titles. They lie end to end in `files`, from `firsts` on."""
        steps = np.add.reduceat(self.steps[files], firsts)
        jumps = np.add.reduceat(self.jumps[files], firsts)
        mean_count = np.add.reduceat(counts, firsts) / lengths
        is_uneven = np.maximum.reduceat(counts, firsts) > 2 * mean_count + 1
        is_jumpy = jumps > _FEW_JUMPS + _JUMPING_FRACTION * (steps + jumps)
        return np.asarray(is_jumpy | (is_uneven & (steps < _FEWEST_STEPS)))
