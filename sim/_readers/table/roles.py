"""Which column is the id, and which the time, count or size.

The options come first, then the names in the header, then a shape that has only one reading.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from codec import InputError

from ..clients import is_address, passed_over
from ..clocks import is_clock, is_time_of_day
from ..content import NOT_GIVEN, Options, is_none, no_order
from ..times import is_day, is_moment
from . import values, words
from .shape import Shape

_NAME_THE_COUNT = "give --count-column, or --count-column none to count rows"


# Gives the first values of a column.
Firsts = Callable[[int], list[str]]


def name_the_columns(options: Options) -> str:
    """The advice for a table whose columns cannot be told."""
    if options.needs_times:
        named = "--id-column and --time-column (and --client-column and --size-column)"
        return f"give {named}, or for a log --log-format"
    return (
        "give --id-column (and --time-column or --count-column), --delimiter none, "
        "or for a log --log-format"
    )


class Preset(NamedTuple):
    """The columns of a well-known format that has no header."""

    note: str
    id: int
    time: int
    size: int | None = None
    client: int | None = None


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


def roles_by_name(names: Sequence[str], width: int, options: Options, want_trace: bool) -> Roles:
    """The roles that the options give, or else the names of the columns."""

    def given(name: str | None, flag: str) -> int | None:
        return None if name is None or is_none(name) else words.named(name, names, width, flag)

    def known(groups: Sequence[str], flag: str) -> int | None:
        return words.find(plain, names, groups, roles.taken, flag)

    plain = [words.word(name) for name in names]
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
        roles.id = 0 if width == 1 else known(words.IDS, "--id-column")
    if options.count_column is None:
        roles.count = known(words.COUNTS, "--count-column")
    if options.time_column is None and roles.count is None:
        roles.time = known(words.TIMES, "--time-column")
    by_day = roles.time is None or plain[roles.time : roles.time + 1] == ["date"]
    if options.count_column is None and roles.count is None and by_day and not want_trace:
        roles.count = known([words.OTHER_COUNTS], "--count-column")
    if options.size_column is None:
        bare = [words.without_unit(name)[0] for name in names]
        groups = words.OBJECT_SIZES.split()
        if roles.count is None:
            groups += words.SENT_SIZES.split()
        roles.size = next((bare.index(group) for group in groups if group in bare), None)
    return roles


def with_date(roles: Roles, names: Sequence[str], firsts: Firsts, options: Options) -> Roles:
    """`roles` with the time completed by the columns' content. `names` has one for each column.

    A time of day needs the column with its date, and a date the column with its time of day.
    """
    if roles.date is not None or roles.count is not None or is_none(options.time_column):
        return roles

    def has(column: int, is_such: Callable[[str], bool]) -> bool:
        return values.mostly([is_such(text) for text in firsts(column) if text])

    free = [at for at in range(len(names)) if at not in roles.taken]
    days = [at for at in free if has(at, is_day)]
    clocks = [at for at in free if has(at, is_time_of_day) and not words.is_duration(names[at])]
    if roles.time is None:
        if len(days) == len(clocks) == 1:
            return replace(roles, date=days[0], time=clocks[0])
        moments = [at for at in free if options.needs_times and has(at, is_moment)]
        written = [at for at in moments if has(at, lambda text: ":" in text)]
        # A large number may as well be an id or a size, so it needs a name that speaks of time.
        likely = written or [at for at in moments if words.is_of_time(names[at])]
        return replace(roles, time=likely[0]) if len(likely) == 1 else roles
    # Dates alone give an order, so only a replay must ask which of several clocks is meant.
    if has(roles.time, is_day) and (len(clocks) == 1 or (clocks and options.needs_times)):
        return replace(roles, date=roles.time, time=_only(clocks, names, "time of day"))
    named = [at for at in free if words.word(names[at]) in words.DATES.split()]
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
    roles: Roles, names: Sequence[str], firsts: Firsts, options: Options
) -> list[str]:
    """A note if a column of forwarded addresses was passed over for the client."""
    if options.client_column is not None or roles.count is not None:
        return []
    if (
        roles.client is not None
        and roles.client < len(names)
        and words.is_forwarded(names[roles.client])
    ):
        return []
    for at, name in enumerate(names):
        if words.is_forwarded(name) and any(map(is_address, firsts(at))):
            return [passed_over(name)]
    return []


def with_client_and_host(roles: Roles, names: Sequence[str], options: Options) -> Roles:
    """`roles` with the client and the host added, from columns that no other role has taken."""
    free = {words.word(name): at for at, name in enumerate(names) if at not in roles.taken}

    def first_of(known: str) -> int | None:
        return next((free[word] for word in known.split() if word in free), None)

    if options.client_column is None and roles.count is None and roles.client is None:
        roles = replace(roles, client=first_of(words.CLIENTS))
    if roles.client is not None:
        free = {word: at for word, at in free.items() if at != roles.client}
        roles = replace(roles, peer=first_of(f"{words.PEERS} client"))
    if options.host_column is None:  # With no other column for it, "host" may well be the client.
        hosts = words.HOSTS if roles.client is None else f"{words.HOSTS} host"
        roles = replace(roles, host=first_of(hosts))
    return roles


def find_roles(shape: Shape, options: Options, want_trace: bool, preset: Preset | None) -> Roles:
    if options.is_catalog:
        return _catalog_roles(shape)
    try:
        roles = roles_by_name(shape.header, shape.width, options, want_trace)
    except InputError as error:
        raise InputError(f"line {shape.first_line}: {error}") from None
    if preset is not None:
        roles.id = preset.id if roles.id is None else roles.id
        roles.time = preset.time if options.time_column is None else roles.time
        roles.size = preset.size if options.size_column is None else roles.size
        roles.client = preset.client if options.client_column is None else roles.client
    if shape.width == 1:
        _check_lone_column(shape, options)
    elif shape.width == 2:
        _settle_pair(shape, roles, options, want_trace)
    if roles.id is None:
        raise shape.ambiguity(
            f"cannot tell which of the {shape.width} columns names the file",
            name_the_columns(options),
        )
    names = shape.header + [""] * (shape.width - len(shape.header))
    roles = with_date(roles, names, shape.column, options)
    _check(shape, roles, options, want_trace)
    return with_client_and_host(roles, shape.header, options)


def _catalog_roles(shape: Shape) -> Roles:
    """The columns of a catalog's names and sizes.

    They are told by the header, or else from two columns of which only one has numbers.
    """
    no_others = Options(count_column=NOT_GIVEN, time_column=NOT_GIVEN)
    roles = roles_by_name(shape.header, shape.width, no_others, want_trace=False)
    numeric = [at for at in range(shape.width) if values.are_numbers(shape.column(at))]
    if shape.width == 2 and roles.size is None and not shape.header and len(numeric) == 1:
        roles.size = numeric[0]
    if shape.width == 2 and roles.size is not None:
        roles.id = 1 - roles.size
    if roles.id is None or roles.size is None:
        problem = "cannot tell the names and the sizes of a catalog"
        raise shape.ambiguity(problem, "head its columns name and size")
    return roles


def _check_lone_column(shape: Shape, options: Options) -> None:
    if options.needs_times:
        remedy = "give --delimiter and the columns, or for a log --log-format"
        raise shape.ambiguity("it seems to have one column, and a replay needs times too", remedy)
    if options.id_column:
        return
    if shape.header and words.word(name := shape.header[0]) not in " ".join(words.IDS).split():
        no_id = words.word(name) in words.KNOWN or words.is_measure(name)
        if no_id:
            raise InputError(
                f"line {shape.first_line}: it has a column {name!r} but none that names the files"
            )
    if options.delimiter or options.format or shape.header:
        return
    lines = shape.column(0)
    if values.are_fractions(lines):
        raise shape.ambiguity(
            "its lines could be weights or ids", "give --format weights or --format list"
        )
    if values.have_fields(lines):
        remedy = "give --delimiter space and --id-column, or --format list if each line is one id"
        raise shape.ambiguity("its lines have several fields, in no known format", remedy)


def _settle_pair(shape: Shape, roles: Roles, options: Options, want_trace: bool) -> None:
    """Fill in the roles of a table of two columns, where one's role leaves the other's."""
    unexplained = roles.count is None and roles.time is None
    if unexplained and options.count_column is None and options.time_column is None:
        for column in (1, 0):
            if column != roles.id and _take_role(shape, roles, column, want_trace):
                break
    if roles.id is None and len(roles.taken) == 1:
        other = 1 - roles.taken.pop()
        if not (_is_measure(shape, other) or values.are_moments(shape.column(other))):
            roles.id = other


def _is_measure(shape: Shape, column: int) -> bool:
    return any(map(words.is_measure, shape.header[column : column + 1]))


def _take_role(shape: Shape, roles: Roles, column: int, want_trace: bool) -> bool:
    """Give a column with no known name the role that its values leave, if they leave only one."""
    own = shape.column(column)
    other = shape.column(1 - column)
    if values.are_moments(other) and not values.are_moments(own) and roles.id is None:
        return False
    if values.are_moments(own):
        # Large numbers may be ids or counts too, but those neither rise nor have ids that repeat.
        is_time = not values.are_numbers(own) or values.are_rising(own) or values.repeat(other)
        if not is_time and not want_trace:
            raise shape.ambiguity(
                f"{shape.label(column)} could be times or counts",
                "give --time-column or --count-column",
            )
        if is_time and roles.id is None:
            roles.time = column
        return True
    index = any(map(words.is_index, shape.header[column : column + 1]))
    if not values.are_numbers(own) or _is_measure(shape, column) or index:
        return False
    if values.are_running(own) and values.repeat(other) and not values.are_numbers(other):
        roles.id = 1 - column
        return True
    if want_trace or (roles.id is None and _is_measure(shape, 1 - column)):
        return False
    if doubt := _doubt_of_counts(own, other, column, known_id=roles.id is not None):
        remedy = "give --id-column and --count-column, which may be none to count rows"
        raise shape.ambiguity(f"{shape.label(column)} could be counts or {doubt}", remedy)
    roles.count = column
    return True


def _doubt_of_counts(own: list[str], other: list[str], column: int, known_id: bool) -> str | None:
    if values.are_statuses(own):
        return "statuses"
    if values.follow_ids(own, other):
        return "sizes"
    if values.are_rising(own) and values.repeat(other):
        return "times"
    if values.are_running(own) and (column == 0 or len(own) >= 10):
        return "a running index"
    if known_id or not values.are_numbers(other):
        return None
    if values.are_rising(other):
        return "ids" if values.repeat(other) or values.look_like_requests(own) else None
    swapped = values.are_falling(other) and not values.are_falling(own)
    return "ids" if swapped or values.look_like_requests(own) else None


def _check(shape: Shape, roles: Roles, options: Options, want_trace: bool) -> None:
    assert roles.id is not None
    line = shape.first_line
    ids = shape.column(roles.id)
    if len(shape.header) > len(shape.body[0]) and not ids:
        raise InputError(
            f"line {line}: the header has {len(shape.header)} fields and the rows "
            f"{len(shape.body[0])}; mend the header, or give --id-column as a number"
        )
    weakly_named = shape.header and words.word(shape.header[roles.id]) in words.WEAK_IDS.split()
    is_trace = roles.count is None and shape.width > 1
    if weakly_named and is_trace and not options.id_column and values.are_running(ids):
        raise shape.ambiguity(
            f"{shape.label(roles.id)} only numbers the rows", name_the_columns(options)
        )
    unexplained = is_trace and roles.time is None and not options.count_column
    if shape.header and unexplained and not values.repeat(ids) and not want_trace:
        raise shape.ambiguity("cannot tell which column has the counts", _NAME_THE_COUNT)
    if want_trace and roles.count is not None:
        raise InputError(
            f"line {line}: {no_order(options)}, or --count-column none to take each row as one "
            "request"
        )
    if roles.id in (roles.time, roles.count, roles.date):
        raise InputError(f"column {roles.id + 1} cannot be both the id and the time or count")
