"""Counts and sizes as people write them."""

import math
import re
from collections.abc import Sequence

import numpy as np

from codec import InputError, parse_size

from .._types import Floats, Ints

_SPACERS = re.compile(r"(?<=\d)[ '_\u00a0\u202f\u2009\u2019](?=\d{3}(?!\d))")
_NUMERIC = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?\s?%?", re.IGNORECASE)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"([\d.,]+)\s?([kmgt]i?b?|b)", re.IGNORECASE)
_PLAIN_SIZE = re.compile(r"\d+(\.\d+e\+?\d+)?", re.IGNORECASE)
_LARGEST = 2**63 - 1
# In place of a size that is blank, or no number.
UNKNOWN = -1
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


def plain_integers(texts: Sequence[str]) -> Ints | None:
    """The texts as integers, if each is only a few digits. Else None. This is the quick way."""
    joined = " ".join(texts)
    if not joined.isascii() or joined.encode().translate(None, b"0123456789 "):
        return None
    if joined.count(" ") != len(texts) - 1 or not joined.strip():
        return None
    values = np.fromstring(joined, np.int64, sep=" ")
    return values if len(values) == len(texts) and values.max() < _LARGEST else None


def parse_number(text: str, decimal: str | None) -> float | None:
    """The number in a text, or None if it is no number or has two readings."""
    readings = {_parse(_tidy(text), mark) for mark in decimal or ".,"} - {None}
    return readings.pop() if len(readings) == 1 else None


def parse_sizes(texts: Sequence[str], unit: int, decimal: str | None) -> Ints:
    """The bytes that each text states. One that is no size gives `UNKNOWN`."""
    if unit == 1 and (plain := plain_integers(texts)) is not None:
        return plain
    by_text = {text: _parse_size(text.strip(), unit, decimal) for text in set(texts)}
    return np.fromiter(map(by_text.__getitem__, texts), np.int64, len(texts))


def _parse_size(text: str, unit: int, decimal: str | None) -> int:
    size = float(text) if _PLAIN_SIZE.fullmatch(text) else parse_number(text, decimal)
    if size is None and unit == 1 and _EITHER.fullmatch(text):  # Bytes are whole.
        size = float(text.replace(",", "").replace(".", ""))
    elif size is None and (amount := _WITH_UNIT.fullmatch(text)):
        size = parse_number(amount[1], decimal or ".")
        unit = parse_size(f"1{amount[2]}")
    return round(size * unit) if size is not None and 0 <= size * unit < _LARGEST else UNKNOWN
