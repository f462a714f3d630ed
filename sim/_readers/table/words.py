"""The column names that are known. They are compared in lower case, without punctuation."""

import re
from collections.abc import Collection, Sequence

from codec import InputError, parse_size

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
