"""Passes over a `grid` array. A block is the points whose first coordinate is in some range.

A message is a point and a *shift* from 1 to q - 1. On each axis below m, its seat is the point's
coordinate, and that seat's piece is the point with the shift added to this coordinate. On axis m,
its seat is the sum of the coordinates and the shift, and the piece is the point itself.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._arrays.grid import Grid, wrapped
from ..._kernels.jit import inlined, lean_kernel
from ..._kernels.pieces import xor_bytes
from ..._types import Ints, Symbols
from .staging import Group, Inbox, Singles, Walk

_POINTS_AT_A_TIME = 512

_u64 = np.uint64


class _Tables(NamedTuple):
    """A *line* is the q points that differ only in the last coordinate."""

    starts: Symbols  # [shift - 1, point]: in the payload.
    sums: Ints  # By line: of the other coordinates, modulo q.


class GridWalk(Walk):
    """A walk whose places are the seats of `grid`."""

    def __init__(self, grid: Grid, tables: _Tables, place_of_seat: Ints) -> None:
        self._grid = grid
        self._tables = tables
        self.pieces = grid.pieces
        self.place_of_seat = place_of_seat

    @classmethod
    def of(cls, grid: Grid, loads: Ints) -> "GridWalk":
        by_axis = grid.by_axis(loads)
        longest = np.zeros(1, np.int64)  # By line: the longest load on the axes that it fixes.
        for axis in range(grid.dimensions - 1):
            longest = np.maximum.outer(longest, by_axis[axis]).ravel()
        tables = _Tables(np.empty((grid.side - 1, grid.pieces), np.uint32), _line_sums(grid))
        _lay_out(longest, by_axis[-2], by_axis[-1], tables)
        return cls(grid, tables, np.arange(grid.seats))

    def blocks(self, group: Group, count: int) -> list[range]:
        side = self._grid.side
        count = min(count, side) if self._grid.dimensions > 1 else 1
        return [range(*pair) for pair in pairwise(side * i // count for i in range(count + 1))]

    def add(self, group: Group, payload: int, block: range) -> None:
        points = np.empty(_POINTS_AT_A_TIME, np.int64)
        _add_group(self._tables, self._grid.axes, group, payload, block.start, block.stop, points)

    def inbox_of(self, seat: int, length: int) -> Inbox:
        grid = self._grid
        side = grid.side
        own_value, own_axis = divmod(seat, grid.axes)
        shifts = np.arange(1, side)[:, None]
        if own_axis == grid.dimensions:
            lasts = (own_value - np.arange(side) - shifts) % side  # By shift and a line's sum.
            points = np.arange(grid.stars) * side + lasts[:, self._tables.sums]
            pieces = points
        else:
            points = grid.stars_of(seat, 0, grid.stars)
            pieces = points + ((own_value + shifts) % side - own_value) * grid.star_run(seat)
        starts = self._tables.starts[shifts - 1, points].astype(np.int64)
        known = self._known_to(seat, length)
        return Inbox(starts.ravel(), pieces.astype(np.uint32).ravel(), known)

    def _known_to(self, seat: int, length: int) -> Walk:
        """The walk of a grid without the seat's axis. Its last axis serves as the new axis m."""
        grid = self._grid
        side = grid.side
        own_value, own_axis = divmod(seat, grid.axes)
        values, axes = np.divmod(np.arange(grid.seats), grid.axes)
        new_axes = axes - (axes > own_axis)
        sums = (own_value - values if own_axis == grid.dimensions else values - own_value) % side
        if grid.dimensions == 1:
            return Singles(np.where(axes == own_axis, -1, sums - 1), length)
        smaller = Grid(side, grid.dimensions - 1)
        values = np.where(new_axes == smaller.dimensions, sums, values)
        places = np.where(axes == own_axis, -1, values * smaller.axes + new_axes)
        end_to_end = np.arange(0, smaller.messages * length, length, dtype=np.uint32)
        tables = _Tables(end_to_end.reshape(side - 1, -1), _line_sums(smaller))
        return GridWalk(smaller, tables, places)


def _line_sums(grid: Grid) -> Ints:
    values = np.arange(grid.side)
    plus = np.add.outer(values, values) % grid.side
    sums = np.zeros(1, np.int64)
    for _ in range(grid.dimensions - 1):
        sums = plus[sums].ravel()
    return sums


@lean_kernel
def _lay_out(longest: Ints, last_loads: Ints, sum_loads: Ints, tables: _Tables) -> None:
    """Set where each message starts. A point's messages go by their seat on axis m."""
    side = len(last_loads)
    start = 0
    for line in range(len(longest)):
        for last in range(side):
            point = _u64(line * side + last)
            total = wrapped(tables.sums[line] + last, side)
            least = max(longest[line], last_loads[last])
            for i in range(side - 1):
                value = i + (i >= total)
                shift = wrapped(value + side - total, side)
                tables.starts[_u64(shift - 1), point] = start
                start += max(least, sum_loads[_u64(value)])


@inlined
def _add_points(
    points: Ints, starts: Symbols, payload: int, source: int, stride: int, length: int
) -> None:
    for i in range(len(points)):
        point = points[i]
        xor_bytes(payload + starts[_u64(point)], source + point * stride, length)


@inlined
def _list_stars(side: int, value: int, run: int, first: int, points: Ints) -> None:
    """List the points at which an axis has `value`, from rank `first` on. They come in runs."""
    high, low = divmod(first, run)
    point = (high * side + value) * run + low
    for i in range(len(points)):
        points[i] = point
        low += 1
        ends = low == run
        point += 1 + ends * (side - 1) * run
        low = 0 if ends else low


@lean_kernel
def _add_group(
    tables: _Tables, axes: int, group: Group, payload: int, low: int, high: int, room: Ints
) -> None:
    side = len(tables.starts) + 1
    stars = len(tables.sums)
    for seat in range(len(group.places)):
        value, axis = divmod(group.places[seat], axes)
        stride = group.strides[seat]
        length = group.lengths[seat]
        run = stars
        for _ in range(axis):
            run //= side
        start = low * stars // side
        stop = high * stars // side
        if axis == 0:
            start = 0
            stop = stars if low <= value < high else 0
        for first in range(start, stop, len(room)):
            points = room[: stop - first]
            if axis < axes - 1:
                _list_stars(side, value, run, first, points)
            for shift in range(1, side):
                source = group.addresses[seat]
                if axis < axes - 1:
                    source += (wrapped(value + shift, side) - value) * run * stride
                else:
                    total = wrapped(value + side - shift, side)
                    for i in range(len(points)):
                        last = wrapped(total + side - tables.sums[_u64(first + i)], side)
                        points[i] = (first + i) * side + last
                starts = tables.starts[shift - 1]
                if length == 1:  # A constant length compiles to a loop without branches.
                    _add_points(points, starts, payload, source, stride, 1)
                else:
                    _add_points(points, starts, payload, source, stride, length)
