"""Times of day, alone or within a date."""

import re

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
