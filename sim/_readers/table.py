"""The layout of delimited text: its delimiter, its header, and the roles of its columns."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat, takewhile
from typing import NamedTuple

from codec import InputError

from .._report.text import counted
from . import columns
from .columns import (
    KNOWN,
    Roles,
    name_the_columns,
    roles_by_name,
    with_client_and_host,
    with_date,
    word,
)
from .content import NOT_GIVEN, ReadOptions, no_order
from .numbers import is_number

# --------------------------------------------------------------------------------------------------
# Working out a text table's delimiter, titles and header from its first lines.

SPACE = " "
NONE = "\x1f"
FENCE = "```"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE, "none": NONE}
_MOST_TITLE_ROWS = 10
_FIELDS_BEYOND_A_TITLE = 3  # A title may have one comma, as may each row's decimal number.
_MOST_ROWS_SHOWN = 3
_MOST_COLUMNS_SHOWN = 10
_QUOTED = re.compile('"[^"]*"')  # No delimiter counts in here, wherever the quotes begin.
_BRACKETED = re.compile(r"\([^()\t|]*\)")  # A user agent has semicolons in these.
# One with no single colon, such as 12::34, is as likely two fields.
_IPV6 = re.compile(r"(?<![\w:])(?:[\da-f]{1,4}:){2,6}:[\da-f:]*|\bfe80::|(?<![\w:])::1\b", re.I)
_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity)|n/?a|null|none|[-?]|#[a-z/0]+[!?]|#n/a", re.IGNORECASE
)

Row = list[str]


@dataclass(frozen=True)
class Shape:
    delimiter: str
    width: int
    header: Row  # Empty if there is none.
    body: list[Row]  # The first rows of the usual width.
    first_line: int  # Of the header, or else of the body.
    skipped_lines: int
    notes: tuple[str, ...]

    def column(self, position: int) -> list[str]:
        return [row[position] for row in self.body if position < len(row)]

    def label(self, position: int) -> str:
        named = position < len(self.header)
        return repr(self.header[position]) if named else f"column {position + 1}"

    def ambiguity(self, problem: str, remedy: str) -> InputError:
        """A refusal that shows the first rows, column by column."""
        columns = (
            f"{self.label(i)}: {', '.join(repr(v[:30]) for v in self.column(i)[:_MOST_ROWS_SHOWN])}"
            for i in range(min(self.width, _MOST_COLUMNS_SHOWN))
        )
        return InputError(f"line {self.first_line}: {problem} [{' | '.join(columns)}]; {remedy}")


def is_comment(line: str) -> bool:
    """Whether a line starts with # and then a space or nothing, or is a fence from Markdown.

    "#1" and "#tag" are ids.
    """
    return line.startswith(FENCE) or (line.startswith("#") and not line.lstrip("#")[:1].strip())


def _between_spaces(line: str) -> Row:
    """Split a line at white space. Quotes go if they enclose one field, as R writes them."""
    fields = line.split()
    if '"' not in line:
        return fields
    return [f[1:-1] if len(f) > 2 and f[0] == f[-1] == '"' else f for f in fields]


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == SPACE:
        return map(_between_spaces, lines)
    if len(delimiter) > 1:
        return map(str.split, lines, repeat(delimiter))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def trimmed(row: Row) -> Row:
    """A row without white space around its fields, or the empty cells that spreadsheets add."""
    fields = [field.strip() for field in row]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _sample(lines: list[str], delimiter: str) -> list[tuple[int, Row]]:
    """The non-blank rows, each with the number of lines above it."""
    rows = []
    remaining = iter(lines)
    above = 0
    for row in split_rows(remaining, delimiter):
        if fields := trimmed(row):
            rows.append((above, fields))
        above = len(lines) - remaining.__length_hint__()  # type: ignore[attr-defined]
    return rows


def _find_delimiter(lines: list[str], options: ReadOptions, want_trace: bool) -> str:
    if options.delimiter is not None:
        return _DELIMITER_NAMES.get(options.delimiter.lower(), options.delimiter) or NONE
    if hint := re.fullmatch(r"sep=(.)\n?", lines[0]):
        return hint[1]
    lines = [_QUOTED.sub(lambda text: re.sub("[\t;,|:]", "_", text[0]), line) for line in lines]
    lines = [_BRACKETED.sub(lambda text: text[0].replace(";", "_"), line) for line in lines]
    lines = [_IPV6.sub(lambda text: text[0].replace(":", "_"), line) for line in lines]
    best = None
    for delimiter in ("::", "\t", ";", ",", "|"):
        split = _split_by(lines, delimiter)
        if split is not None and (best is None or _is_better(split, best)):
            best = split
    if best is not None:
        return best.delimiter
    spaced = _split_by(lines, SPACE)
    return SPACE if spaced and _is_spaced_table(spaced.body, options, want_trace) else NONE


class _Split(NamedTuple):
    """The first lines under one delimiter. `titles` is how many come before the first it splits."""

    delimiter: str
    titles: int
    body: list[Row]
    is_regular: bool  # Whether every line after the titles has equally many fields.


def _split_by(lines: list[str], delimiter: str) -> _Split | None:
    """The lines under a delimiter, or None if it leaves too many of them whole."""
    sample = [one for one in _sample(lines, delimiter) if len(one[1]) > 1 or one[1][0][0] != "#"]
    titles = next((i for i, (_, row) in enumerate(sample) if len(row) > 1), len(sample))
    body = [row for _, row in sample[titles:]]
    if not body or titles > min(_MOST_TITLE_ROWS, len(body)):
        return None
    counts = [lines[above].count(delimiter) for above, _ in sample[titles:]]
    # A row whose later cells are blank is split all the same.
    whole = sum(len(row) == 1 for row in body) if delimiter == SPACE else counts.count(0)
    if whole > max(len(body) // 10, len(body) > 2):
        return None
    return _Split(delimiter, titles, body, len(set(counts)) == 1)


def _is_better(later: _Split, earlier: _Split) -> bool:
    """Whether a delimiter that is usually text, such as a comma, beats a rarer one all the same."""
    if not later.is_regular or later.titles > earlier.titles:
        return False
    if later.titles < earlier.titles:  # Only this one splits the header as it does the rows.
        return len(later.body[0]) >= min(len(earlier.body[0]), _FIELDS_BEYOND_A_TITLE)
    # Decimal commas give at most one field more than there are columns.
    width = max(map(len, earlier.body))
    return len(later.body[0]) > (width if earlier.delimiter == "::" else 2 * width)


def _is_spaced_table(rows: list[Row], options: ReadOptions, want_trace: bool) -> bool:
    """Whether rows are a table such as `17 4711 512`, and not titles that contain spaces."""
    body = rows[-max(1, len(rows) * 2 // 3) :]
    if options.id_column or sum(is_number(row[0]) for row in body) >= 0.9 * len(body):
        return True
    paired = sum(len(row) == 2 and is_number(row[1]) for row in body) >= 0.9 * len(body)
    return paired and not want_trace and len({row[0] for row in body}) > len(body) / 2


def _find_header(
    rows: list[Row], width: int, options: ReadOptions, delimiter: str
) -> tuple[int, bool]:
    """The position of the table's first row, and whether that row is a header."""
    named = options.columns.values()
    words = KNOWN | {word(name) for name in named if name and not name.isdecimal()}
    for position, row in enumerate(rows[: _MOST_TITLE_ROWS + 1 if width > 1 else 3]):
        if any(is_number(field) for field in row) and len(row) == width:
            break
        known = sum(word(field) in words for field in row)
        repeats = width == 1 and row in rows[position + 1 :]
        if is_comment(row[0]) and not (len(row) >= width > 1 or len(row[0].split()) == 2):
            known = 0
        wide_enough = len(row) >= max(width - 1, min(width, 2))
        plausible = position == 0 or width > 1 or is_number(rows[-1][0])
        if known and wide_enough and plausible and not repeats:
            return position, True
    start = 0
    while start < min(_MOST_TITLE_ROWS, len(rows) - 1) and _is_title(rows[start], width, delimiter):
        start += 1
    # Text above a column of numbers is a header, and more text above that is a title.
    body = rows[start + 2 :] or rows[start + 1 :]
    numeric = [i for i in range(width) if body and all(is_number(r[i]) for r in body if i < len(r))]
    texts = takewhile(
        lambda row: numeric and not any(_is_value(row[i]) for i in numeric if i < len(row)),
        rows[start : min(start + 2, len(rows) - 1)],
    )
    labels = len(list(texts))
    if width == 1 and len(body) < 8:  # Too few to tell a header from an id that is a word.
        labels = 0
    return (start + labels - 1, True) if labels else (start, False)


