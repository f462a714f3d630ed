"""Working out a text table's delimiter, header and columns from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat, takewhile

from codec import InputError

from .content import Options
from .numbers import is_date, is_number

SPACE, NONE = " ", "\x1f"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE, "none": NONE}
_MOST_TITLE_ROWS = 10

# Header words, in lower case and without punctuation. An earlier group wins over a later one.
_ID_WORDS = (
    "movieid itemid objid objectid fileid contentid videoid",
    "file filename key lbn url uri path item object obj movie video page content",
    "name title",
    "id ids",
)
_TIME_WORDS = ("timestamp time ts datetime", "date")
_WHOLE_WORDS = "count counts requests hits views ratings plays downloads accesses n"
_COUNT_WORDS = (_WHOLE_WORDS, "popularity probability prob p weight frequency freq share percent")
_KNOWN_WORDS = frozenset(" ".join(_ID_WORDS + _TIME_WORDS + _COUNT_WORDS).split())
_TWITTER_OPERATIONS = frozenset(
    ["get", "gets", "set", "add", "replace", "cas", "append", "prepend", "delete", "incr", "decr"]
)

_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity)|n/?a|null|none|[-?]|#[a-z/0]+[!?]|#n/a", re.IGNORECASE
)

Row = list[str]


@dataclass(frozen=True)
class Layout:
    """Columns count from 0. A table has a count column, and a trace has none."""

    delimiter: str
    skipped_lines: int
    width: int
    id_column: int
    time_column: int | None
    count_column: int | None
    whole_counts: bool
    header: Row | None
    notes: tuple[str, ...]


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    if delimiter == SPACE:
        return map(str.split, lines)
    if len(delimiter) > 1:
        return map(str.split, lines, repeat(delimiter))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def trimmed(row: Row) -> Row:
    """Without white space around the fields, or the empty cells that spreadsheets add."""
    fields = [field.strip() for field in row]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _word(field: str) -> str:
    return re.sub(r"[\W_]+", "", field.casefold())


def _sample(lines: list[str], delimiter: str) -> list[tuple[int, Row]]:
    """The non-blank rows, each with the number of lines above it."""
    rows, remaining = [], iter(lines)
    above = 0
    for row in split_rows(remaining, delimiter):
        if fields := trimmed(row):
            rows.append((above, fields))
        above = len(lines) - remaining.__length_hint__()  # type: ignore[attr-defined]
    return rows


def _find_delimiter(lines: list[str], options: Options, want_trace: bool) -> str:
    if options.delimiter is not None:
        return _DELIMITER_NAMES.get(options.delimiter.lower(), options.delimiter) or NONE
    if hint := re.fullmatch(r"sep=(.)\n?", lines[0]):
        return hint[1]
    for delimiter in ("::", "\t", ";", ",", "|", SPACE):
        rows = [
            row for _, row in _sample(lines, delimiter) if not (len(row) == 1 and row[0][0] == "#")
        ]
        titles = next((i for i, row in enumerate(rows) if len(row) > 1), len(rows))
        body = rows[titles:]
        if not body or titles > min(_MOST_TITLE_ROWS, len(body)):
            continue
        if sum(len(row) == 1 for row in body) > max(len(body) // 10, len(body) > 2):
            continue
        if delimiter != SPACE or _is_spaced_table(body, options, want_trace):
            return delimiter
    return NONE


def _is_spaced_table(rows: list[Row], options: Options, want_trace: bool) -> bool:
    """Tells `17 4711 512` or `intro.mp4 3` from a list of titles that contain spaces."""
    body = rows[-max(1, len(rows) * 2 // 3) :]
    if options.id_column or sum(is_number(row[0]) for row in body) >= 0.9 * len(body):
        return True
    paired = sum(len(row) == 2 and is_number(row[1]) for row in body) >= 0.9 * len(body)
    return paired and not want_trace and len({row[0] for row in body}) > len(body) / 2


def _find_header(rows: list[Row], width: int, options: Options) -> tuple[int, bool]:
    """The position of the table's first row, and whether that row is a header."""
    named = (options.id_column, options.time_column, options.count_column)
    words = _KNOWN_WORDS | {_word(name) for name in named if name and not name.isdecimal()}
    for position, row in enumerate(rows[: _MOST_TITLE_ROWS + 1 if width > 1 else 3]):
        if any(is_number(field) for field in row) and len(row) == width:
            break
        known = sum(_word(field) in words for field in row)
        repeats = width == 1 and row in rows[position + 1 :]
        wide_enough = len(row) >= max(width - 1, min(width, 2))
        plausible = position == 0 or width > 1 or is_number(rows[-1][0])
        if known and wide_enough and plausible and not repeats:
            return position, True
    start = 0
    while start < min(_MOST_TITLE_ROWS, len(rows) - 1) and _is_title(rows[start], width):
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
    """A number, or what programs write in place of one. Either way, not a column's name."""
    return is_number(field) or bool(_MISSING.fullmatch(field))


def _is_title(row: Row, width: int) -> bool:
    if width > 1 and len(row) != width:
        return len(row) == 1 or not is_number(row[-1]) or row[0].startswith("#")
    return row[0].startswith("# ")


def _named_column(name: str, header: Row | None, width: int, flag: str) -> int:
    matches = [i for i, field in enumerate(header or []) if _word(field) == _word(name)]
    if len(matches) == 1:
        return matches[0]
    if name.isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    known = f"{header!r}, or " if header else ""
    raise InputError(f"{flag} {name!r} is not one column; choose from {known}1 to {width}")


