"""An array that is given cell by cell."""

import codecs
import re
import struct
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._errors import InputError
from .._kernels.jit import lean_kernel
from .._kernels.pieces import Cells
from .._types import Flags, Ints, bounds_of
from .._wire import Reader
from ..limits import MAX_ARRAY_CELLS, MAX_SEATS, require_at_most, require_memory
from .protocol import Arrangement, Array

STAR = 0
_SHAPE = struct.Struct("<II")
_BYTES_PER_CELL = 64


def require_shape(pieces: int, seats: int) -> None:
    if not (pieces and seats):
        raise InputError("the array has no cell")
    require_at_most(seats, MAX_SEATS, "seats")
    require_at_most(pieces * seats, MAX_ARRAY_CELLS, "cells in an array")
    require_memory(_BYTES_PER_CELL * pieces * seats, "this array", "use a smaller one")


def _cell_name(piece: int, seat: int) -> str:
    return f"row {piece + 1}, column {seat + 1}"


class LabelTable(Array):
    """An array that is stored as a table of labels.

    labels[piece, seat] is STAR, or a message's number from 1, in order of first appearance.
    """

    CODE = 3

    def __init__(self, labels: Ints, label_text: Callable[[int], str] = str) -> None:
        self.pieces, self.seats = labels.shape
        self.name = f"array of {self.pieces:,} x {self.seats:,}"
        self.labels = labels
        self._is_star = labels == STAR
        flat = labels.ravel()
        highest = np.maximum.accumulate(flat)
        if np.any(np.diff(highest, prepend=0) > 1):
            raise InputError("the array's labels are not numbered in order of first appearance")
        self.messages = int(highest[-1])
        if not self.messages:
            raise InputError("the array has only stars, and so no message")
        # The cells of each message in turn.
        cells = np.argsort(flat, kind="stable")[np.count_nonzero(self._is_star) :]
        self.cell_piece, self.cell_seat = np.divmod(cells, self.seats)
        self.cell_bounds = bounds_of(np.bincount(flat)[1:])
        self._check_labels(label_text)
        self.stars = self._checked_stars()

    @classmethod
    def of(cls, rows: Sequence[Sequence[str | None]]) -> Self:
        """The table with these equally long rows of labels, in which None is a star."""
        require_shape(len(rows), len(rows[0]) if rows else 0)
        numbers: dict[str | None, int] = {None: STAR}
        labels = [[numbers.setdefault(cell, len(numbers)) for cell in row] for row in rows]
        return cls(np.array(labels, np.int64), lambda number: repr(list(numbers)[number]))

    @classmethod
    def read(cls, reader: Reader) -> Self:
        pieces, seats = reader.fields(_SHAPE)
        require_shape(pieces, seats)
        labels = reader.array("<u4", pieces * seats, "the array")
        return cls(labels.astype(np.int64).reshape(pieces, seats))

    @cached_property
    def _packed(self) -> bytes:
        return _SHAPE.pack(self.pieces, self.seats) + self.labels.astype("<u4").tobytes()

    def pack(self) -> bytes:
        return self._packed

    def _check_labels(self, label_text: Callable[[int], str]) -> None:
        one, other = _clash(self._is_star, self.cell_bounds, self.cell_piece, self.cell_seat)
        if one == other:
            return
        (piece, other_piece), (seat, other_seat) = (
            values[[one, other]].tolist() for values in (self.cell_piece, self.cell_seat)
        )
        if piece == other_piece or seat == other_seat:
            fault = f"they share a {'row' if piece == other_piece else 'column'}"
        elif self._is_star[piece, other_seat]:
            fault = f"{_cell_name(other_piece, seat)} is not a star"
        else:
            fault = f"{_cell_name(piece, other_seat)} is not a star"
        raise InputError(
            f"the array is not valid: {_cell_name(piece, seat)} and "
            f"{_cell_name(other_piece, other_seat)} have the label "
            f"{label_text(int(self.labels[piece, seat]))}, but {fault}"
        )

    def _checked_stars(self) -> int:
        counts = self._is_star.sum(axis=0)
        if len(odd := np.flatnonzero(counts != counts[0])):
            raise InputError(
                f"the array is not valid: column 1 has {counts[0]} stars and column {odd[0] + 1} "
                f"has {counts[odd[0]]}, but every seat must cache equally much"
            )
        return int(counts[0])

    def stars_of(self, seat: int, start: int, stop: int) -> Ints:
        return np.flatnonzero(self._is_star[:, seat])[start:stop]

    def common_stars(self, seats: set[int]) -> int:
        return int(self._is_star[:, list(seats)].all(axis=1).sum())

    def message_lengths(self, loads: Ints) -> Ints:
        return np.maximum.reduceat(loads[self.cell_seat], self.cell_bounds[:-1])

    def message_symbols(self, loads: Ints) -> Ints:
        return np.array([self.message_lengths(row).sum() for row in loads], np.int64)

    def arrange(self, loads: Ints) -> Arrangement:
        return _ByLabel(self, loads)