def _is_value(field: str) -> bool:
    """Whether a field is a number, or what programs write in place of one."""
    return is_number(field) or bool(_MISSING.fullmatch(field))


def _is_title(row: Row, width: int, delimiter: str) -> bool:
    if width > 1 and len(row) != width:
        # Between spaces, a last field of free text makes rows of data differ in width.
        has_data = is_number(row[-1]) or (delimiter == SPACE and sum(map(is_number, row)) > 2)
        return len(row) == 1 or not has_data or row[0].startswith("#")
    return row[0] == "#" or row[0].startswith("# ")


def _leading_comments(lines: list[str]) -> int:
    """How many lines to pass over at the top. The last comment stays, since it may be a header."""
    leading = list(takewhile(lambda line: is_comment(line) or not line.strip(), lines))
    comments = [number for number, line in enumerate(leading) if line.strip()]
    return comments[-1] if len(comments) > 1 and len(leading) < len(lines) else 0


def _outside_brackets(line: str, delimiter: str) -> Row:
    """A header's fields, if it explains its columns in brackets that hold the delimiter."""
    return trimmed(re.sub(r"\[[^]]*\]|\([^)]*\)", "", line).split(delimiter))


def with_row_numbers(header: Row, rows: list[Row]) -> Row:
    """`header` with an unnamed first column, if the rows are numbered as R numbers them."""
    numbered = all(
        len(row) == len(header) + 1 and row[0].strip('" ') == str(number)
        for number, row in enumerate(rows, 1)
    )
    return ["", *header] if header and rows and numbered else header


