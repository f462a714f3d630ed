"""Counts and times as people write them."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from codec import InputError

from ..._types import Floats

_SPACERS = re.compile(r"(?<=\d)[ '_\u00a0\u202f\u2009\u2019](?=\d{3}(?!\d))")
_NUMERIC = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?\s?%?", re.IGNORECASE)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}})(\{mark}\d*)?(e[+-]?\d+)?",
        re.IGNORECASE,
    )
    for mark, group in _OTHER_MARK.items()
}


def _tidy(text: str) -> str:
    return _SPACERS.sub("", text.strip().replace("\u2212", "-"))


def is_number(text: str) -> bool:
    return bool(_NUMERIC.fullmatch(_tidy(text)))


def is_date(text: str) -> bool:
    return bool(re.match(r"\s*\d{1,4}[-/.]\d\d?[-/.]\d{1,4}", text))


def _parse(text: str, decimal: str) -> float | None:
    digits = text.removesuffix("%").rstrip()
    if not (_NUMERIC.fullmatch(text) and _WRITTEN_WITH[decimal].fullmatch(digits)):
        return None
    value = float(digits.replace(_OTHER_MARK[decimal], "").replace(decimal, "."))
    return value / 100 if text.endswith("%") else value


def parse_counts(
    texts: Sequence[str],
    lines: Sequence[int],
    decimal: str | None,
    delimiter: str | None,
    whole: bool,
) -> tuple[Floats, tuple[str, ...]]:
    """A column of counts, and a note on how its separators were read.

    `whole` says that the header promises whole numbers, which settles a value such as 1,234.
    """
    texts = [text if text.isdecimal() else _tidy(text) for text in texts]
    marked = [
        (text, line) for text, line in zip(texts, lines, strict=True) if "," in text or "." in text
    ]
    decimal = decimal or _decimal_mark(marked, delimiter, whole, len(marked) == len(texts))
    counts = np.empty(len(texts))
    for i, text in enumerate(texts):
        value = float(text) if text.isdecimal() else _parse(text, decimal)
        if value is None or not math.isfinite(value):
            hint = (
                f" with {decimal!r} as the decimal mark"
                if value is None and is_number(text)
                else ""
            )
            raise InputError(
                f"line {lines[i]}: the count {text[:40]!r} is not a finite number{hint}"
            )
        if value < 0:
            raise InputError(f"line {lines[i]}: the count {text!r} is negative")
        counts[i] = value
    notes = (
        ["',' is the decimal mark"] if decimal == "," and any("," in t for t, _ in marked) else []
    )
    if any(_OTHER_MARK[decimal] in text for text, _ in marked):
        notes.append(f"{_OTHER_MARK[decimal]!r} separates thousands")
    return counts, tuple(notes)


def _decimal_mark(
    marked: list[tuple[str, int]], delimiter: str | None, whole: bool, all_marked: bool
) -> str:
    for text, _ in marked:
        readings = [mark for mark in ".," if _parse(text, mark) is not None]
        if len(readings) == 1:
            return readings[0]
    unsure = [(text, line) for text, line in marked if _EITHER.fullmatch(text.rstrip("% "))]
    if not unsure:
        return "."
    text, line = unsure[0]
    mark = "," if "," in text else "."
    if text.endswith("%"):
        return mark
    if delimiter == "," and (mark == "," or not whole):
        return "."
    if all_marked or (whole and delimiter != ","):  # If all are alike, only the scale is at stake.
        return _OTHER_MARK[mark] if whole else mark
    raise InputError(
        f"line {line}: {text!r} could be a decimal or a thousands separator; "
        "give the decimal mark with --decimal"
    )


def parse_times(
    texts: list[str], line_of: Callable[[int], int], decimal: str | None
) -> NDArray[Any]:
    try:  # Integers first: nanosecond stamps do not fit a float.
        return np.fromiter(map(int, texts), np.int64, len(texts))
    except (ValueError, OverflowError):
        pass
    try:
        times = np.fromiter(map(float, texts), np.float64, len(texts))
        if decimal != "," and np.isfinite(times).all():
            return times
    except ValueError:
        pass
    times = np.empty(len(texts))
    for i, text in enumerate(texts):
        if (value := _parse_time(text.strip(), decimal)) is None or not math.isfinite(value):
            raise InputError(
                f"line {line_of(i)}: the time {text.strip()[:40]!r} is not a plain number or an "
                "ISO 8601 date; fix it, give --decimal, or keep the file's order with "
                "--time-column none"
            )
        times[i] = value
    return times


def _parse_time(text: str, decimal: str | None) -> float | None:
    if is_number(text) and not is_date(text):
        readings = {_parse(_tidy(text), mark) for mark in decimal or ".,"} - {None}
        return readings.pop() if len(readings) == 1 else None
    try:
        moment = datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text))
    except ValueError:
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
