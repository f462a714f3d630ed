"""Large files cut into parts, each of which is a file of its own to the codec.

Part 3 of "film.mp4" is named "film.mp4//3". No path in a folder has two slashes in a row, so no
file of a folder can be taken for a part.
"""

import re
from collections.abc import Iterable, Mapping

from .._errors import InputError
from .._units import parse_size
from ..limits import MAX_FILES, require_at_most

_MARK = "//"
_PART = re.compile(rf"(.+){_MARK}(0|[1-9][0-9]{{0,7}})", re.DOTALL)


def part_name(file: str, number: int) -> str:
    return f"{file}{_MARK}{number}"


def cut_into_parts(sizes: Mapping[str, int], part_size: int | str) -> dict[str, int]:
    """The sizes by name, with each file that is larger than `part_size` replaced by its parts."""
    if not (part_bytes := parse_size(part_size)):
        raise InputError("the part size must be at least one byte")
    count = sum(max(1, -(-size // part_bytes)) for size in sizes.values())
    require_at_most(count, MAX_FILES, "files and parts", "use larger parts")
    cut = {}
    for name, size in sizes.items():
        if _PART.fullmatch(name):
            raise InputError(f"the file {name!r} is named like a part; rename it")
        if size <= part_bytes:
            cut[name] = size
            continue
        for number, start in enumerate(range(0, size, part_bytes)):
            cut[part_name(name, number)] = min(part_bytes, size - start)
    return cut


def find_parts(names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """For each file in parts, the names of its parts in order.

    Names are parts only if there are several, they count up from 0, and no file has their own
    file's name. Any others are ordinary files.
    """
    ordinary = set()
    numbered: dict[str, dict[int, str]] = {}
    for name in names:
        if _MARK in name and (part := _PART.fullmatch(name)):
            numbered.setdefault(part[1], {})[int(part[2])] = name
        else:
            ordinary.add(name)
    found = {}
    for whole, by_number in numbered.items():
        if len(by_number) > 1 and max(by_number) == len(by_number) - 1 and whole not in ordinary:
            found[whole] = tuple(by_number[number] for number in range(len(by_number)))
    return found