def find_shape(lines: list[str], options: ReadOptions, want_trace: bool) -> Shape:
    passed = _leading_comments(lines)
    comments = sum(map(is_comment, lines[:passed]))
    lines = ["\n"] * passed + lines[passed:]
    first = next((number for number, line in enumerate(lines) if line.strip()), 0)
    data = ["\n" if is_comment(line) else line for line in lines]
    lines = lines[: first + 1] + data[first + 1 :]
    try:
        delimiter = _find_delimiter(
            data if "".join(data).strip() else lines or ["\n"], options, want_trace
        )
        sample = _sample(lines, delimiter)
    except csv.Error as error:
        raise InputError(f"in its first {len(lines)} lines: {error}") from None
    if not sample:
        raise InputError("it is empty")
    width = Counter(len(row) for _, row in reversed(sample)).most_common(1)[0][0]
    above, top = sample[0]
    if len(top) > width and len(bare := _outside_brackets(lines[above], delimiter)) == width:
        sample[0] = above, bare
    start, has_header = _find_header([row for _, row in sample], width, options, delimiter)
    header = sample[start][1] if has_header else []
    line = sample[start][0] + 1
    if start + has_header == len(sample):
        raise InputError(f"line {line}: there is a header but no data")
    body = [row for _, row in sample[start + has_header :] if len(row) == width] or [sample[-1][1]]
    notes = [f"skipped {counted(comments, 'comment line')}"] if comments else []
    header = with_row_numbers(header, body)
    if 0 < len(header) < width:
        notes.append(f"the header is taken to name the first {len(header)} of {width} columns")
    notes += [f"skipped line {above + 1}, {' '.join(row)[:40]!r}" for above, row in sample[:start]]
    # What lies between the header and the first row is read with the rows, and counted there.
    skipped = line if has_header else line - 1
    return Shape(delimiter, max(width, len(header)), header, body, line, skipped, tuple(notes))


