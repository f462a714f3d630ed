"""An array that is given cell by cell."""

import struct
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np

from ...._errors import InputError
from ...._kernels.jit import lean_kernel
from ...._kernels.pieces import Cells
from ...._types import Flags, Ints, bounds_of
from ...._wire.frame import Reader
from ....limits import MAX_ARRAY_CELLS, MAX_SEATS, require_at_most, require_memory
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
