"""Rarer spellings of a date and its zone, which dateutil reads."""

import re
import warnings
from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from .dates import MONTHS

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
