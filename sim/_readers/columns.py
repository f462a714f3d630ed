"""Which column or field is the id, the time, the count, the size or the client."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from codec import InputError, parse_size

from .clients import is_address, passed_over
from .content import ReadOptions, is_none
from .numbers import is_date, is_number
from .times import is_clock, is_day, is_moment, is_serial_day, is_time_of_day

# --------------------------------------------------------------------------------------------------
# The column names that are known. They are compared in lower case, without punctuation.

# An earlier group wins over a later one.
WEAK_IDS = "id ids"
IDS = (
    "movieid itemid objid objectid fileid contentid videoid",
    "file filename key lbn url uri path item object obj movie video page content",
    "name title",
    "requesturi requesturl requestpath urlpath urloriginal clientrequesturi csuristem csuri",
    "pagepath pagetitle pageurl landingpage article resource asset cachekey objectkey",
    WEAK_IDS,
)
DATES = "date day"
TIMES = (
    "timestamp time ts datetime",
    "timelocal timeiso8601 eventtime edgestarttimestamp startutc",
    "date",
)
WHOLE_COUNTS = "count counts requests hits views ratings plays downloads accesses n"
COUNTS = (WHOLE_COUNTS, "popularity probability prob p weight frequency freq share percent")
# A log can have these too, so they make a table of counts only where one is asked for.
OTHER_COUNTS = (
    "pageviews screenpageviews countviews totalviews viewcount hitcount requestcount numrequests "
    "totalrequests downloadcount playcount visits clicks"
)
OBJECT_SIZES = "size sizebytes filesize objsize objectsize contentlength"
# In a table of counts these may be totals over all requests.
SENT_SIZES = (
    "bytes bodybytessent bytessent responsesize responsebytes scbytes edgeresponsebytes "
    "downstreamcontentsize sentbytes responsebodysize responsebodybytes"
)
# These are the whole file's even where a range of it was sent.
WHOLE_SIZES = "filesize objsize objectsize contentrange senthttpcontentrange downstreamcontentrange"
STATUSES = (
    "status statuscode responsecode responsestatus scstatus edgeresponsestatus downstreamstatus "
    "httpstatus httpstatuscode"
)
METHODS = "method requestmethod httpmethod csmethod clientrequestmethod"
# The address of the connection, and one that a proxy passed on. An earlier one wins.
PEERS = (
    "clientip clienthost clientaddress cip csip remoteaddr remoteip remotehost sourceip ip "
    "ipaddress clientaddr remoteaddress downstreamremoteaddress"
)
FORWARDED = "xforwardedfor forwardedfor xff forwarded xrealip cfconnectingip trueclientip"
CLIENTS = f"client clientid {PEERS} userid user deviceid device {FORWARDED} httpxforwardedfor"
HOSTS = "httphost vhost virtualhost requesthost clientrequesthost cshost servername"
KNOWN = frozenset(" ".join((*IDS, *TIMES, *COUNTS, OTHER_COUNTS)).split())
TOTAL = re.compile(r"\W*((grand |sub)?totals?|sum|all|overall|gesamt|summe|totale|totaal)\W*", re.I)

_UNIT = re.compile(r"(.+?)(?:in)?([kmg]i?b)")
_MEASURES = re.compile(
    r"size|bytes?|[kmg]i?b|length|status|code|time|timestamp|ts|date|day|hour|month|year|latency"
    r"|duration|ms|seconds|elapsed|user|userid|client|port"
)
_INDEXES = {"index", "idx", "rank", "row", "line", "seq", "no", "nr", "unnamed0", ""}


def word(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def is_measure(name: str) -> bool:
    """Whether a column's name is of a size, status, time or user, and so of no id or count."""
    parts = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold())
    listed = word(name) in f"{OBJECT_SIZES} {SENT_SIZES} {STATUSES} {' '.join(TIMES)}".split()
    return listed or any(map(_MEASURES.fullmatch, parts))


def is_forwarded(name: str) -> bool:
    """Whether a name is of a forwarded address, as `http_x_forwarded_for` is."""
    return word(name).endswith(tuple(FORWARDED.split()))


def is_of_date(name: str) -> bool:
    return word(name) in DATES.split()


def is_of_time(name: str) -> bool:
    return bool(re.search("time|stamp|epoch|date|^ts|^msec", word(name)))


def is_duration(name: str) -> bool:
    return bool(re.search("duration|elapsed|taken|length|latency|runtime|watch", word(name)))


def is_index(name: str) -> bool:
    return word(name) in _INDEXES


def without_unit(name: str) -> tuple[str, int]:
    """A name such as "Size (MB)" as its word, and the bytes in its unit."""
    parts = _UNIT.fullmatch(word(name))
    return (parts[1], parse_size(f"1{parts[2]}")) if parts else (word(name), 1)


def find(
    words: Sequence[str],
    names: Sequence[str],
    groups: Sequence[str],
    taken: Collection[int | None],
    flag: str,
) -> int | None:
    """The one column whose word is in the first group that has any."""
    for group in groups:
        matches = [i for i, found in enumerate(words) if found in group.split() and i not in taken]
        if len(matches) > 1:
            choices = " or ".join(repr(names[i]) for i in matches)
            raise InputError(f"the column could be {choices}; choose with {flag}")
        if matches:
            return matches[0]
    return None


