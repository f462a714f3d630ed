"""Reading lists of file names and of requests, and matching them with a library's names."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from codec import InputError

from .._types import Floats
from . import columns
from .table import with_row_numbers

# --------------------------------------------------------------------------------------------------
# Matching names that people typed or exported with a library's file names.

_ORIGIN = re.compile(r"\A(https?:)?//[^/]*")


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).replace("\\", "/").removeprefix("./")


def finder(known: Sequence[str]) -> Callable[[str], str | None]:
    """Finds a name as it is, or with its accents composed otherwise or Windows' separators.

    Failing that, it takes the name for a URL, whose path is the file's.
    """

    exact = set(known)
    # Only for the names that are not plain already, since a catalog may have millions.
    loose = dict[str, str | None]()
    for name in known:
        if (spelling := _plain(name)) != name:
            loose[spelling] = None if spelling in loose or spelling in exact else name

    def find_plain(name: str) -> str | None:
        spelling = _plain(name)
        return loose.get(spelling, spelling if spelling in exact else None)

    def find(name: str) -> str | None:
        if name in exact:
            return name
        path = _ORIGIN.sub("", name, count=1)
        candidates = [name]
        if path.startswith("/"):  # A library may have a folder for each host.
            bare = [name.removeprefix("//"), path, path[1:]]
            candidates += [*bare, *map(unquote, bare)]
        return next(filter(None, map(find_plain, candidates)), None)

    return find


def with_folders(files: Sequence[str]) -> list[str]:
    """The names of some files, and of each folder above them, with and without a final slash."""
    folders = set()
    for name in files:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return [*files, *sorted(folders), *(f"{folder}/" for folder in sorted(folders))]


class Spread(NamedTuple):
    by_file: Floats
    folders: int  # How many of the names were folders.
    unknown: list[str]


def spread(names: Sequence[str], counts: Floats, files: Sequence[str]) -> Spread:
    """Give each name's count to the file that it names, or to every file under its folder.

    A name may have or lack the slash with which a URL's path begins.
    """
    find = finder(with_folders(files))
    count_of = dict[str, float]()
    unknown = []
    for name, count in zip(names, counts.tolist(), strict=True):
        if (found := find(name) or find(f"/{name}")) is None:
            unknown.append(name)
        else:
            count_of[found] = count_of.get(found, 0) + count
    folders = set[str]()

    @cache
    def inherited(folder: str) -> float:
        """The counts of a folder and of those above it."""
        if not folder:
            return 0
        named = count_of.keys() & {folder, f"{folder}/"}
        folders.update(named)
        return sum(count_of[name] for name in named) + inherited(folder.rpartition("/")[0])

    by_file = (count_of.get(file, 0) + inherited(file.rpartition("/")[0]) for file in files)
    return Spread(np.fromiter(by_file, np.float64, len(files)), len(folders), unknown)


def match_names(lines: Iterable[str], known: Sequence[str]) -> list[str]:
    find = finder(known)
    found = []
    for number, line in enumerate(lines, 1):
        text = line.strip()
        quoted = len(text) > 1 and text[0] == text[-1] == '"'
        unquoted = text[1:-1].replace('""', '"') if quoted else text
        if name := find(line.rstrip("\n")) or find(text) or find(unquoted):
            found.append(name)
        elif text:
            raise InputError(
                f"line {number}: unknown file {text[:200]!r}: it is not in the library"
            )
    return found


# --------------------------------------------------------------------------------------------------
# Reading requests: a user and a file on each row. The header says which column is which.

_SEPARATORS = (",", "\t", ";", "|", "=", " ")
_USER_WORD = re.compile(r"(user|client|receiver|box|device|host)s?(id|name)?")
_FILE_WORDS = (
    *(group for group in columns.IDS if group != columns.WEAK_IDS),
    "files request requests",
)
_REMEDY = "head the columns user and file"


def _split(line: str, separator: str) -> list[str]:
    text = line.replace("\t", " ").strip() if separator == " " else line
    try:
        fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    while fields and not fields[-1].strip():
        fields.pop()
    return fields


def _columns(header: list[str]) -> tuple[int, int]:
    """The positions of the user's column and of the file's."""
    plain = [columns.word(name) for name in header]
    users = [at for at, word in enumerate(plain) if _USER_WORD.fullmatch(word)]
    others = [at for at, word in enumerate(plain) if at not in users and not columns.is_index(word)]
    file = columns.find(plain, header, _FILE_WORDS, users, "another header")
    if len(users) > 1 or (file is None and len(others) != 1):
        raise InputError(f"cannot tell the user and the file among {header!r}; {_REMEDY}")
    return users[0], others[0] if file is None else file


def match_pairs(
    lines: list[str], known: Sequence[str]
) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
    """The (user, file) pair on each line, and notes on what was assumed.

    The separator is the one that finds the most of the `known` files.
    """
    find = finder(known)
    numbered = [
        (number, line.rstrip("\n\x1a"))
        for number, line in enumerate(lines, 1)
        if not line.startswith(("# ", "sep="))
    ]

    def hits(separator: str) -> int:
        rows = (_split(line, separator) for _, line in numbered)
        texts = ((*row, separator.join(row[1:])) for row in rows if len(row) > 1)
        return sum(any(find(text.strip()) for text in row) for row in texts)

    separator = max(_SEPARATORS, key=hits)
    rows = [(number, row) for number, line in numbered if (row := _split(line, separator))]
    user_at = 0
    file_at = 1
    width = 2
    notes = tuple[str, ...]()
    while rows and all(len(row) > 2 and not row[0].strip() for _, row in rows):
        rows = [(number, row[1:]) for number, row in rows]  # A spreadsheet's empty margin.
    if rows and _is_header(rows[0][1], find):
        (number, header), *rows = rows
        header = with_row_numbers(header, [row for _, row in rows])
        user_at, file_at = _columns(header)
        width = len(header)
        notes = (f"header on line {number}",)

    pairs = []
    for number, row in rows:
        if len(row) > width and file_at == width - 1:  # The file's name may hold the separator.
            name = separator.join(row[file_at:])
            row = [*row[:file_at], name] if find(name.strip()) else row
        if len(row) > width:
            raise InputError(
                f"line {number}: {len(row)} fields where {width} are expected; {_REMEDY}"
            )
        if len(row) <= max(user_at, file_at) or not (user := row[user_at].strip()):
            raise InputError(
                f"line {number}: {separator.join(row)[:200]!r} is not a user and a file"
            )
        if (file := find(name := row[file_at].strip())) is None:
            raise InputError(
                f"line {number}: unknown file {name[:200]!r}: it is not in the manifest"
            )
        pairs.append((user, file))
    return pairs, notes


def _is_header(row: list[str], find: Callable[[str], str | None]) -> bool:
    """Whether a row is a header, and not a request by a user who is called "user"."""
    plain = [columns.word(field) for field in row]
    names_file = bool(set(plain) & set(" ".join(_FILE_WORDS).split()))
    is_request = len(row) == 2 and find(row[1].strip()) and not names_file
    return any(map(_USER_WORD.fullmatch, plain)) and len(row) > 1 and not is_request