# --------------------------------------------------------------------------------------------------
# The roles of a text table's columns, where its shape must settle what no name does.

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
    numeric = [at for at in range(shape.width) if columns.are_numbers(shape.column(at))]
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
    if shape.header and columns.word(name := shape.header[0]) not in " ".join(columns.IDS).split():
        no_id = columns.word(name) in columns.KNOWN or columns.is_measure(name)
        if no_id:
            raise InputError(
                f"line {shape.first_line}: it has a column {name!r} but none that names the files"
            )
    if options.delimiter or options.format or shape.header:
        return
    lines = shape.column(0)
    if columns.are_fractions(lines):
        raise shape.ambiguity(
            "its lines could be weights or ids", "give --format weights or --format list"
        )
    if columns.have_fields(lines):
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
        if not (_is_measure(shape, other) or columns.are_moments(shape.column(other))):
            roles.id = other


def _is_measure(shape: Shape, column: int) -> bool:
    return any(map(columns.is_measure, shape.header[column : column + 1]))


def _take_role(shape: Shape, roles: Roles, column: int, want_trace: bool) -> bool:
    """Give a column with no known name the role that its values leave, if they leave only one."""
    own = shape.column(column)
    other = shape.column(1 - column)
    if columns.are_moments(other) and not columns.are_moments(own) and roles.id is None:
        return False
    if columns.are_moments(own):
        # Large numbers may be ids or counts too, but those neither rise nor have ids that repeat.
        is_time = not columns.are_numbers(own) or columns.are_rising(own) or columns.repeat(other)
        if not is_time and not want_trace:
            raise shape.ambiguity(
                f"{shape.label(column)} could be times or counts",
                "give --time-column or --count-column",
            )
        if is_time and roles.id is None:
            roles.time = column
        return True
    index = any(map(columns.is_index, shape.header[column : column + 1]))
    if not columns.are_numbers(own) or _is_measure(shape, column) or index:
        return False
    if columns.are_running(own) and columns.repeat(other) and not columns.are_numbers(other):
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
    if columns.are_statuses(own):
        return "statuses"
    if columns.follow_ids(own, other):
        return "sizes"
    if columns.are_rising(own) and columns.repeat(other):
        return "times"
    if columns.are_running(own) and (column == 0 or len(own) >= 10):
        return "a running index"
    if known_id or not columns.are_numbers(other):
        return None
    if columns.are_rising(other):
        return "ids" if columns.repeat(other) or columns.look_like_requests(own) else None
    swapped = columns.are_falling(other) and not columns.are_falling(own)
    return "ids" if swapped or columns.look_like_requests(own) else None


def _check(shape: Shape, roles: Roles, options: ReadOptions, want_trace: bool) -> None:
    assert roles.id is not None
    line = shape.first_line
    ids = shape.column(roles.id)
    if len(shape.header) > len(shape.body[0]) and not ids:
        raise InputError(
            f"line {line}: the header has {len(shape.header)} fields and the rows "
            f"{len(shape.body[0])}; correct the header, or give --id-column as a number"
        )
    weakly_named = shape.header and columns.word(shape.header[roles.id]) in columns.WEAK_IDS.split()
    is_trace = roles.count is None and shape.width > 1
    if weakly_named and is_trace and not options.id_column and columns.are_running(ids):
        raise shape.ambiguity(
            f"{shape.label(roles.id)} only numbers the rows", name_the_columns(options)
        )
    unexplained = is_trace and roles.time is None and not options.count_column
    if shape.header and unexplained and not columns.repeat(ids) and not want_trace:
        raise shape.ambiguity("cannot tell which column has the counts", _NAME_THE_COUNT)
    if want_trace and roles.count is not None:
        raise InputError(
            f"line {line}: {no_order(options)}, or --count-column none to take each row as one "
            "request"
        )
    if roles.id in (roles.time, roles.count, roles.date):
        raise InputError(f"column {roles.id + 1} cannot be both the id and the time or count")
