"""Times as people and programs write them. A bare number may count seconds or less."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from itertools import count
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from codec import InputError

from .._types import Floats
from .dates import MONTHS, Calendar, is_written_date
from .numbers import is_date, is_number, parse_number, plain_integers

Times: TypeAlias = NDArray[Any]

_LOG_TIME = re.compile(r"\[?(\d\d)/([A-Z][a-z]{2})/(\d{4}):([\d:.]+) ?([+-]\d{4})?\]?")
_MONTH_NUMBERS = {name.title(): f"{number:02}" for number, name in enumerate(MONTHS, 1)}
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s?([ap]m)?Z?", re.IGNORECASE)
DAY = 86_400
# A time of day is below this, whether in seconds or written as HHMMSS.
_CLOCK_SPAN = 10**6
# Seconds since 1970 are below this for centuries, so a larger number counts thousandths or less.
_LATEST_SECOND = 10**11
_COMPACT_YEARS = range(1990, 2100)
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# In place of ticks per second, for times that only give an order.
ORDER_ONLY = 0


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text) or re.fullmatch(r"\d{1,6}(\.\d+)?", text))


def is_moment(text: str) -> bool:
    """Whether a text is a date, or a Unix time from 1998 to 2036, perhaps in smaller units."""
    if epoch := re.fullmatch(r"(\d{9,10})((\d{3}){1,3}|\.\d+)?", text):
        return 9e8 < int(epoch[1]) < 2.1e9
    return is_date(text) or is_written_date(text) or bool(_LOG_TIME.fullmatch(text))


def parse_time(text: str, calendar: Calendar, decimal: str | None = None) -> float | None:
    if log := _LOG_TIME.fullmatch(text):
        text = f"{log[3]}-{_MONTH_NUMBERS.get(log[2])}-{log[1]}T{log[4]}{log[5] or ''}"
    elif is_number(text) and not is_date(text):
        return parse_number(text, decimal)
    elif text[4:5] == "/" and text[:4].isdecimal():
        text = text.replace("/", "-", 2)
    text = text.removesuffix(" UTC").removesuffix(" GMT")
    seconds = 0.0
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if (written := calendar.split(text)) is None:
            return None
        moment, clock = written
        if clock and not _CLOCK.fullmatch(clock):
            return None
        seconds = parse_clock(clock) or 0
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() + seconds


def parse_clock(text: str) -> float | None:
    if clock := _CLOCK.fullmatch(text):
        hour = int(clock[1])
        if clock[4]:
            hour = hour % 12 + (12 if clock[4].lower() == "pm" else 0)
        return 3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
    return float(text) if is_clock(text) else None


def each_time(texts: Sequence[str], parse: Callable[[str], float | None]) -> Times:
    """Parse each text as a time, with NaN for what is none. Equal texts are parsed once."""
    if texts and texts[0] == texts[-1] and texts.count(texts[0]) == len(texts):
        return np.full(len(texts), parse(texts[0].strip()), np.float64)
    distinct: dict[str, int] = defaultdict(count().__next__)
    which = np.fromiter(map(distinct.__getitem__, texts), np.intp, len(texts))
    return np.array([parse(text.strip()) for text in distinct], np.float64)[which]


def lenient_times(texts: Sequence[str], decimal: str | None, calendar: Calendar) -> Times:
    if texts and ":" in texts[0]:
        return each_time(texts, lambda text: parse_time(text, calendar, decimal))
    if (plain := plain_integers(texts)) is not None:
        return plain
    try:  # Integers first: nanosecond stamps do not fit a float.
        return np.fromiter(map(int, texts), np.int64, len(texts))
    except (ValueError, OverflowError):
        pass
    if decimal != ",":
        try:
            return np.fromiter(map(float, texts), np.float64, len(texts))
        except ValueError:
            pass
    return each_time(texts, lambda text: parse_time(text, calendar, decimal))


def lenient_moments(dates: Sequence[str], clocks: Sequence[str], calendar: Calendar) -> Times:
    """Times from a column of dates and one of times of day, with NaN for what is none.

    See `ticks_of` for a time of day with no colon.
    """

    def midnight(text: str) -> float | None:
        if text.isdecimal() and len(text) != len("YYYYMMDD"):
            return int(text) * DAY
        value = parse_time(
            f"{text[:4]}-{text[4:6]}-{text[6:]}" if text.isdecimal() else text, calendar
        )
        return value and value // DAY * DAY

    def since_midnight(text: str) -> float | None:
        value = parse_clock(text)
        return value if value is None or ":" in text else value / _CLOCK_SPAN * DAY

    return np.asarray(each_time(dates, midnight) + each_time(clocks, since_midnight))


def ticks_of(name: str, first_values: Sequence[str], has_date: bool) -> int | None:
    """The ticks in a second, if a time column's name or values tell. Else None."""
    if has_date:  # 13000 could be seconds, or half past one.
        return None if all(":" in text for text in first_values) else ORDER_ONLY
    unit = re.search(r"((?<=[\W_])[mun]s|[MUN]s)\W*$", name)
    in_numbers = unit and not any(map(is_date, first_values))
    return TICKS_PER_SECOND[unit[1].lower()] if unit and in_numbers else None


def in_seconds(times: Times, ticks_per_second: int | None) -> Floats | None:
    if ticks_per_second == ORDER_ONLY:
        return None
    if ticks_per_second is None:
        if all(int(time) // 10**10 in _COMPACT_YEARS for time in (times.min(), times.max())):
            return _from_compact(times.astype(np.int64))
        ticks_per_second = 1
        while times.max() >= _LATEST_SECOND * ticks_per_second:
            ticks_per_second *= 1000
    return np.asarray(times / ticks_per_second, np.float64)


def _from_compact(stamps: Times) -> Floats | None:
    """Seconds from numbers of the form YYYYMMDDHHMMSS, or None if one is no such time."""
    days, clocks = np.divmod(stamps, _CLOCK_SPAN)
    distinct, which = np.unique(days, return_inverse=True)
    dates = [str(day) for day in distinct.tolist()]
    midnights = lenient_moments(dates, ["0:00"] * len(dates), Calendar())
    seconds = midnights[which] + clocks // 10**4 * 3600 + clocks // 100 % 100 * 60 + clocks % 100
    sound = np.isfinite(midnights).all() and np.all((clocks % 100 < 61) & (clocks % 10**4 < 6000))
    return seconds if sound else None


def require_times(
    times: Times, text_of: Callable[[int], str], line_of: Callable[[int], int]
) -> Times:
    if times.dtype.kind == "f" and not math.isfinite(times.sum()):
        row = int(np.argmin(np.isfinite(times)))
        raise InputError(
            f"line {line_of(row)}: the time {text_of(row).strip()[:40]!r} is not a plain number or "
            "a date; fix it, give --decimal, or keep the file's order with "
            "--time-column none"
        )
    return times
