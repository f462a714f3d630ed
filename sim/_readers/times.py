"""Reading times as people and programs write them: times of day, dates, zones and bare numbers."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import count
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from codec import InputError

from .._types import Floats
from .clients import is_address
from .content import ReadOptions
from .numbers import is_date, is_number, parse_number, plain_integers

# --------------------------------------------------------------------------------------------------
# Times of day, alone or within a date.

_HALF_DAY = r"(?i:([ap])\.?\s?m\b\.?)"
_CLOCK = re.compile(rf"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s?{_HALF_DAY}?[Zz]?")
_ZONED_CLOCK = re.compile(rf"{_CLOCK.pattern}\s?(?:[+-]\d\d(?::?\d\d)?|[A-Z]{{3,5}})")
CLOCK_IN_TEXT = re.compile(rf"(?<![\d:+-])\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?{_HALF_DAY})?")
# File names have dashes for the colons, and Oracle and some languages have dots.
_WITHOUT_COLONS = re.compile(
    rf"(.{{8,}})[ T_-](\d\d?)([.-])(\d\d)\3(\d\d(?:[.,]\d+)?\s?{_HALF_DAY}?Z?)"
)
_NUMBER = re.compile(r"\d{1,6}(\.\d+)?|0,\d+")
_LAST_MINUTE = 59
_LEAP_SECOND = 60


def is_clock(text: str) -> bool:
    """Whether a text is a time of day, or a number that may be one."""
    return is_time_of_day(text) or bool(_NUMBER.fullmatch(text))


def is_time_of_day(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text)) or has_zone(text)


def has_zone(clock: str) -> bool:
    return bool(_ZONED_CLOCK.fullmatch(clock))


def with_colons(moment: str) -> str:
    """A date and its time of day, with colons in place of the latter's dots or dashes."""
    found = _WITHOUT_COLONS.fullmatch(moment)
    return moment if found is None else f"{found[1]} {found[2]}:{found[4]}:{found[5]}"


def parse_clock(text: str) -> float | None:
    """The seconds since midnight in a time of day with no zone. A number stays as it is."""
    if (clock := _CLOCK.fullmatch(text)) is None:
        return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
    hour = int(clock[1])  # Timetables count on past 24.
    minute = int(clock[2])
    second = float((clock[3] or "0").replace(",", "."))
    if minute > _LAST_MINUTE or int(second) > _LEAP_SECOND:
        return None
    if clock[4]:
        hour = hour % 12 + (12 if clock[4] in "pP" else 0)
    return 3600 * hour + 60 * minute + second


# --------------------------------------------------------------------------------------------------
# Dates as people and spreadsheets write them.

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
DAY_FIRST = "dmy"
MONTH_FIRST = "mdy"
_MONTH = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_LAYOUTS = [
    re.compile(
        rf"(?:[a-z]{{3,9}}, )?{layout}(?![\d./-])[,T ]*(?P<rest>.*)", re.IGNORECASE | re.ASCII
    )
    for layout in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<one>\d\d?)(?:[/.]|-(?=\d+-\d{{4}}))(?P<other>\d\d?)[-/.]{_YEAR}",
        rf"(?P<day>\d\d?)\.?[-/ ]{_MONTH}[-/ ]{_YEAR}",
        rf"{_MONTH} (?P<day>\d\d?),? {_YEAR}",
    )
]


def is_written_date(text: str) -> bool:
    return any(layout.fullmatch(text) for layout in _LAYOUTS)


