"""Access logs with a request on each line. A named format is a row of a table over one parser."""

import re
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from codec import InputError

from ..clients import is_address, passed_over
from ..collector import Collector
from ..content import is_none
from ..sources.source import InputFile
from ..table.words import is_forwarded
from ..times import each_time, lenient_times
from .format_string import USER_NAME, Patterns, patterns_of, variables_of
from .line_log import Columns, SkippedLines, add_lines, add_requests, batches_of, matches_most
from .protocol import FileHead, Format

_BSD_STAMP = r"[A-Z][a-z]{2} [ \d]\d \d\d:\d\d:\d\d(?:\.\d+)?"
_SYSLOG = (
    rf"(?:<\d++>)?(?:{_BSD_STAMP}|\d{{4}}-\d\d-\d\dT[^ \n]++) (?:[^ \n]++ )?[^ \n]++(?<=:) "
    r"|<\d++>1 (?:[^ \n]++ ){5}(?:-|(?:\[[^]\n]*+\])++) "
)
_ANY_WORDS = r"(?:[^ \n]*+ )*?"
_FORWARDED = "http_x_forwarded_for"
_TWO_FIELDS = re.compile(rf"((?:[^ ]+, )*[^ ]+) ((?:[^ ]+, )*[^ ]+) [^ ]+ {USER_NAME} \[")


class LineFormat(NamedTuple):
    """A known line format.

    `layout` is in nginx's terms, where $words is any text. `evidence` is a pattern for the start of
    a typical line.
    """

    name: str
    note: str
    layout: str
    evidence: str = ""
    prefix: str = ""
    is_origin: bool = False  # Whether a URL's scheme and port say nothing of the file.
    is_padded: bool = False  # Whether several spaces may stand for one.
    delimiter: str = Format.DELIMITER
    more: str = ""  # What often follows, and is read only if an option names one of its variables.
    client: str = ""  # The variable that has the client, if that is not the connection's address.


_CLF = '[$time_local] "$request" $status $body_bytes_sent '
# The rest of nginx's usual format `main`.
_MAIN = '"$http_referer" "$http_user_agent" "$http_x_forwarded_for"'
_BALANCER = (
    "$time_iso8601 $elb $remote_addr:$port $target $request_time $target_time $response_time "
    '$status $target_status $received $bytes_sent "$request"'
)
# Those with the stronger evidence come first.
ROWS = (
    LineFormat(
        "vhost",
        "Common Log Format after a virtual host",
        f"$host $remote_addr $ident $remote_user {_CLF}",
        evidence=r"([\w.-]*[A-Za-z_][\w.-]*(:\d+)?|[\d.]+:\d+) "
        rf"[\w\[:][^ ]*((?<=,) [^ ]+)* [^ ]+ {USER_NAME} \[",
        more=_MAIN,
    ),
    LineFormat(
        "ingress-nginx",
        "ingress-nginx's log",
        f'$remote_addr - $remote_user {_CLF}"$referer" "$agent" $length $seconds '
        "[$proxy_upstream_name]",
    ),
    LineFormat(
        "clf",
        "Common Log Format",
        f"$remote_addr $ident $user {_CLF}",
        prefix=_ANY_WORDS,
        more=_MAIN,
    ),
    LineFormat("clf", "Common Log Format", f"$start{_CLF}", more=_MAIN),
    LineFormat(
        "s3",
        "Amazon S3's access log",
        '$owner $host [$time_local] $remote_addr $requester $number $operation $key "$request" '
        "$status $error $bytes_sent $object_size ",
    ),
    LineFormat("alb", "AWS Application Load Balancer's log", f"$type {_BALANCER}", is_origin=True),
    LineFormat("elb", "AWS Classic Load Balancer's log", _BALANCER, is_origin=True),
    LineFormat(
        "haproxy",
        "HAProxy's HTTP log",
        "$remote_addr:$port [$time_local] $frontend $server $timers $status $bytes_sent $words "
        '"$request"',
        is_origin=True,
    ),
    LineFormat(
        "squid",
        "Squid's native log",
        "$msec $elapsed $remote_addr $result/$status $bytes_sent $request_method $request_uri ",
        evidence=r"\d{9,10}\.\d+ +-?\d+ +[^ ]+ +[A-Z_]+/",
        is_padded=True,
    ),
    LineFormat(
        "bunny",
        "Bunny CDN's log",
        "$cache|$status|$msec|$bytes_sent|$zone|$remote_addr|$http_referer|$request_uri|",
        evidence=r"[A-Z-]+\|\d{3}\|\d{13}\|",
        delimiter="|",
        is_origin=True,
    ),
)


