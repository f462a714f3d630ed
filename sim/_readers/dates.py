"""Dates as people and spreadsheets write them."""

import re
from datetime import datetime

from codec import InputError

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