class Calendar:
    """Reads 3/4/2026 in the given order, or day first until some row tells the order.

    Attributes:
        has_local_times: whether a date of the current file had no zone.
        midnights: for each rarer spelling of a day and its zone, when that day began.
        zones: a note for each zone that was given by its name.
    """

    def __init__(self, order: str | None = None) -> None:
        if order not in (None, DAY_FIRST, MONTH_FIRST):
            raise InputError(f"the order of dates must be dmy or mdy, not {order!r}")
        self._order = order
        self.has_local_times = False
        self.midnights: dict[str, datetime | None] = {}
        self.zones: dict[str, None] = {}
        self._unsure = ""
        self._told: dict[str, str] = {}  # By order, a date that can only be in that order.

    def split(self, text: str) -> tuple[datetime, str] | None:
        """The date that a text starts with, and the rest."""
        if not (found := next(filter(None, (one.fullmatch(text) for one in _LAYOUTS)), None)):
            return None
        fields = found.groupdict()
        if "one" in fields:
            day, month = self._day_and_month(int(fields["one"]), int(fields["other"]), text)
        else:
            day = int(fields["day"])
            name = fields["month"].lower()
            month = int(name) if name.isdecimal() else MONTHS.index(name) + 1
        year = int(fields["year"])
        if year <= 99:  # As POSIX has it, two digits mean 1969 to 2068.
            year = 1969 + (year - 69) % 100
        try:
            return datetime(year, month, day), fields["rest"]
        except ValueError:
            return None

    def _day_and_month(self, one: int, other: int, text: str) -> tuple[int, int]:
        order = self._order
        if order is None and min(one, other) <= len(MONTHS) < max(one, other):
            order = DAY_FIRST if one > other else MONTH_FIRST
            self._told.setdefault(order, text)
        elif order is None and one != other:
            self._unsure = self._unsure or text
        return (other, one) if order == MONTH_FIRST else (one, other)

    def must_reread(self) -> bool:
        """Whether the dates turned out to have their month first, so that all must be read again.

        Call it after the last row. It raises `InputError` if the order is mixed or unknown.
        """
        if len(self._told) > 1:
            day_first = self._told[DAY_FIRST]
            month_first = self._told[MONTH_FIRST]
            raise InputError(f"{day_first!r} has its day first, but {month_first!r} its month")
        if self._unsure and not self._told:
            raise InputError(
                f"no row tells the day from the month in dates such as {self._unsure!r}; give "
                "--date-order dmy or mdy"
            )
        return bool(self._unsure) and MONTH_FIRST in self._told


# --------------------------------------------------------------------------------------------------
# Rarer spellings of a date and its zone, which dateutil reads.

# Where a name has several meanings, as CST has, the first of these places decides.
_PLACES = (
    "Europe/Berlin Europe/London Europe/Lisbon Europe/Athens Europe/Moscow America/New_York "
    "America/Chicago America/Denver America/Los_Angeles America/Anchorage America/Halifax "
    "Pacific/Honolulu Asia/Tokyo Asia/Seoul Asia/Kolkata Asia/Hong_Kong Asia/Jakarta Asia/Karachi "
    "Africa/Johannesburg Africa/Lagos Africa/Nairobi Australia/Sydney Australia/Adelaide "
    "Australia/Perth Pacific/Auckland"
)
# Kibana's @, a zone's name beside its offset, and the GMT whose offset dateutil would turn round.
_FILLER = re.compile(r"@|\(.*\)|\[UTC\]|(?<=[+-]\d{4}) +[A-Z]{3,5}\b|(GMT|UTC)(?=[+-]\d)")
_PLACE = re.compile(r"\[?\b([A-Z][A-Za-z]+(?:/[A-Z][A-Za-z_-]+)+)\]?\s*\Z")
_HAS_DATE = re.compile(rf"\d{{4}}-\d\d-\d\d|\b({'|'.join(MONTHS)})", re.IGNORECASE)


@cache
def _offsets() -> dict[str, int]:
    """The seconds by which each zone's name, such as CEST, is ahead of UTC."""
    from dateutil import tz

    offsets: dict[str, int] = {}
    for place in _PLACES.split():
        for month in 1, 7:
            moment = datetime(2025, month, 1, tzinfo=tz.gettz(place) or UTC)
            offset = moment.utcoffset()
            offsets.setdefault(str(moment.tzname()), int(offset.total_seconds()) if offset else 0)
    return offsets


def parse_spelling(text: str) -> datetime | None:
    """The moment in a text with a date, a time of day and perhaps a zone, or None if in doubt.

    It is slow, so call it once for each day and not for each row.
    """
    if (place := _PLACE.search(text)) is None:
        return _parse(text)
    moment = _parse(text[: place.start()])
    if moment is None or moment.tzinfo is not None:
        return moment
    try:
        return moment.replace(tzinfo=ZoneInfo(place[1]))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _parse(text: str) -> datetime | None:
    from dateutil import parser

    def offset_of(name: str | None, offset: int | None) -> int | None:
        return offset if name is None or offset is not None else _offsets()[name]

    if not _HAS_DATE.search(text):
        return None
    text = _FILLER.sub(" ", text)
    try:
        with warnings.catch_warnings(action="error"):
            # What the text leaves out is taken from the default, and so differs between the two.
            one, other = (
                parser.parse(text, default=datetime(year, day, day), tzinfos=offset_of)
                for year, day in ((2000, 1), (2004, 3))
            )
        # An offset of a day or more fails only when it is used.
        return one if one == other and one.utcoffset() == other.utcoffset() else None
    except (ValueError, OverflowError, KeyError, Warning):
        return None