class AccessLog(Format):
    """A named format of access log. With `name=None`, the one that `log_format` describes."""

    HAS_VARIABLES = True

    def __init__(self, name: str | None) -> None:
        self.NAME = name or "--log-format"
        self._rows = [row for row in ROWS if row.name == name]
        self.DELIMITER = self._rows[0].delimiter if self._rows else Format.DELIMITER

    def _readings(self, sample: FileHead, as_told: bool) -> list[tuple[LineFormat, Patterns, bool]]:
        """The ways to read this format, with and without a syslog prefix, and whether each fits."""
        options = sample.options
        readings = []
        columns = {key.removesuffix("_column"): name for key, name in options.columns.items()}
        chosen = {role: None if is_none(name) else name for role, name in columns.items()}
        named = {name.lstrip("$") for name in chosen.values() if name and as_told}
        rows = self._rows or [LineFormat("", "the given log format", options.log_format or "")]
        if self.NAME == "clf":
            rows = _with_forwarded_first(sample) + rows
        with_all = [row for row in rows if named <= set(variables_of(row.layout + row.more))]
        for row in with_all or rows:
            if named & set(variables_of(row.more)):
                row = row._replace(layout=row.layout + row.more, more="")
            roles: dict[str, str | None] = {"client": row.client} if row.client else {}
            wanted, sound, strftime = patterns_of(row.layout, roles | chosen if as_told else roles)
            if row.is_padded:
                wanted, sound = (re.sub(r"(?<!\^)\\ ", " ++", text) for text in (wanted, sound))
            for prefix, where in (f"(?:{_SYSLOG})", " behind syslog"), ("", ""):
                start = prefix + row.prefix
                fits = matches_most(f"{prefix}(?={row.evidence}){row.prefix}{sound}", sample)
                patterns = Patterns(start + wanted, start + sound, strftime)
                readings.append((row._replace(note=row.note + where), patterns, fits))
        return readings

    def recognizes(self, sample: FileHead) -> bool:
        return any(fits for _, _, fits in self._readings(sample, as_told=False))

    def read(self, source: InputFile, sample: FileHead, into: Collector) -> None:
        readings = self._readings(sample, as_told=True)
        row, patterns, fits = next((one for one in readings if one[2]), readings[1])
        if not (fits or self._rows) and sample.records:
            raise InputError(
                f"its lines do not follow --log-format, such as {sample.records[0][:200]!r}"
            )
        if not fits and row.layout.endswith(_MAIN) and sample.records:
            raise InputError(
                f"its lines do not end as nginx's format main does, with {_MAIN}, such as "
                f"{sample.records[0][:200]!r}; give --log-format"
            )
        into.notes += [row.note, *_forwarding_notes(row, sample)]
        into.is_origin = row.is_origin
        tally = SkippedLines(row.note, into)

        def add(columns: Columns) -> None:
            times = None
            if "time" in columns and patterns.strftime:
                times = each_time(columns["time"], partial(_parse_as, patterns.strftime))
            elif "time" in columns:
                times = lenient_times(columns["time"], ".", into.calendar)
            add_requests(columns, times, into, tally)

        for batch in batches_of(source, sample):
            add_lines(batch, patterns.wanted, re.compile(patterns.sound), tally, add)
        tally.finish()


def _with_forwarded_first(sample: FileHead) -> list[LineFormat]:
    """A row for the Common Log Format after a forwarded field, if the lines may be that.

    Of two addresses, either may be the forwarded one. Only that one is ever a list.
    """
    starts = filter(None, map(_TWO_FIELDS.match, sample.records))
    pairs = [found.groups() for found in starts if all(map(is_address, found.groups()))]
    if not pairs or any("," in second for _, second in pairs):
        return []
    row = LineFormat("clf", "Common Log Format", f"${_FORWARDED} $remote_addr $ident $user {_CLF}")
    if any("," in first for first, _ in pairs):
        return [row._replace(note=f"{row.note} after a forwarded list", client=_FORWARDED)]
    return [row]


def _forwarding_notes(row: LineFormat, sample: FileHead) -> list[str]:
    """A note if the lines have forwarded addresses that are not taken for the clients."""
    if sample.options.client_column is not None or row.client:
        return []
    layout = row.layout + row.more
    variables = variables_of(layout)
    id_column = sample.options.id_column
    chosen = {} if id_column is None else {"id": id_column}
    for name in filter(is_forwarded, variables if "remote_addr" in variables else ()):
        wanted = patterns_of(layout, chosen | {"client": name}).wanted
        line = re.compile(f"(?:{_SYSLOG})?{row.prefix}{wanted}")
        if any(
            is_address(found["client"]) for found in filter(None, map(line.match, sample.records))
        ):
            return [passed_over(name)]
    return []


def _parse_as(strftime: str, text: str) -> float | None:
    try:
        moment = datetime.strptime(text, strftime)
    except (ValueError, re.error):
        return None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
