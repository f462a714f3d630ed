"""W3C extended logs, as IIS and CloudFront write them. `#Fields:` may change within a file."""

import re
from itertools import takewhile

import numpy as np

from codec import InputError

from ..clients import is_address, passed_over
from ..collector import MALFORMED, Collector
from ..columns import is_forwarded, named
from ..content import ReadOptions, is_none
from ..sources import InputFile
from ..times import DAY, Times, each_time, parse_clock, parse_time
from .line_log import Columns, SkippedLines, add_lines, add_requests, batches_of
from .protocol import FileHead, Format

_NOTE = "W3C extended log"
_DIRECTIVE = re.compile(r"^#([A-Za-z-]+):[ \t]*(.*)\n", re.MULTILINE)
# For each role, the fields that can fill it, best first.
_FIELDS = {
    "id": ("cs-uri", "cs-uri-stem", "cs-url", "c-uri"),
    "query": ("cs-uri-query",),
    "date": ("date",),
    "time": ("time",),
    "size": ("sc-content-len",),
    "sent": ("sc-bytes", "bytes"),
    "host": ("x-host-header", "cs-host", "cs(host)"),
    "client": ("c-ip", "cs-ip", "c-dns"),
    "method": ("cs-method",),
    "status": ("sc-status",),
}
_SUCCESS = {"method": "GET", "status": r"(?P<status>2\d\d)"}
_LATE_SECONDS = 600


class W3c(Format):
    NAME = "w3c"
    HAS_COLUMNS = True

    def recognizes(self, sample: FileHead) -> bool:
        top = takewhile(lambda line: line[0] == "#" or not line.strip(), sample.lines)
        return not sample.options.delimiter and any(line.startswith("#Fields:") for line in top)

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        into.notes += [_NOTE, *_forwarding_notes(sample)]
        section = _Passage(sample.options, into, SkippedLines(_NOTE, into))
        for batch in batches_of(source, sample):
            parts = _DIRECTIVE.split(batch) if "#" in batch else [batch]
            section.add_lines(parts[0])
            for directive, value, lines in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
                section.tally.next_line += 1
                if directive == "Fields":
                    section.fields = value.lower().split()
                elif directive == "Date":
                    section.start_at(value)
                section.add_lines(lines)
        section.tally.finish()


def _forwarding_notes(sample: FileHead) -> list[str]:
    """A note if the first lines have forwarded addresses that are not taken for the clients."""
    fields = next((line for line in sample.lines if line.startswith("#Fields:")), "").split()[1:]
    rows = [line.split("\t" if "\t" in line else None) for line in sample.records]
    for at, name in enumerate(fields if sample.options.client_column is None else ()):
        if is_forwarded(name) and any(is_address(row[at]) for row in rows if at < len(row)):
            return [passed_over(name)]
    return []


class _Passage:
    """The lines under the latest directives."""

    def __init__(self, options: ReadOptions, into: Collector, tally: SkippedLines) -> None:
        self._options = options
        self._into = into
        self.tally = tally
        self.fields: list[str] = []
        self._latest = 0.0  # The time of the latest line, or of `#Date:`.

    def start_at(self, date: str) -> None:
        if (seconds := parse_time(date.strip(), self._into.calendar)) is None:
            self.tally.leave_out(MALFORMED, f"#Date: {date}")
        else:
            self._latest = seconds

    def _roles(self) -> dict[int, str]:
        found = {
            role: next((self.fields.index(name) for name in names if name in self.fields), None)
            for role, names in _FIELDS.items()
        }
        peer = found["client"]
        for role in ("id", "size", "client", "host"):
            if (name := getattr(self._options, f"{role}_column")) is not None:
                flag = f"--{role}-column"
                width = len(self.fields)
                found[role] = None if is_none(name) else named(name, self.fields, width, flag)
        if found["client"] not in (None, peer):
            found["peer"] = peer
        if self._options.size_column:
            found["sent"] = None
        if found["id"] is None:
            raise InputError(f"its #Fields: has no URL among {self.fields!r}; give --id-column")
        if self._options.id_column or self.fields[found["id"]] != "cs-uri-stem":
            found["query"] = None
        return {column: role for role, column in found.items() if column is not None}

    def add_lines(self, text: str) -> None:
        if not self.fields:
            self.tally.next_line += text.count("\n")
            for line in filter(str.strip, text.splitlines()):
                self.tally.leave_out("of comment" if line[0] == "#" else MALFORMED, line)
            return
        gap = " ++"
        field = r"[^ \n]++"
        if "\t" in text:
            gap = r"\t"
            field = r"[^\t\n]++"
        elif '"' in text:
            field = rf'(?:"[^"\n]*"|{field})'
        roles = self._roles()
        wanted = []
        sound = []
        for column in range(len(self.fields)):
            role = roles.get(column, "")
            sound.append(f"(?P<{role}>{field})" if role else field)
            wanted.append(_SUCCESS.get(role, sound[-1]))
        any_line = re.compile(gap.join(sound) + r"\s*")
        add_lines(text, "(?!#)" + gap.join(wanted) + r"[ \t]*", any_line, self.tally, self._add)

    def _add(self, columns: Columns) -> None:
        times = None
        calendar = self._into.calendar
        if "time" in columns:
            times = each_time(columns["time"], parse_clock)
        if "date" in columns:
            days = each_time(columns["date"], lambda text: parse_time(text, calendar))
            times = days if times is None else days + times
        elif times is not None:
            times = self._dated(times)
        calendar.has_local_times = False  # The format has them in UTC.
        add_requests(columns, times, self._into, self.tally)

    def _dated(self, clocks: Times) -> Times:
        """Give times of day their dates.

        A clock that goes back by hours has passed midnight. A line may be a little late.
        """
        day, clock = divmod(self._latest, DAY)
        if len(sound := np.flatnonzero(np.isfinite(clocks))):
            steps = np.diff(clocks[sound], prepend=clock)
            midnights: Times = np.cumsum(steps < -DAY / 2) - np.cumsum(steps > DAY - _LATE_SECONDS)
            clocks[sound] += (day + midnights) * DAY
            self._latest = clocks[sound[-1]]
        return clocks