# --------------------------------------------------------------------------------------------------
# Times as people and programs write them. A bare number may count seconds or less.

Times: TypeAlias = NDArray[Any]

_LOG_TIME = re.compile(r"\[?(\d\d)/([A-Z][a-z]{2})/(\d{4}):([\d:.]+) ?([+-]\d{4})?\]?")
_LOG_SECOND = slice(len("04/Mar/2026:10:00"), len("04/Mar/2026:10:00:00"))
_SECOND_OF = {f":{second:02}": second for second in range(60)}
_MONTH_NUMBERS = {name.title(): f"{number:02}" for number, name in enumerate(MONTHS, 1)}
_COMPACT_DAY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
# A spreadsheet's day from 1982 to 2091, and a time of day as its fraction of the day.
_SERIAL_DAY = re.compile(r"[3-6]\d{4}")
_FRACTION_OF_DAY = re.compile(r"0([.,]\d+)?")
SERIAL_EPOCH = 25_569  # The first day of 1970.
_ZONE_NAME = re.compile(r"\b[A-Z]{3,5}\Z")
DAY = 86_400
# A time of day is below this, whether in seconds or written as HHMMSS.
_CLOCK_SPAN = 10**6
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# In place of ticks per second, for times that only give an order.
ORDER_ONLY = 0


def is_day(text: str) -> bool:
    """Whether a text is a date, with no time of day or with midnight's."""
    if _COMPACT_DAY.fullmatch(text):
        return True
    clock = CLOCK_IN_TEXT.search(with_colons(text))
    return is_written_date(text) and (clock is None or not parse_clock(clock[0]))


def is_serial_day(text: str) -> bool:
    return bool(_SERIAL_DAY.fullmatch(text))


def is_moment(text: str) -> bool:
    """Whether a text is a date, or a Unix time from 1998 to 2036, perhaps in smaller units."""
    if epoch := re.fullmatch(r"(\d{9,10})((\d{3}){1,3}|\.\d+)?", text):
        return 9e8 < int(epoch[1]) < 2.1e9
    if is_address(text):  # 10.1.2.3 begins as a date does.
        return False
    return is_date(text) or is_written_date(text) or bool(_LOG_TIME.fullmatch(text))


def parse_time(text: str, calendar: Calendar, decimal: str | None = None) -> float | None:
    if log := _LOG_TIME.fullmatch(text):
        text = f"{log[3]}-{_MONTH_NUMBERS.get(log[2])}-{log[1]}T{log[4]}{log[5] or ''}"
    elif is_number(text) and not is_date(text):
        return parse_number(text, decimal)
    elif text[4:5] == "/" and text[:4].isdecimal():
        text = text.replace("/", "-", 2)
    if ":" not in text:
        text = with_colons(text)
    seconds = 0.0
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        if (found := _midnight_and_clock(text, calendar)) is None:
            return None
        moment, seconds = found
    if moment.tzinfo is None:
        calendar.has_local_times = True
        moment = moment.replace(tzinfo=UTC)
    elif isinstance(moment.tzinfo, ZoneInfo):  # Its clocks may have changed since midnight.
        calendar.has_local_times = True
        return (moment + timedelta(seconds=seconds)).timestamp()
    return moment.timestamp() + seconds


def _midnight_and_clock(text: str, calendar: Calendar) -> tuple[datetime, float] | None:
    """The start of a text's day, and the seconds since. All times of one day share the first."""
    clock = CLOCK_IN_TEXT.search(text)
    before = text if clock is None else text[: clock.start()]
    after = "" if clock is None else text[clock.end() :]
    shape = f"{before}\0{after}"
    if shape not in calendar.midnights:
        calendar.midnights[shape] = _midnight(before, after, calendar)
    midnight = calendar.midnights[shape]
    seconds = 0.0 if clock is None else parse_clock(clock[0])
    return None if midnight is None or seconds is None else (midnight, seconds)


def _midnight(before: str, after: str, calendar: Calendar) -> datetime | None:
    """The start of the day in a text, of which `before` and `after` surround the time of day."""
    text = f"{before} 00:00:00 {after}"
    if (written := calendar.split(f"{before} {after}".strip())) is not None:
        day, zone = written
        if not zone:
            return day
        text = f"{day:%Y-%m-%d} 00:00:00 {zone}"
    midnight = parse_spelling(text)
    if midnight is None or midnight.hour or midnight.minute:  # Then more of the text is a clock.
        return None
    name = _ZONE_NAME.search(after.strip())
    if name is not None and midnight.utcoffset():
        calendar.zones[f"{name[0]} is read as UTC{midnight:%z}"] = None
    return midnight


