"""One file's times in seconds: their unit, and what is odd about them."""

import math
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from codec import InputError

from .._types import Floats
from .._units import format_duration
from .times import DAY, ORDER_ONLY, SERIAL_EPOCH, Times, from_compact

_HOUR = 3600
# The years 1990 to 2100, in seconds since 1970.
_FIRST_DATE = 631_152_000
_LAST_DATE = 4_102_444_800
_COMPACT_YEARS = range(1990, 2100)
_LONGEST_PLAIN_SERIAL_SPAN = 31
# A time is far from the others if its gap to them is this long, and so many times their span.
_FAR_SECONDS = 7 * DAY
_FAR_SPANS = 10
_FEWEST_TO_BE_FAR_FROM = 4
# Lines are seldom this late, so a longer step back may be the clock's.
_LATE_SECONDS = 10


class Unit(NamedTuple):
    """How numbers count time. `epoch` is their zero, in seconds since 1970."""

    name: str
    ticks_per_second: int
    epoch: int = 0

    def seconds(self, times: Times) -> Floats:
        since_1970 = times + self.epoch * self.ticks_per_second if self.epoch else times
        return np.asarray(since_1970 / self.ticks_per_second, np.float64)

    def gives_date(self, time: float) -> bool:
        """Whether a time in this unit is a date that a log is likely to have."""
        return _FIRST_DATE <= time / self.ticks_per_second + self.epoch < _LAST_DATE


_SECONDS = Unit("seconds", 1)
_SINCE_1970 = (
    _SECONDS,
    Unit("milliseconds", 10**3),
    Unit("microseconds", 10**6),
    Unit("nanoseconds", 10**9),
)
_WINDOWS_TICKS = (
    Unit("Windows ticks since 1601", 10**7, -11_644_473_600),
    Unit("Windows ticks since the year 1", 10**7, -62_135_596_800),
)
# Seconds since 1970 are below this for centuries, so a larger number counts thousandths or less.
_LATEST_SECOND = 10**11


def _unit_of(time: float) -> Unit:
    for unit in _WINDOWS_TICKS:
        if unit.gives_date(time):
            return unit
    fitting = (unit for unit in _SINCE_1970 if time < _LATEST_SECOND * unit.ticks_per_second)
    return next(fitting, _SINCE_1970[-1])


class Extreme(NamedTuple):
    """The earliest or the latest time of a file as it was read, and its line."""

    time: float
    line: int


class Timeline(NamedTuple):
    """A file's times. `seconds` is None if they only give an order.

    `unit` is None unless it holds for every one of the numbers as they were read.
    """

    seconds: Floats | None
    unit: Unit | None
    notes: list[str]


def timeline_of(
    times: Times, ticks_per_second: int | None, extremes: tuple[Extreme, Extreme], is_local: bool
) -> Timeline:
    """Work out the unit from the middle one of a file's times, unless its format has told it.

    `is_local` says that they were written as dates with no zone.
    """
    if ticks_per_second == ORDER_ONLY:
        return Timeline(None, _SECONDS, [])
    if ticks_per_second is not None:
        unit = Unit("", ticks_per_second)
        timeline = Timeline(unit.seconds(times), unit, _doubts_of(unit, _middle(times)))
    else:
        timeline = _by_magnitude(times, extremes)
    if timeline.seconds is not None and timeline.unit is not None:
        timeline.notes.extend(_far_times(timeline.seconds, extremes))
    if timeline.seconds is not None and is_local:
        timeline.notes.extend(_repeated_hour(timeline.seconds))
    return timeline


def _doubts_of(told: Unit, middle: float) -> list[str]:
    """A note if the times are no dates in the unit that was told, but would be in another."""
    other = _unit_of(middle)
    if told.gives_date(middle) or not other.gives_date(middle):
        return []
    return [f"times are read in the unit that the file states, but look like {other.name}"]


def _by_magnitude(times: Times, extremes: tuple[Extreme, Extreme]) -> Timeline:
    middle = _middle(times)
    if _is_compact(middle):
        for time, line in extremes:
            if not _is_compact(time):
                raise InputError(f"line {line}: the time {time} is not YYYYMMDDHHMMSS, as most are")
        return Timeline(from_compact(times.astype(np.int64)), Unit("compact", 1), [])
    if (seconds := _from_rarer_compact(times, middle)) is not None:
        return Timeline(seconds, None, [])
    if _are_serial_days(times, middle):
        note = "times are a spreadsheet's serial days (a header such as time_s says seconds)"
        return Timeline(_from_serial_days(times), Unit("days", 1), [note])
    unit = _unit_of(middle)
    notes = [f"times are {unit.name}"] if unit in _WINDOWS_TICKS else []
    seconds = unit.seconds(times)
    if not unit.gives_date(middle):
        if unit != _SECONDS:
            remedy = "a header such as time_us says otherwise"
            notes.append(f"times are no dates, and count as {unit.name} by their size ({remedy})")
        return Timeline(seconds, unit, notes)
    others = [one for one in extremes if _unit_of(one.time) != unit]
    if others and (corrected := _correct_units(times, seconds, unit, others)):
        return Timeline(seconds, None, notes + corrected)
    return Timeline(seconds, unit, notes)