class _ByLabel(Arrangement):
    """The messages of a table, in the order of their labels."""

    def __init__(self, table: LabelTable, loads: Ints) -> None:
        self._table = table
        self._starts = bounds_of(table.message_lengths(loads))

    def steps(self, receiver: int | None) -> tuple[range, int]:
        table = self._table
        count = table.messages if receiver is None else table.pieces - table.stars
        return range(count), round(table.gain)

    def cells(self, receiver: int | None, start: int, stop: int) -> Cells:
        table = self._table
        if receiver is None:
            bounds = table.cell_bounds[start : stop + 1]
            return Cells(self._starts[start:stop], bounds, table.cell_seat, table.cell_piece)
        column = table.labels[:, receiver]
        messages = column[column != STAR][start:stop] - 1
        sizes = table.cell_bounds[messages + 1] - table.cell_bounds[messages]
        bounds = bounds_of(sizes)
        cells = np.repeat(table.cell_bounds[messages] - bounds[:-1], sizes) + np.arange(bounds[-1])
        own = np.flatnonzero(table.cell_seat[cells] == receiver)
        firsts = bounds[:-1]
        cells[own], cells[firsts] = cells[firsts], cells[own]
        pieces = np.cumsum(column == STAR)[table.cell_piece[cells]] - 1
        pieces[firsts] = table.cell_piece[cells[firsts]]
        return Cells(self._starts[messages], bounds, table.cell_seat[cells], pieces)


@lean_kernel
def _clash(is_star: Flags, bounds: Ints, pieces: Ints, seats: Ints) -> tuple[int, int]:
    """Find two cells of one message whose other corners are not both stars. Else (0, 0)."""
    for message in range(len(bounds) - 1):
        for one in range(bounds[message], bounds[message + 1]):
            for other in range(one + 1, bounds[message + 1]):
                if not (is_star[pieces[one], seats[other]] and is_star[pieces[other], seats[one]]):
                    return one, other
    return 0, 0


# --------------------------------------------------------------------------------------------------
# Reading an array as people save one: CSV, tabs, spaces, or the body of a LaTeX table.

_STARS = {"*", "ast", "star", "bigstar", "\u2217", "\u22c6", "\u2605", "\uff0a"}
_LATEX_ROW_END = re.compile(r"\\\\(?:\[[^]]*\])?|\\cr\b|\\tabularnewline")
_LATEX_NOISE = re.compile(
    r"^.*?\\begin\{(?:array|tabular)\}(?:\[\w\])?\{(?:[^{}]|\{[^{}]*\})*\}|^.*?\\begin\{[^}]*\}.*?"
    r"|\\end\{.*|\\(?:hline|toprule|midrule|bottomrule|centering)|\\(?:caption|label)\{.*"
    r"|\\(?:left|right)(?:\\?[^\s\w])|(?<!\\)\\[][]|\$|(?<!\\)%.*"
)
_EMPHASIS = re.compile(
    r"\\(?:textcolor|cellcolor|rowcolor|colorbox|color)\s*(?:\[\w*\])?\s*\{[^{}]*\}"
    r"|\\(?:(?:text|math)(?:bf|it|sl|sc|rm|sf|tt|normal)?|boldsymbol|bm|pmb|emph|underline|uline"
    r"|boxed|fbox|mbox|circled|textcircled|hl|bf|it|em|rm|bfseries|itshape|boldmath)(?![A-Za-z])|\$"
)
_NEEDLESS_BRACES = re.compile(r"(?<!\\)\{([^{}]*)(?<!\\)\}")
# A quoted text or a set such as {1, 2} is part of one cell, whatever it contains.
_GROUP = r""""[^"]*"|\{[^{}]*\}|\([^()]*\)"""