def each_time(texts: Sequence[str], parse: Callable[[str], float | None]) -> Times:
    """Parse each text as a time, with NaN for what is none. Equal texts are parsed once."""
    if texts and texts[0] == texts[-1] and texts.count(texts[0]) == len(texts):
        return np.full(len(texts), parse(texts[0].strip()), np.float64)
    distinct: dict[str, int] = defaultdict(count().__next__)
    which = np.fromiter(map(distinct.__getitem__, texts), np.intp, len(texts))
    return np.array([parse(text.strip()) for text in distinct], np.float64)[which]


def _log_times(texts: Sequence[str], calendar: Calendar) -> Times:
    """Times as web servers write them. Each minute is parsed once, which is only quicker."""
    start_of: dict[str, float | None] = {}

    def parse(text: str) -> float | None:
        second = _SECOND_OF.get(text[_LOG_SECOND])
        if second is None or text[2] != "/":
            return parse_time(text, calendar)
        minute = f"{text[: _LOG_SECOND.start]}:00{text[_LOG_SECOND.stop :]}"
        if minute not in start_of:
            start_of[minute] = parse_time(minute, calendar)
        start = start_of[minute]
        return None if start is None else start + second

    return each_time(texts, parse)


def lenient_times(texts: Sequence[str], decimal: str | None, calendar: Calendar) -> Times:
    if texts and _LOG_TIME.fullmatch(texts[0]):
        return _log_times(texts, calendar)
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
    if clocks and has_zone(clocks[0].strip()):
        joined = [
            f"{date.strip()} {clock.strip()}" for date, clock in zip(dates, clocks, strict=True)
        ]
        return each_time(joined, lambda text: parse_time(text, calendar))

    def midnight(text: str) -> float | None:
        if is_serial_day(text):
            return (int(text) - SERIAL_EPOCH) * DAY
        if text.isdecimal() and len(text) != len("YYYYMMDD"):
            return int(text) * DAY
        value = parse_time(
            f"{text[:4]}-{text[4:6]}-{text[6:]}" if text.isdecimal() else text, calendar
        )
        return value and value // DAY * DAY

    def since_midnight(text: str) -> float | None:
        if _FRACTION_OF_DAY.fullmatch(text) and is_serial_day(dates[0].strip()):
            return round(DAY * float(text.replace(",", ".")), 3)
        value = parse_clock(text)
        return value if value is None or ":" in text else value / _CLOCK_SPAN * DAY

    return np.asarray(each_time(dates, midnight) + each_time(clocks, since_midnight))


def ticks_of(name: str, first_values: Sequence[str], first_dates: Sequence[str]) -> int | None:
    """The ticks in a second, if a time column's name or values tell. Else None.

    `first_dates` is empty unless the date has a column of its own.
    """
    if first_dates:
        are_serial = all(map(is_serial_day, first_dates))
        if are_serial and all(map(_FRACTION_OF_DAY.fullmatch, first_values)):
            return None
        # 13000 could be seconds, or half past one.
        return None if all(":" in text for text in first_values) else ORDER_ONLY
    unit = re.search(r"((?<=[\W_])(?:[mun]?s|sec|seconds)|[MUN]s)\W*$", name)
    in_numbers = unit and not any(map(is_date, first_values))
    return TICKS_PER_SECOND.get(unit[1].lower(), 1) if unit and in_numbers else None


def from_compact(stamps: Times) -> Floats | None:
    """Seconds from numbers of the form YYYYMMDDHHMMSS, or None if one is no such time."""
    days, clocks = np.divmod(stamps, _CLOCK_SPAN)
    distinct, which = np.unique(days, return_inverse=True)
    dates = [str(day) for day in distinct.tolist()]
    midnights = lenient_moments(dates, ["0:00"] * len(dates), Calendar())
    seconds = midnights[which] + clocks // 10**4 * 3600 + clocks // 100 % 100 * 60 + clocks % 100
    sound = np.isfinite(midnights).all() and np.all((clocks % 100 < 61) & (clocks % 10**4 < 6000))
    return seconds if sound else None


def unreadable_time(text: str, options: ReadOptions) -> str:
    """Why a time cannot be read, with the remedies that the command in use accepts."""
    remedies = ["give --decimal" if is_number(text) else "write it as in 2026-03-04T05:06:07Z"]
    if not options.needs_times:
        remedies.append("keep the file's order with --time-column none")
    return (
        f"the time {text.strip()[:40]!r} is not a plain number or a date; {', or '.join(remedies)}"
    )
