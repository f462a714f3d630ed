"""Matching names that people typed or exported with a library's file names."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from codec import InputError

from .._types import Floats

_ORIGIN = re.compile(r"\A(https?:)?//[^/]*")


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./")


def finder(known: Sequence[str]) -> Callable[[str], str | None]:
    """Finds a name as it is, or with its accents composed otherwise or Windows' separators.

    Failing that, it takes the name for a URL, whose path is the file's.
    """

    exact = set(known)
    # Only for the names that are not plain already, since a catalog may have millions.
    loose = dict[str, str | None]()
    for name in known:
        if (spelling := _plain(name)) != name:
            loose[spelling] = None if spelling in loose or spelling in exact else name

    def find_plain(name: str) -> str | None:
        spelling = _plain(name)
        return loose.get(spelling, spelling if spelling in exact else None)

    def find(name: str) -> str | None:
        if name in exact:
            return name
        path = _ORIGIN.sub("", name, count=1)
        candidates = [name]
        if path.startswith("/"):  # A library may have a folder for each host.
            bare = [name.removeprefix("//"), path, path[1:]]
            candidates += [*bare, *map(unquote, bare)]
        return next(filter(None, map(find_plain, candidates)), None)

    return find


def with_folders(files: Sequence[str]) -> list[str]:
    """The names of some files, and of each folder above them, with and without a final slash."""
    folders = set()
    for name in files:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return [*files, *sorted(folders), *(f"{folder}/" for folder in sorted(folders))]


class Spread(NamedTuple):
    by_file: Floats
    folders: int  # How many of the names were folders.
    unknown: list[str]


def spread(names: Sequence[str], counts: Floats, files: Sequence[str]) -> Spread:
    """Give each name's count to the file that it names, or to every file under its folder.

    A name may have or lack the slash with which a URL's path begins.
    """
    find = finder(with_folders(files))
    count_of = dict[str, float]()
    unknown = []
    for name, count in zip(names, counts.tolist(), strict=True):
        if (found := find(name) or find(f"/{name}")) is None:
            unknown.append(name)
        else:
            count_of[found] = count_of.get(found, 0) + count
    folders = set[str]()

    @cache
    def inherited(folder: str) -> float:
        """The counts of a folder and of those above it."""
        if not folder:
            return 0
        named = count_of.keys() & {folder, f"{folder}/"}
        folders.update(named)
        return sum(count_of[name] for name in named) + inherited(folder.rpartition("/")[0])

    by_file = (count_of.get(file, 0) + inherited(file.rpartition("/")[0]) for file in files)
    return Spread(np.fromiter(by_file, np.float64, len(files)), len(folders), unknown)


def match(lines: Iterable[str], known: Sequence[str]) -> list[str]:
    find = finder(known)
    found = []
    for number, line in enumerate(lines, 1):
        text = line.strip()
        quoted = len(text) > 1 and text[0] == text[-1] == '"'
        unquoted = text[1:-1].replace('""', '"') if quoted else text
        if name := find(line.rstrip("\n")) or find(text) or find(unquoted):
            found.append(name)
        elif text:
            raise InputError(
                f"line {number}: unknown file {text[:200]!r}: it is not in the library"
            )
    return found
