"""Reading requests: a user and a file on each row. The header says which column is which."""

import csv
import re
from collections.abc import Callable, Sequence

from codec import InputError

from .names import finder
from .table import words
from .table.shape import with_row_numbers

_SEPARATORS = (",", "\t", ";", "|", "=", " ")
_USER_WORD = re.compile(r"(user|client|receiver|box|device|host)s?(id|name)?")
_FILE_WORDS = (*(group for group in words.IDS if group != words.WEAK_IDS), "files request requests")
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
    plain = [words.word(name) for name in header]
    users = [at for at, word in enumerate(plain) if _USER_WORD.fullmatch(word)]
    others = [at for at, word in enumerate(plain) if at not in users and not words.is_index(word)]
    file = words.find(plain, header, _FILE_WORDS, users, "another header")
    if len(users) > 1 or (file is None and len(others) != 1):
        raise InputError(f"cannot tell the user and the file among {header!r}; {_REMEDY}")
    return users[0], others[0] if file is None else file


def match(lines: list[str], known: Sequence[str]) -> tuple[list[tuple[str, str]], tuple[str, ...]]:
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
    plain = [words.word(field) for field in row]
    names_file = bool(set(plain) & set(" ".join(_FILE_WORDS).split()))
    is_request = len(row) == 2 and find(row[1].strip()) and not names_file
    return any(map(_USER_WORD.fullmatch, plain)) and len(row) > 1 and not is_request
