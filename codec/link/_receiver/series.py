"""What comes next: the numbered files of a folder, and the parts of a large file."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

_NUMBER = re.compile(r"[0-9]{1,30}")
# A name with more numbers than this is a hash or the like. Only its last ones are tried.
_MOST_NUMBERS = 6
_SHORTEST_SERIES = 3
_FOLDERS_KEPT = 256


@dataclass(frozen=True, eq=False)
class Series:
    """Files that a client may take in order.

    Attributes:
        names: the files, in that order.
        counter: which number in the names counts up, from 0 for the last. None for parts.
    """

    names: Sequence[str]
    counter: int | None


class Stretch(NamedTuple):
    """The files of a series from position `first` to position `last`, both included."""

    series: Series
    first: int
    last: int


class Numbering:
    """Finds the series that a file belongs to, from the names of the library alone.

    Files of one folder form a series if their names differ in one number. Any step from one number
    to the next will do, since DASH may name a segment by its start time.
    """

    def __init__(self, sorted_names: Sequence[str]) -> None:
        self._names = sorted_names
        self._in_folder = lru_cache(_FOLDERS_KEPT)(self._scan)

    def stretches_of(self, name: str) -> list[Stretch]:
        """The file's place in each of its series, the longest series first."""
        return self._in_folder(name[: name.rfind("/") + 1]).get(name, [])

    def _scan(self, folder: str) -> dict[str, list[Stretch]]:
        alike: dict[tuple[str, str, int], list[tuple[int, str]]] = {}
        for name in self._files_in(folder):
            numbers = list(_NUMBER.finditer(name, len(folder)))[-_MOST_NUMBERS:]
            for counter, number in enumerate(reversed(numbers)):
                pattern = name[: number.start()], name[number.end() :], counter
                alike.setdefault(pattern, []).append((int(number[0]), name))
        stretches: dict[str, list[Stretch]] = {}
        for (_, _, counter), members in sorted(alike.items(), key=lambda item: -len(item[1])):
            if len(members) < _SHORTEST_SERIES:
                break
            series = Series([name for _, name in sorted(members)], counter)
            for position, name in enumerate(series.names):
                stretches.setdefault(name, []).append(Stretch(series, position, position))
        return stretches

    def _files_in(self, folder: str) -> list[str]:
        """The files directly in a folder. Its name is empty or ends in a slash."""
        files = []
        position = bisect_left(self._names, folder)
        while position < len(self._names) and (name := self._names[position]).startswith(folder):
            slash = name.find("/", len(folder))
            if slash < 0:
                files.append(name)
                position += 1
            else:  # Skip a subfolder. "0" is the character after the slash.
                position = bisect_left(self._names, name[:slash] + "0", position)
        return files