def _by_header(
    header: Row | None, groups: tuple[str, ...], taken: Iterable[int | None], flag: str, line: int
) -> int | None:
    for group in groups:
        matches = [
            i for i, f in enumerate(header or []) if _word(f) in group.split() and i not in taken
        ]
        if header and len(matches) > 1:
            choices = " or ".join(repr(header[i]) for i in matches)
            raise InputError(f"line {line}: the column could be {choices}; choose with {flag}")
        if matches:
            return matches[0]
    return None


def _known_trace(rows: list[Row], width: int, delimiter: str) -> tuple[str, int, int] | None:
    """(name, id column, time column) of a well-known format that has no header."""
    if width == 4 and all(
        re.fullmatch(r"\d+ \d+ [0-5]([.,]\d)? \d{9,10}", " ".join(r)) for r in rows
    ):
        return "MovieLens ratings", 1, 3
    if width == 4 and delimiter == "::":
        return "MovieLens ratings", 1, 3
    if width == 7 and all(row[5].lower() in _TWITTER_OPERATIONS for row in rows):
        return "Twitter cache trace", 1, 0
    if (
        width == 4
        and delimiter == "\t"
        and all(re.fullmatch(r"\d+ \d+ [1-5] \d+", " ".join(r)) for r in rows)
    ):
        return "MovieLens ratings", 1, 3
    if width >= 3 and delimiter == SPACE and is_number(rows[0][0]) and is_number(rows[0][2]):
        return "time id size", 1, 0
    return None


def find_layout(lines: list[str], options: Options, want_trace: bool) -> Layout:
    delimiter = _find_delimiter(lines, options, want_trace) if lines else NONE
    sample = _sample(lines, delimiter)
    if not sample:
        raise InputError("it is empty")
    widths = Counter(len(row) for _, row in reversed(sample))
    width = widths.most_common(1)[0][0]
    start, has_header = _find_header([row for _, row in sample], width, options)
    header = sample[start][1] if has_header else None
    line = sample[start][0] + 1
    if start + has_header == len(sample):
        raise InputError(f"line {line}: there is a header but no data")
    body = [row for _, row in sample[start + has_header :] if len(row) == width]
    body = body or [sample[-1][1]]
    width = max(width, len(header or []))
    notes = [f"skipped line {above + 1}, {' '.join(row)[:40]!r}" for above, row in sample[:start]]
    if (
        header
        and width == 1
        and not options.id_column
        and _word(header[0]) in " ".join(_COUNT_WORDS).split()
    ):
        raise InputError(
            f"line {line}: it has a column {header[0]!r} but none that names the files"
        )

    flags = {
        "--id-column": options.id_column,
        "--time-column": options.time_column,
        "--count-column": options.count_column,
    }
    id_column, time_column, count_column = (
        None if name is None or name.lower() == "none" else _named_column(name, header, width, flag)
        for flag, name in flags.items()
    )
    if id_column is None:
        id_column = (
            0
            if width == 1
            else _by_header(header, _ID_WORDS, (time_column, count_column), "--id-column", line)
        )
    if options.count_column is None:
        count_column = _by_header(
            header, _COUNT_WORDS, (id_column, time_column), "--count-column", line
        )
    if options.time_column is None and count_column is None:
        time_column = _by_header(header, _TIME_WORDS, (id_column,), "--time-column", line)
    if not header and count_column is None and (known := _known_trace(body, width, delimiter)):
        notes.append(known[0])
        id_column = known[1] if id_column is None else id_column
        time_column = known[2] if options.time_column is None else time_column
    if width == 2:
        undecided = options.count_column is None and options.time_column is None
        if undecided and not want_trace and count_column is None and time_column is None:
            count_column = _count_by_type(body, header, id_column)
        other = count_column if count_column is not None else time_column
        if id_column is None and other is not None:
            id_column = 1 - other
    if id_column is None:
        raise InputError(
            f"line {line}: cannot tell which of the {width} columns in {sample[start][1][:8]!r} "
            "names the file; give --id-column (and --time-column or --count-column), "
            "or --delimiter none"
        )
    unexplained = count_column is None and time_column is None and not options.count_column
    distinct = len({row[id_column] for row in body if id_column < len(row)}) == len(body)
    if header and width > 1 and unexplained and distinct and not want_trace:
        raise InputError(
            f"line {line}: cannot tell which column of {header[:8]!r} has the counts; give "
            "--count-column, or --count-column none to count rows"
        )
    if want_trace and count_column is not None:
        raise InputError(
            f"line {line}: it is a table of counts, which has no order in time; use --popularity, "
            "or --count-column none to take each row as one request"
        )
    if id_column in (time_column, count_column):
        raise InputError(f"column {id_column + 1} cannot be both the id and the time or count")

    def label(column: int) -> str:
        return repr(header[column]) if header and column < len(header) else f"column {column + 1}"

    roles = {"id": id_column, "time": time_column, "count": count_column}
    notes.append("header on line " + str(line) if header else "no header")
    notes += [f"{role} = {label(column)}" for role, column in roles.items() if column is not None]
    whole = count_column is not None and _word(label(count_column)) in _WHOLE_WORDS.split()
    skipped = sample[start + has_header][0]
    return Layout(
        delimiter, skipped, width, id_column, time_column, count_column, whole, header, tuple(notes)
    )


def _count_by_type(rows: list[Row], header: Row | None, id_column: int | None) -> int | None:
    """Of two columns, the one that holds numbers; the second if both do."""
    if header and any(_word(field) in ("size", "bytes", "user", "userid") for field in header):
        return None
    for column in (1, 0):
        numbers = sum(
            is_number(row[column]) and not is_date(row[column]) for row in rows if len(row) == 2
        )
        if column != id_column and 2 * numbers >= len(rows):
            return column
    return None
