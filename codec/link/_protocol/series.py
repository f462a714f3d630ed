"""What comes next: the numbered files of a folder, and the parts of a large file."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

_NUMBER = re.compile(r"([0-9]{1,30})")
# A name with more numbers than this is a hash or the like. Only its last ones are tried.
_MOST_NUMBERS = 6
_SHORTEST_SERIES = 3
# A file that is in a series of this length is not looked for in other folders.
_CONVINCING_SERIES = 8
_FOLDERS_KEPT = 256

# Names that differ only in their numbers, each with those numbers as they are written.
_Alike: TypeAlias = list[tuple[str, Sequence[str]]]


class Counting(NamedTuple):
    """How a series is numbered. A film's other bit rates are numbered in the same way.

    Attributes:
        place: which number of a name counts up, from 0 for the last.
        is_alone: whether all other numbers stay the same.
        folders_up: 0 if the number is in the file's own name, 1 if in its folder's, and so on.
    """

    place: int
    is_alone: bool
    folders_up: int = 0


@dataclass(frozen=True, eq=False)
class Series:
    """Files that a client may take, in that order. `counting` is None for the parts of a file."""

    names: Sequence[str]
    counting: Counting | None


class SeriesRange(NamedTuple):
    """The files of a series from position `first` to position `last`, both included."""

    series: Series
    first: int
    last: int


class Numbering:
    """Finds the series that a file belongs to, from the names of the library alone.

    Files of one folder form a series if their names differ in one number. Any step from one number
    to the next will do, since DASH may name a segment by its start time. Further numbers may differ
    too if they are not needed to tell the files apart, as with an index and a duration. Folders
    form series in the same way, and so do files of one name in them.
    """

    def __init__(self, sorted_names: Sequence[str]) -> None:
        self._names = sorted_names
        self._in_folder = lru_cache(_FOLDERS_KEPT)(self._scan)
        self._across = lru_cache(_FOLDERS_KEPT)(self._gather)

    def places_of(self, name: str) -> list[SeriesRange]:
        """The file's place in each of its series, the longest series first."""
        folder = _folder_of(name)
        places = self._in_folder(folder).get(name, [])
        folders_up = 1
        while folder and not (places and len(places[0].series.names) >= _CONVINCING_SERIES):
            more = self._through(folder, name[len(folder) :], folders_up)
            places = sorted([*places, *more], key=lambda one: -len(one.series.names))
            folder = _folder_of(folder)
            folders_up += 1
        return places

    def _through(self, folder: str, rest: str, folders_up: int) -> Iterator[SeriesRange]:
        """The places of `folder + rest` among its namesakes in each series of that folder."""
        if not _NUMBER.search(folder, len(parent := _folder_of(folder))):
            return
        for series, position, _ in self._in_folder(parent).get(folder, []):
            # Most files have no namesakes, and a look at the neighbours spares the search.
            near = series.names[max(0, position - 1) : position + 2]
            if sum(self._exists(other + rest) for other in near) > 1:
                yield from self._across(series, rest, folders_up).get(folder + rest, [])

    def _gather(self, folders: Series, rest: str, folders_up: int) -> dict[str, list[SeriesRange]]:
        assert folders.counting is not None
        names = [folder + rest for folder in folders.names if self._exists(folder + rest)]
        return _places_in([Series(names, folders.counting._replace(folders_up=folders_up))])

    def _exists(self, name: str) -> bool:
        position = bisect_left(self._names, name)
        return position < len(self._names) and self._names[position] == name

    def _scan(self, folder: str) -> dict[str, list[SeriesRange]]:
        by_text: dict[tuple[str, ...], _Alike] = {}
        for name in self._entries_of(folder):
            pieces = _NUMBER.split(name[len(folder) :])
            first = max(1, len(pieces) - 2 * _MOST_NUMBERS)
            text = "".join(pieces[:first]), *pieces[first + 1 :: 2]
            by_text.setdefault(text, []).append((name, pieces[first::2][::-1]))
        return _places_in([one for alike in by_text.values() for one in _series_among(alike)])

    def _entries_of(self, folder: str) -> Iterator[str]:
        """The files and folders directly in a folder. A folder's name is empty or ends in "/"."""
        position = bisect_left(self._names, folder)
        while position < len(self._names) and (name := self._names[position]).startswith(folder):
            slash = name.find("/", len(folder))
            if slash < 0:
                yield name
                position += 1
            else:  # "0" is the character after the slash.
                yield name[: slash + 1]
                position = bisect_left(self._names, name[:slash] + "0", position)


def _folder_of(name: str) -> str:
    return name[: name.rfind("/", 0, -1) + 1]


def _places_in(all_series: list[Series]) -> dict[str, list[SeriesRange]]:
    places: dict[str, list[SeriesRange]] = {}
    for series in sorted(all_series, key=lambda series: -len(series.names)):
        if len(series.names) >= _SHORTEST_SERIES:
            for position, name in enumerate(series.names):
                places.setdefault(name, []).append(SeriesRange(series, position, position))
    return places


def _series_among(alike: _Alike) -> list[Series]:
    """The series among names that differ only in numbers. The most evenly stepped number wins."""
    if len(alike) < _SHORTEST_SERIES:
        return []
    places = range(len(alike[0][1]))
    values = {place: len({numbers[place] for _, numbers in alike}) for place in places}
    varying = sorted((place for place in places if values[place] > 1), key=lambda one: -values[one])
    best: dict[frozenset[str], tuple[int, Series]] = {}
    for place in varying:
        others = [other for other in varying if other != place]
        needed = _needed_beside(place, others, alike)
        for fixed in [others] if needed == others else [others, needed]:
            for members in _sorted_groups(alike, place, fixed):
                steps = Counter(later[0] - earlier[0] for earlier, later in pairwise(members))
                evenness = max(steps.values())
                names = [name for _, name in members]
                if evenness > best.get(key := frozenset(names), (0,))[0]:
                    best[key] = evenness, Series(names, Counting(place, is_alone=fixed is others))
    return [series for _, series in best.values()]


def _needed_beside(place: int, others: list[int], alike: _Alike) -> list[int]:
    """Return the other numbers in a name that are needed to tell the names apart."""
    needed = others
    for other in others:
        fewer = [one for one in needed if one != other]
        keys = {(numbers[place], *(numbers[one] for one in fewer)) for _, numbers in alike}
        if len(keys) == len(alike):
            needed = fewer
    return needed


def _sorted_groups(alike: _Alike, place: int, fixed: list[int]) -> list[list[tuple[int, str]]]:
    """The names that agree in the `fixed` numbers, each with its number at `place`."""
    groups: dict[tuple[str, ...], list[tuple[int, str]]] = {}
    for name, numbers in alike:
        key = tuple(numbers[one] for one in fixed)
        groups.setdefault(key, []).append((int(numbers[place]), name))
    return [sorted(group) for group in groups.values() if len(group) >= _SHORTEST_SERIES]
