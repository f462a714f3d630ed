"""The formats, and telling which one a file is in.

Each format is shown the start of the file in turn, and the first that recognizes it reads it. The
general table comes last, since nearly any text could pass for one.
"""

from dataclasses import replace

from codec import InputError

from .access_log import ROWS, AccessLog
from .delimited import Delimited
from .impostors import refuse_binary, refuse_known, refuse_unknown_log
from .json_lines import JsonLines
from .known_lines import Addresses, Arc, PageViews, Uniq
from .known_tables import MovieLens, PlainList, Twitter, WebCacheSim
from .oracle_general import OracleGeneral
from .parquet import Parquet
from .protocol import FileHead, Format
from .w3c import W3c
from .weights import Weights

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