def _middle(times: Times) -> float:
    """The median of some of the times, spread evenly over the file."""
    some = np.sort(times[:: max(1, len(times) // 1001)])
    return float(some[(len(some) - 1) // 2])


def _is_compact(time: float) -> bool:
    return int(time) // 10**10 in _COMPACT_YEARS


def _from_rarer_compact(times: Times, middle: float) -> Floats | None:
    """Seconds if all times are YYYYMMDDHHMM, or all YYYYMMDDHHMMSS and milliseconds. Else None."""
    if times.dtype.kind != "i":
        return None
    if _is_compact(100 * middle):
        return from_compact(100 * times)
    if _is_compact(middle / 1000) and (seconds := from_compact(times // 1000)) is not None:
        return np.asarray(seconds + times % 1000 / 1000)
    return None


def _correct_units(times: Times, seconds: Floats, unit: Unit, others: list[Extreme]) -> list[str]:
    """Read in its own unit each time that then lies among the rest. Returns notes on that."""
    is_date = (seconds >= _FIRST_DATE) & (seconds < _LAST_DATE)
    earliest = seconds[is_date].min() - _FAR_SECONDS
    latest = seconds[is_date].max() + _FAR_SECONDS
    notes = []
    for other in (*_SINCE_1970, *_WINDOWS_TICKS):
        own = other.seconds(times.astype(np.float64))
        if len(rows := np.flatnonzero(~is_date & (own >= earliest) & (own <= latest))):
            seconds[rows] = own[rows]
            lines = [line for time, line in others if _unit_of(time) == other]
            where = f", such as on line {lines[0]}" if lines else ""
            notes.append(f"times are {unit.name}, but {len(rows):,} in {other.name}{where}")
    return notes


def _are_serial_days(times: Times, middle: float) -> bool:
    """Whether times such as 45935.4996527778 count days. They could be seconds since a start."""
    first, last = (SERIAL_EPOCH + date / DAY for date in (_FIRST_DATE, _LAST_DATE))
    if times.dtype.kind != "f" or not first <= middle < last:
        return False
    days = times[(times >= first) & (times < last)]
    if np.all(days == np.round(days, 3)):  # No spreadsheet writes a time of day so coarsely.
        return False
    has_many_decimals = np.any(np.abs(days - np.round(days, 6)) > 1e-9)
    span = float(np.ptp(days))
    return span <= _LONGEST_PLAIN_SERIAL_SPAN or (bool(has_many_decimals) and span <= 366)


def _from_serial_days(days: Times) -> Floats:
    """Seconds since 1970, without the error from writing a day with few decimals."""
    seconds = (days - SERIAL_EPOCH) * DAY
    are_whole = np.all(np.abs(seconds - np.round(seconds)) < 0.05)
    return np.asarray(np.round(seconds, 0 if are_whole else 3))


def _far_times(seconds: Floats, extremes: tuple[Extreme, Extreme]) -> list[str]:
    """Notes on the earliest and the latest time, if they are far from nearly all others."""
    earliest = float(seconds.min())
    latest = float(seconds.max())
    if latest - earliest < _FAR_SECONDS or len(seconds) <= _FEWEST_TO_BE_FAR_FROM:
        return []
    few = math.ceil(len(seconds) / 100)
    low, high = np.partition(seconds, [few, -1 - few])[[few, -1 - few]].tolist()
    far = max(_FAR_SECONDS, _FAR_SPANS * (high - low))
    notes = []
    gaps = {"before": low - earliest, "after": latest - high}
    for (side, gap), (_, line) in zip(gaps.items(), extremes, strict=True):
        if gap > far:
            notes.append(f"the time on line {line} is {format_duration(gap)} {side} the others")
    return notes


def _repeated_hour(seconds: Floats) -> list[str]:
    """A note if times that are otherwise in order step back as local clocks do in autumn."""
    steps = np.diff(seconds)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # The newest come first.
        seconds = seconds[::-1]
        steps = -steps[::-1]
    back = np.flatnonzero(steps < -_LATE_SECONDS)
    if len(back) > 1 + np.ptp(seconds) // (360 * DAY):  # Then the file is just not in order.
        return []
    for at in back.tolist():
        if not (steps[at] >= -_HOUR and 0 < seconds[at + 1] < _LAST_DATE):
            continue
        before, after = (datetime.fromtimestamp(seconds[row], UTC) for row in (at, at + 1))
        if steps[at] < -0.9 * _HOUR or _is_when_clocks_go_back(after):
            return [
                f"its local times run back from {before:%Y-%m-%d %H:%M:%S} to {after:%H:%M:%S}; if "
                "the clocks went back by an hour there, that hour's requests are interleaved with "
                "the one before, so give times with their zone"
            ]
    return []


def _is_when_clocks_go_back(local: datetime) -> bool:
    """Whether `local` is the night when clocks go back in Europe, North America or Australia."""
    is_last = (local + timedelta(days=7)).month != local.month
    is_the_day = (local.month == 10 and is_last) or (local.month in (4, 11) and local.day <= 7)
    return is_the_day and local.isoweekday() == 7 and 1 <= local.hour < 4