def named(name: str, header: Sequence[str], width: int, flag: str) -> int:
    """The column that an option names."""
    matches = [i for i, field in enumerate(header) if word(field) == word(name)]
    if len(matches) == 1:
        return matches[0]
    if name.isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    known = f"{list(header)!r}, or " if header else ""
    raise InputError(f"{flag} {name!r} is not one column; choose from {known}1 to {width}")


# --------------------------------------------------------------------------------------------------
# What a column's first values show it to be, where no header tells.

_STATUSES = set(map(str, (200, 204, 206, 301, 302, 304, 400, 401, 403, 404, 500, 502, 503)))
_METHODS = {"GET", "HEAD", "POST", "PUT", "DELETE"}


def given(values: list[str]) -> list[str]:
    """The values without the blanks, and without the label of a total row."""
    return [value for value in values if value and not TOTAL.fullmatch(value)]


def mostly(flags: list[bool]) -> bool:
    return sum(flags) >= 0.9 * len(flags) > 0


def are_numbers(values: list[str]) -> bool:
    return 2 * sum(is_number(value) and not is_date(value) for value in values) >= len(values)


def are_moments(values: list[str]) -> bool:
    return mostly([is_moment(value) for value in values])


def are_fractions(values: list[str]) -> bool:
    """Whether the values are numbers with a decimal mark, but for a few that are 0 or 1."""
    marked = [bool(re.fullmatch(r"\d*[.,]\d+(e-?\d+)?%?|\d+(e-\d+|%)", v, re.I)) for v in values]
    return any(marked) and all(m or v in ("0", "1") for m, v in zip(marked, values, strict=True))


def are_statuses(values: list[str]) -> bool:
    return set(values) <= _STATUSES and values.count("200") > max(1, len(values) / 2 - 1)


def _integers(values: list[str]) -> list[int]:
    whole = all(value.isdecimal() and len(value) < 20 for value in values)
    return [int(value) for value in values] if whole else []


def are_running(values: list[str]) -> bool:
    numbers = _integers(values)
    return len(numbers) > 2 and all(b == a + 1 for a, b in pairwise(numbers))


def are_rising(values: list[str]) -> bool:
    numbers = _integers(values)
    return len(set(numbers)) > 1 and numbers == sorted(numbers)


def are_falling(values: list[str]) -> bool:
    return are_rising(values[::-1])


def repeat(values: list[str]) -> bool:
    return len(set(values)) < len(values)


def look_like_requests(values: list[str]) -> bool:
    """Whether numbers repeat as the ids in a trace do.

    Counts repeat too, but then they are sorted, or the smallest are 0 and 1.
    """
    numbers = _integers(values)
    repeats = len(values) - len(set(values))
    return 4 * repeats >= len(numbers) > 0 and min(numbers) > 1 and not are_falling(values)


def follow_ids(values: list[str], ids: list[str]) -> bool:
    """Whether ids repeat and always with the same value, as with a size."""
    return (
        repeat(ids)
        and len(set(zip(ids, values, strict=True))) == len(set(ids))
        and set(values) != {"1"}
    )


def have_fields(lines: list[str]) -> bool:
    """Whether lines that would pass for ids have the numbers or methods of a record."""
    rows = [line.split() for line in lines]
    if not mostly([len(row) > 1 for row in rows]):
        return False
    if mostly([any(is_moment(f) or f.strip('"') in _METHODS for f in row) for row in rows]):
        return True
    words = {tuple(field for field in row if not is_number(field)) for row in rows}
    if len(words) == 1 and all(sum(map(is_number, row)) == 1 for row in rows):
        return False  # "Episode 1" and "Episode 2" differ in the number alone.
    for position in range(-3, 3):
        fields = [row[position] if -len(row) <= position < len(row) else "" for row in rows]
        if mostly([is_number(field) for field in fields]):
            return True
    return False


# --------------------------------------------------------------------------------------------------
# Which column or field is the id, and which the time, count, size or client.
#
# The options come first, and then the names.

# Gives the first values of a column.
Firsts = Callable[[int], list[str]]


def name_the_columns(options: ReadOptions) -> str:
    """The advice for a table whose columns cannot be told."""
    if options.needs_times:
        named = "--id-column and --time-column (and --client-column and --size-column)"
        return f"give {named}, or for a log --log-format"
    return (
        "give --id-column (and --time-column or --count-column), --delimiter none, "
        "or for a log --log-format"
    )


@dataclass
class Roles:
    """The column of each role, counted from 0. A table has a count, and a trace has none."""

    id: int | None = None
    time: int | None = None
    date: int | None = None  # If `time` is only a time of day.
    count: int | None = None
    size: int | None = None
    client: int | None = None
    peer: int | None = None  # The connection's address, for rows with a blank client.
    host: int | None = None

    @property
    def taken(self) -> set[int]:
        return {column for column in vars(self).values() if column is not None}


