"""The formats, and telling which one a file is in.

Each format is shown the start of the file in turn, and the first that recognizes it reads it. The
general table comes last, since nearly any text could pass for one.
"""

import re
from contextlib import suppress
from dataclasses import replace

from codec import InputError

from .. import columns
from ..columns import name_the_columns
from ..sources import binary_line
from .access_log import ROWS, AccessLog
from .known_traces import Addresses, Arc, OracleGeneral, PageViews, Uniq
from .named_fields import JsonLines, Parquet
from .protocol import FileHead, Format
from .tables import Delimited, MovieLens, PlainList, Twitter, WebCacheSim, Weights
from .w3c import W3c

# --------------------------------------------------------------------------------------------------
# Files that turn up where a trace was expected.

_BY_MAGIC = {
    b"\xd0\xcf\x11\xe0": "a workbook; save the table as CSV",
    b"%PDF-": "a PDF document",
    b"SQLite format 3": "an SQLite database; export the table as CSV",
    b"\x93NUMPY": "a NumPy array; save it as text",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"Rar!\x1a": "a RAR archive; unpack it first",
    b"\x04\x22\x4d\x18": "compressed with LZ4; unpack it first",
    b"\x1f\x9d": "compressed with compress; unpack it first",
}
_BY_TEXT = {
    r"<(!doctype html|html|head|body|title|h1|!--)\b": "an HTML page, as a failed download leaves",
    r"<(\?xml|Error>)": "an XML document, as a failed download leaves",
    r"version https://git-lfs\.": "a Git LFS pointer; fetch the file itself with git lfs pull",
    r'\[\s*\{\s*"|\{\s*\n\s*"': "one JSON document; jq -c '.[]' makes JSON Lines of it",
    r"(\d{3}: |Error \d{3}\W*)?(Not Found|Forbidden|Access Denied)\W*\Z": "an error message",
}
_LOG_SIGNS = [
    re.compile(sign)
    for sign in (r"\b(GET|HEAD|POST|PUT)\b", r"""[\s"'|,;=](https?:/)?/""", r"\d\d:\d\d:\d\d")
]


def refuse_known(sample: FileHead) -> None:
    start = "".join(sample.lines[:20]).lstrip()
    found = [what for magic, what in _BY_MAGIC.items() if sample.head.startswith(magic)]
    found += [what for mark, what in _BY_TEXT.items() if re.match(mark, start, re.IGNORECASE)]
    if found:
        raise InputError(f"it is no trace, but {found[0]}")


def refuse_unknown_log(sample: FileHead) -> None:
    """Raise `InputError` if the sample looks like a log, and is no table with known names.

    A line of a log has two of these: a method, a path and a time of day.
    """
    signs = [sum(bool(sign.search(line)) for sign in _LOG_SIGNS) for line in sample.records]
    if not columns.mostly([count >= 2 for count in signs]):
        return
    shape = None
    with suppress(InputError):
        shape = sample.shape
        if columns.KNOWN & set(map(columns.word, shape.header)):
            return
        # Two columns are a time and an id.
        if shape.width == 2 and all(len(field.split()) <= 3 for row in shape.body for field in row):
            return
    if shape is not None and shape.delimiter in ("|", "\t") and shape.width > 2:
        problem = "it is a log in no known format, with several fields"
        raise shape.ambiguity(problem, name_the_columns(sample.options))
    raise InputError(
        f"it is a log in no known format: its lines have several fields, as in "
        f"{sample.records[0][:200]!r}; give --log-format with the log_format of nginx or the "
        "LogFormat of Apache that wrote it, or read it as a table with --id-column"
    )


def refuse_binary(head: bytes, encoding: str) -> None:
    if line := binary_line(head, encoding):
        raise InputError(
            f"line {line}: binary data in no known format; if it is oracleGeneral records, give "
            "--format oracle-general, and otherwise write it as text"
        )


# --------------------------------------------------------------------------------------------------
# The formats, and telling which one a file is in.

# Those with the stronger evidence come first.
FORMATS: tuple[Format, ...] = (
    Parquet(),
    OracleGeneral(),
    W3c(),
    JsonLines(),
    *map(AccessLog, dict.fromkeys(row.name for row in ROWS)),
    Addresses(),
    Arc(),
    PageViews(),
    Uniq(),
    Weights(),
    MovieLens(),
    Twitter(),
    WebCacheSim(),
    PlainList(),
    Delimited(),
)


def identify(sample: FileHead) -> tuple[Format, FileHead]:
    """The file's format, and the sample as that format should take it."""
    options = sample.options
    if options.log_format is not None:
        if options.format or options.delimiter:
            raise InputError("--log-format takes the place of --format and --delimiter")
        refuse_known(sample)
        return AccessLog(None), sample
    if options.format is None:
        refuse_known(sample)
        found = next(kind for kind in FORMATS if kind.recognizes(sample))
    elif (named := {kind.NAME: kind for kind in FORMATS}.get(options.format)) is None:
        names = ", ".join(kind.NAME for kind in FORMATS)
        raise InputError(f"unknown format {options.format!r}; choose from {names}")
    else:
        found = named
    by_number = options.delimiter or any(name.isdecimal() for name in options.columns.values())
    takes_them = found.HAS_COLUMNS or (found.HAS_VARIABLES and not by_number)
    if options.names_columns and not takes_them and found.IS_TEXT:
        if options.format:
            raise InputError(f"the format {found.NAME} has fixed columns; use --format table")
        delimiter = options.delimiter or found.DELIMITER  # The user knows better.
        sample = replace(sample, options=replace(options, delimiter=delimiter))
        found = next(kind for kind in FORMATS if kind.HAS_COLUMNS and kind.recognizes(sample))
    if isinstance(found, Delimited) and options.encoding is None:
        refuse_binary(sample.head, sample.encoding)
    if isinstance(found, Delimited) and not (options.format or options.names_columns):
        refuse_unknown_log(sample)
    found.check(sample)
    return found, sample
