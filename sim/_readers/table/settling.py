"""The roles of a text table's columns, where its shape must settle what no name does."""

from typing import NamedTuple

from codec import InputError

from ..content import NOT_GIVEN, ReadOptions, no_order
from . import values, words
from .roles import Roles, name_the_columns, roles_by_name, with_client_and_host, with_date
from .shape import Shape

_NAME_THE_COUNT = "give --count-column, or --count-column none to count rows"


class Preset(NamedTuple):
    """The columns of a well-known format that has no header."""

    note: str
    id: int
    time: int
    size: int | None = None
    client: int | None = None


def find_roles(
    shape: Shape, options: ReadOptions, want_trace: bool, preset: Preset | None
) -> Roles:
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
    no_others = ReadOptions(count_column=NOT_GIVEN, time_column=NOT_GIVEN)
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


def _check_lone_column(shape: Shape, options: ReadOptions) -> None:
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


def _settle_pair(shape: Shape, roles: Roles, options: ReadOptions, want_trace: bool) -> None:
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


def _check(shape: Shape, roles: Roles, options: ReadOptions, want_trace: bool) -> None:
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