def roles_by_name(
    names: Sequence[str], width: int, options: ReadOptions, want_trace: bool
) -> Roles:
    """The roles that the options give, or else the names of the columns."""

    def given(name: str | None, flag: str) -> int | None:
        return None if name is None or is_none(name) else named(name, names, width, flag)

    def known(groups: Sequence[str], flag: str) -> int | None:
        return find(plain, names, groups, roles.taken, flag)

    plain = [word(name) for name in names]
    time = options.time_column
    roles = Roles(given(options.id_column, "--id-column"))
    if time is not None and "," in time and time not in names:
        date, _, time = time.partition(",")
        roles.date = given(date, "--time-column")
    roles.time = given(time, "--time-column")
    roles.count = given(options.count_column, "--count-column")
    roles.size = given(options.size_column, "--size-column")
    roles.client = given(options.client_column, "--client-column")
    roles.host = given(options.host_column, "--host-column")
    if roles.id is None:
        roles.id = 0 if width == 1 else known(IDS, "--id-column")
    if options.count_column is None:
        roles.count = known(COUNTS, "--count-column")
    if options.time_column is None and roles.count is None:
        roles.time = known(TIMES, "--time-column")
    by_day = roles.time is None or plain[roles.time : roles.time + 1] == ["date"]
    if options.count_column is None and roles.count is None and by_day and not want_trace:
        roles.count = known([OTHER_COUNTS], "--count-column")
    if options.size_column is None:
        bare = [without_unit(name)[0] for name in names]
        groups = OBJECT_SIZES.split()
        if roles.count is None:
            groups += SENT_SIZES.split()
        roles.size = next((bare.index(group) for group in groups if group in bare), None)
    return roles


def with_date(roles: Roles, names: Sequence[str], firsts: Firsts, options: ReadOptions) -> Roles:
    """`roles` with the time completed by the columns' content. `names` has one for each column.

    A time of day needs the column with its date, and a date the column with its time of day.
    """
    if roles.date is not None or roles.count is not None or is_none(options.time_column):
        return roles

    def has(column: int, is_such: Callable[[str], bool]) -> bool:
        return mostly([is_such(text) for text in given(firsts(column))])

    free = [at for at in range(len(names)) if at not in roles.taken]
    days = [at for at in free if has(at, is_day)]
    clocks = [at for at in free if has(at, is_time_of_day) and not is_duration(names[at])]
    if roles.time is None:
        if len(days) == len(clocks) == 1:
            return replace(roles, date=days[0], time=clocks[0])
        moments = [at for at in free if options.needs_times and has(at, is_moment)]
        written = [at for at in moments if has(at, lambda text: ":" in text)]
        # A large number may as well be an id or a size, so it needs a name that speaks of time.
        likely = written or [at for at in moments if is_of_time(names[at])]
        return replace(roles, time=likely[0]) if len(likely) == 1 else roles
    is_named_date = is_of_date(names[roles.time])
    has_days = has(roles.time, is_day) or (is_named_date and has(roles.time, is_serial_day))
    # Dates alone give an order, so only a replay must ask which of several clocks is meant.
    if has_days and (len(clocks) == 1 or (clocks and options.needs_times)):
        return replace(roles, date=roles.time, time=_only(clocks, names, "time of day"))
    named = [at for at in free if is_of_date(names[at])]
    if named and has(roles.time, is_clock):
        return replace(roles, date=named[0])
    if days and has(roles.time, is_time_of_day):
        return replace(roles, date=_only(days, names, "date"))
    return roles


def _only(columns: list[int], names: Sequence[str], what: str) -> int:
    if len(columns) > 1:
        choices = " or ".join(repr(names[at] or at + 1) for at in columns)
        raise InputError(f"the {what} could be {choices}; give --time-column DATE,TIME")
    return columns[0]


def forwarding_notes(
    roles: Roles, names: Sequence[str], firsts: Firsts, options: ReadOptions
) -> list[str]:
    """A note if a column of forwarded addresses was passed over for the client."""
    if options.client_column is not None or roles.count is not None:
        return []
    if roles.client is not None and roles.client < len(names) and is_forwarded(names[roles.client]):
        return []
    for at, name in enumerate(names):
        if is_forwarded(name) and any(map(is_address, firsts(at))):
            return [passed_over(name)]
    return []


def with_client_and_host(roles: Roles, names: Sequence[str], options: ReadOptions) -> Roles:
    """`roles` with the client and the host added, from columns that no other role has taken."""
    free = {word(name): at for at, name in enumerate(names) if at not in roles.taken}

    def first_of(known: str) -> int | None:
        return next((free[word] for word in known.split() if word in free), None)

    if options.client_column is None and roles.count is None and roles.client is None:
        roles = replace(roles, client=first_of(CLIENTS))
    if roles.client is not None:
        free = {word: at for word, at in free.items() if at != roles.client}
        roles = replace(roles, peer=first_of(f"{PEERS} client"))
    if options.host_column is None:  # With no other column for it, "host" may well be the client.
        hosts = HOSTS if roles.client is None else f"{HOSTS} host"
        roles = replace(roles, host=first_of(hosts))
    return roles
