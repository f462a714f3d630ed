"""What a column's first values show it to be, where no header tells."""

import re
from itertools import pairwise

from ..numbers import is_date, is_number
from ..times import is_moment
from .words import TOTAL

_STATUSES = set(map(str, (200, 204, 206, 301, 302, 304, 400, 401, 403, 404, 500, 502, 503)))
_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE"}


def given(values: list[str]) -> list[str]:
    """The values without the blanks, and without the label of a total row."""
    return [value for value in values if value and not TOTAL.fullmatch(value)]


def mostly(flags: list[bool]) -> bool:
    return sum(flags) >= 0.9 * len(flags) > 0


def are_numbers(values: list[str]) -> bool:
    return 2 * sum(is_number(value) and not is_date(value) for value in values) >= len(values)


def are_moments(values: list[str]) -> bool:
    return mostly([is_moment(value) for value in values])


def are_fractions(values: list[str]) -> bool:
    """Whether the values are numbers with a decimal mark, but for a few that are 0 or 1."""
    marked = [bool(re.fullmatch(r"\d*[.,]\d+(e-?\d+)?%?|\d+(e-\d+|%)", v, re.I)) for v in values]
    return any(marked) and all(m or v in ("0", "1") for m, v in zip(marked, values, strict=True))


def are_statuses(values: list[str]) -> bool:
    return set(values) <= _STATUSES and values.count("200") > max(1, len(values) / 2 - 1)


def _integers(values: list[str]) -> list[int]:
    whole = all(value.isdecimal() and len(value) < 20 for value in values)
    return [int(value) for value in values] if whole else []


def are_running(values: list[str]) -> bool:
    numbers = _integers(values)
    return len(numbers) > 2 and all(b == a + 1 for a, b in pairwise(numbers))


def are_rising(values: list[str]) -> bool:
    numbers = _integers(values)
    return len(set(numbers)) > 1 and numbers == sorted(numbers)


def are_falling(values: list[str]) -> bool:
    return are_rising(values[::-1])


def repeat(values: list[str]) -> bool:
    return len(set(values)) < len(values)


def look_like_requests(values: list[str]) -> bool:
    """Whether numbers repeat as the ids in a trace do.

    Counts repeat too, but then they are sorted, or the smallest are 0 and 1.
    """
    numbers = _integers(values)
    repeats = len(values) - len(set(values))
    return 4 * repeats >= len(numbers) > 0 and min(numbers) > 1 and not are_falling(values)


def follow_ids(values: list[str], ids: list[str]) -> bool:
    """Whether ids repeat and always with the same value, as with a size."""
    return (
        repeat(ids)
        and len(set(zip(ids, values, strict=True))) == len(set(ids))
        and set(values) != {"1"}
    )


def have_fields(lines: list[str]) -> bool:
    """Whether lines that would pass for ids have the numbers or methods of a record."""
    rows = [line.split() for line in lines]
    if not mostly([len(row) > 1 for row in rows]):
        return False
    if mostly([any(is_moment(f) or f.strip('"') in _METHODS for f in row) for row in rows]):
        return True
    words = {tuple(field for field in row if not is_number(field)) for row in rows}
    if len(words) == 1 and all(sum(map(is_number, row)) == 1 for row in rows):
        return False  # "Episode 1" and "Episode 2" differ in the number alone.
    for position in range(-3, 3):
        fields = [row[position] if -len(row) <= position < len(row) else "" for row in rows]
        if mostly([is_number(field) for field in fields]):
            return True
    return False
