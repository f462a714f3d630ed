"""Which column or field is the id, and which the time, count, size or client.

The options come first, and then the names.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from codec import InputError

from ..clients import is_address, passed_over
from ..clocks import is_clock, is_time_of_day
from ..content import ReadOptions, is_none
from ..times import is_day, is_moment, is_serial_day
from . import values, words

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


def with_date(roles: Roles, names: Sequence[str], firsts: Firsts, options: ReadOptions) -> Roles:
    """`roles` with the time completed by the columns' content. `names` has one for each column.

    A time of day needs the column with its date, and a date the column with its time of day.
    """
    if roles.date is not None or roles.count is not None or is_none(options.time_column):
        return roles

    def has(column: int, is_such: Callable[[str], bool]) -> bool:
        return values.mostly([is_such(text) for text in values.given(firsts(column))])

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
    is_named_date = words.is_of_date(names[roles.time])
    has_days = has(roles.time, is_day) or (is_named_date and has(roles.time, is_serial_day))
    # Dates alone give an order, so only a replay must ask which of several clocks is meant.
    if has_days and (len(clocks) == 1 or (clocks and options.needs_times)):
        return replace(roles, date=roles.time, time=_only(clocks, names, "time of day"))
    named = [at for at in free if words.is_of_date(names[at])]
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


def with_client_and_host(roles: Roles, names: Sequence[str], options: ReadOptions) -> Roles:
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