class _TextRow(NamedTuple):
    line: int
    cells: list[str]


def is_star(cell: str) -> bool:
    plain = re.sub(r"\\(?:math|text)[a-z]*|[{}$\s]", "", cell)
    return plain.removeprefix("\\") in _STARS and (plain[0] == "\\" or not plain.isalpha())


def parse_rows(data: bytes) -> list[list[str | None]]:
    """The rows of labels, with None for a star."""
    lines = _decoded(data).splitlines()
    lines = ["" if line.lstrip().startswith(("#", "sep=")) else line for line in lines]
    found = _latex_rows(lines) if any("&" in line for line in lines) else _plain_rows(lines)
    rows = _without_frame([row for row in found if any(row.cells)])
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise InputError(
                f"line {line} has {len(cells)} cells, but line {rows[0].line} has "
                f"{len(rows[0].cells)}; the file must hold the array alone, and notes after #"
            )
        if "" in cells:
            raise InputError(
                f"line {line}: column {cells.index('') + 1} is empty; write a star as *"
            )
    starred = {text for text in {cell for row in rows for cell in row.cells} if is_star(text)}
    if not starred:
        raise InputError("no cell is a star; write a star as *, \\ast or \\star")
    _refuse_header(rows, starred)
    return [[None if cell in starred else cell for cell in row.cells] for row in rows]


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")  # Labels only need to differ.
    if "\0" in text:
        raise InputError("it is binary data or a workbook; save the array as CSV")
    return unicodedata.normalize("NFC", text).replace("\x1a", "")


def _tidy(cell: str) -> str:
    """A cell's label, without white space, quotes, or LaTeX's emphasis and colours."""
    before = None
    text = "".join(_EMPHASIS.sub("", cell).split())
    while text != before:
        before = text
        text = _NEEDLESS_BRACES.sub(r"\1", text)
    return text.strip("\"'")


def _latex_rows(lines: list[str]) -> Iterator[_TextRow]:
    """The rows of a LaTeX table. If it marks the ends of rows, one may run over several lines."""
    text = "\n".join(_LATEX_NOISE.sub("", line) for line in lines)
    parts = _LATEX_ROW_END.split(text) if _LATEX_ROW_END.search(text) else text.splitlines(True)
    line = 1
    for part in parts:
        blank_lines = part[: len(part) - len(part.lstrip())].count("\n")
        yield _TextRow(line + blank_lines, [_tidy(cell) for cell in part.split("&")])
        line += part.count("\n")


def _plain_rows(lines: list[str]) -> Iterator[_TextRow]:
    outside_groups = re.sub(_GROUP, "", "\n".join(line.strip() for line in lines))
    delimiter = next((mark for mark in "\t;,|" if mark in outside_groups), None)
    for number, line in enumerate(lines, 1):
        if delimiter is None:
            cells = re.findall(rf"(?:{_GROUP}|\S)+", line)
        else:
            cells = re.findall(rf"((?:{_GROUP}|[^{delimiter}])*)[{delimiter}]", line + delimiter)
        yield _TextRow(number, [_tidy(cell) for cell in cells])


def _without_frame(rows: list[_TextRow]) -> list[_TextRow]:
    """The rows without empty margins, and without the headings of a table whose corner is empty."""
    if not rows:
        raise InputError("it is empty")
    for row in rows:
        while not row.cells[-1]:
            row.cells.pop()
    while not any(row.cells[0] for row in rows):
        rows = [_TextRow(line, cells[1:]) for line, cells in rows]
    has_headings = not rows[0].cells[0] and len(rows) > 1
    margins = rows[0].cells + [row.cells[0] for row in rows]
    if has_headings and not any(map(is_star, margins)):
        return [_TextRow(line, cells[1:]) for line, cells in rows[1:]]
    return rows


def _refuse_header(rows: list[_TextRow], starred: set[str]) -> None:
    """Raise `InputError` if the first row looks like headings.

    They would otherwise pass for a piece that nobody caches.
    """
    first = rows[0]
    uses = Counter(cell for row in rows for cell in row.cells)
    if all(cell not in starred and uses[cell] == 1 for cell in first.cells):
        raise InputError(
            f"line {first.line} looks like a header; remove it, or move it down if it is a piece"
        )
