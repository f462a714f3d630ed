"""Coding a grid's layer whose files are cut into *planes* of F bytes, one byte for each piece.

The payload is in planes too: its plane r has byte r of each message that is so long. `messages`
says what that means, message by message, and `code` computes the same a square at a time.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.grid import Grid, set_digits, wrapped
from ..._kernels.intrinsics import (
    LANE,
    LINE,
    load_lane,
    peek,
    poke,
    prefetch,
    store_lane,
    transpose,
    xor,
)
from ..._kernels.jit import inlined, kernel, lean_kernel
from ..._kernels.pieces import Slices, Strips, start_of
from ..._kernels.xor import address_in, address_of
from ..._system.resources import run_ranges
from ..._types import Bytes, Ints, bounds_of
from .loads import Loads

# --------------------------------------------------------------------------------------------------
# The messages of a grid in planes, one at a time. `code` must give the same bytes.


def _cells(grid: Grid) -> Iterator[tuple[Ints, Ints]]:
    """The seats and pieces of each message, in the order that they have in a plane."""
    side = grid.side
    weights = side ** np.arange(grid.dimensions)[::-1]
    axes = np.arange(grid.axes)
    for leading in product(range(side), repeat=grid.dimensions - 1):
        for shift, last in product(range(1, side), range(side)):
            point = np.array([*leading, last])
            values = np.append(point, (point.sum() + shift) % side)
            moves = ((point + shift) % side - point) * weights
            yield values * grid.axes + axes, point @ weights + np.append(moves, 0)


def messages(grid: Grid, loads: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
    """The seats, the pieces and the payload positions of each message.

    Byte r of a message is the XOR of byte r of each seat's piece.
    """
    plane_sizes = np.zeros(loads.max(), np.int64)
    for seats, _ in _cells(grid):
        plane_sizes[: loads[seats].max()] += 1
    cursors = bounds_of(plane_sizes)
    for seats, pieces in _cells(grid):
        length = loads[seats].max()
        yield seats, pieces, cursors[:length].copy()
        cursors[:length] += 1


# --------------------------------------------------------------------------------------------------
# Where messages lie in the payload, whose planes leave out those of idle seats alone.
#
# A *square* is the messages whose points differ only in the last coordinate: a row of q bytes for
# each shift. A step is the q squares of a plane that differ only in the coordinate before the last.


class Positions(NamedTuple):
    """Where each plane and each step starts in the payload.

    The planes from one distinct load up to the next are laid out alike, and share a row of these
    arrays.
    """

    loads: Ints  # [axis, value]
    first_planes: Ints  # By row.
    starts: Ints  # By row: in the payload.
    step_starts: Ints  # [row, step]: within a plane.
    partial_sizes: (
        Ints  # [row, sum]: of a square whose seats are idle on all but the last two axes.
    )

    @classmethod
    def of(cls, grid: Grid, by_seat: Ints) -> "Positions":
        loads = grid.by_axis(by_seat)
        first_planes = np.union1d(0, by_seat)
        step_starts, partial_sizes = _lay_out(loads, first_planes[:-1], grid.pieces // grid.side**2)
        starts = bounds_of(np.diff(first_planes) * step_starts[:, -1])
        return cls(loads, first_planes, starts, step_starts, partial_sizes)

    @property
    def steps(self) -> int:
        """The number of steps in each plane."""
        return int(self.step_starts.shape[1]) - 1


@inlined
def survey(loads: Ints, plane: int, digits: Ints) -> tuple[bool, int]:
    """Whether a seat at the leading coordinates `digits` is busy in a plane, and their sum."""
    busy = False
    total = 0
    for axis in range(len(digits)):
        busy |= loads[axis, digits[axis]] > plane
        total = wrapped(total + digits[axis], loads.shape[1])
    return busy, total


@kernel
def _lay_out(loads: Ints, first_planes: Ints, steps: int) -> tuple[Ints, Ints]:
    axes, side = loads.shape
    starts = np.zeros((len(first_planes), steps + 1), np.int64)
    partial_sizes = np.full((len(first_planes), side), side * (side - 1), np.int64)
    digits = np.empty(axes - 3, np.int64)
    for row, plane in enumerate(first_planes):
        for last in range(side):
            for value in range(side):
                if loads[-2, last] <= plane and loads[-1, value] <= plane:
                    for total in range(side):
                        partial_sizes[row, total] -= wrapped(total + last, side) != value
        for step in range(steps):
            set_digits(digits, step, side)
            busy, total = survey(loads, plane, digits)
            size = 0
            for value in range(side):
                full = busy or loads[axes - 3, value] > plane
                size += (
                    side * (side - 1) if full else partial_sizes[row, wrapped(total + value, side)]
                )
            starts[row, step + 1] = starts[row, step] + size
    return starts, partial_sizes


# --------------------------------------------------------------------------------------------------
# What the last two axes put into a square, at a cost that follows their busy seats.
#
# The message at a square's `shift` and `last` has the seat `last` on the axis before the last. On
# the last axis it has the seat `last` + `turn`, where the *turn* is the shift plus the sum of the
# square's coordinates. So one list, by turn, says for all squares of a plane which messages have a
# busy seat on those axes. A square takes the q - 1 turns that follow its sum.

_u64 = np.uint64


class Listed(NamedTuple):
    """A plane's list. It goes through the turns twice, so that no square has to wrap around."""

    bounds: Ints  # By turn.
    turns: Ints
    lasts: Ints
    befores: Ints  # The address of the plane of the seat on the axis before the last.
    sums: Ints  # The same for the last axis.

    @classmethod
    def allocate(cls, side: int) -> "Listed":
        return cls(np.empty(2 * side + 1, np.int64), *np.empty((4, 2 * side**2 + 1), np.int64))


@lean_kernel
def list_busy(loads: Ints, plane: int, planes: Ints, listed: Listed) -> None:
    """Fill in the list for a plane. planes[axis, value] is the address of each seat's plane."""
    side = loads.shape[1]
    count = _u64(0)
    for turn in range(2 * side):
        listed.bounds[turn] = count
        for last in range(side):
            value = wrapped(wrapped(turn, side) + last, side)
            listed.turns[count] = turn
            listed.lasts[count] = last
            listed.befores[count] = planes[-2, last]
            listed.sums[count] = planes[-1, value]
            count += _u64(max(loads[-2, last], loads[-1, value]) > plane)
    listed.bounds[2 * side] = count


@inlined
def range_of(listed: Listed, side: int, total: int) -> Any:
    """The part of the list for a square whose coordinates have the sum `total`."""
    return range(_u64(listed.bounds[total + 1]), _u64(listed.bounds[total + side]))


@inlined
def byte_of(listed: Listed, i: Any, side: int, total: int, offset: int) -> Any:
    """The XOR of both axes for item i, in a square whose own row is at `offset` in a plane."""
    last = listed.lasts[i]
    moved = wrapped(last + listed.turns[i] - total, side)
    return peek(listed.befores[i] + offset + moved) ^ peek(listed.sums[i] + offset + last)


@inlined
def encode_partial(listed: Listed, side: int, total: int, offset: int, payload: int) -> None:
    """Write the messages of a square whose seats are idle on all other axes."""
    for i in range_of(listed, side, total):
        poke(payload, byte_of(listed, i, side, total, offset))
        payload += 1


@inlined
def spread_partial(listed: Listed, side: int, total: int, payload: int, square: int) -> None:
    """Copy a partial square's messages from the payload to their places in a full square."""
    for i in range_of(listed, side, total):
        poke(square + (listed.turns[i] - total - 1) * side + listed.lasts[i], peek(payload))
        payload += 1


# --------------------------------------------------------------------------------------------------
# Encoding and decoding a grid in planes, a square at a time.
#
# On all axes but the last two, a row of a square is one run of bytes in one seat's plane. The last
# two have another seat in each byte of a row, so what they put in has to be transposed.

SERVER = -1
# Transposing a square costs about as much as listing one of every so many of its messages.
_LISTED_UP_TO = 6
_AHEAD = 3 * LINE


class Workspace(NamedTuple):
    """One thread's working space."""

    planes: Ints  # [axis, value]: the address of each seat's plane.
    digits: Ints  # The square's coordinates.
    weights: Ints  # By axis: how far apart its values lie in a plane that is read.
    own_weight: int  # The same for a receiver's own axis, in the plane that it writes.
    rows: Bytes  # The square's rows on the last two axes.
    square: Bytes
    listed: Listed
    idle: int  # The address of a plane of zeros.

    @classmethod
    def allocate(cls, grid: Grid, seat: int, idle: int) -> "Workspace":
        side = grid.side
        leading = grid.dimensions - 1
        weights = side ** np.arange(leading, 0, -1)
        own_weight = side
        if seat != SERVER:  # A cached plane lacks a coordinate: the receiver's, or else the last.
            axis = min(seat % grid.axes, leading)
            weights[:axis] //= side
            if axis < leading:
                own_weight = int(weights[axis])
                weights[axis] = 0
        planes = np.empty((grid.axes, side), np.int64)
        digits = np.empty(leading, np.int64)
        rows = np.empty(4 * (side + LANE) ** 2, np.uint8)
        square = np.empty(side**2, np.uint8)
        return cls(planes, digits, weights, own_weight, rows, square, Listed.allocate(side), idle)


@inlined
def _find_planes(slices: Slices, plane: int, idle: int, planes: Ints) -> None:
    axes, side = planes.shape
    for value in range(side):
        for axis in range(axes):
            seat = value * axes + axis
            planes[axis, value] = idle
            for s in range(slices.bounds[seat], slices.bounds[seat + 1]):
                if 0 <= plane - slices.at[s] < slices.length[s]:
                    planes[axis, value] = start_of(slices.strips, s, plane - slices.at[s])


@inlined
def _offset(work: Workspace) -> Any:
    """Where the square's own row lies in a plane."""
    offset = 0
    for axis in range(len(work.digits)):
        offset += work.digits[axis] * work.weights[axis]
    return offset


@inlined
def _pitch(side: int) -> int:
    return -(-side // LANE) * LANE


@inlined
def _lane_start(first: int, side: int) -> int:
    """Where the lane that is stored at `first` in `work.rows` starts in a square's row.

    The last lane of a row overlaps the one before it.
    """
    return min(first, side - LANE)


@inlined
def _xor_last_axes(work: Workspace, total: int, offset: int) -> Any:
    """XOR what the last two axes put into a square. Returns the address of its first row."""
    planes = work.planes
    side = work.planes.shape[1]
    pitch = _pitch(side)
    one = address_in(work.rows)
    other = one + pitch * pitch
    doubled = one + 2 * pitch * pitch
    for first in range(0, side, LANE):
        x = _lane_start(first, side)
        for y in range(side):
            source = planes[-1, wrapped(total + y, side)] + offset + x
            prefetch(source + _AHEAD)
            store_lane(one + y * pitch + first, load_lane(source))
        for second in range(0, side, LANE):
            y = _lane_start(second, side)
            transpose(other + x * pitch + second, pitch, one + y * pitch + first, pitch)
    # Byte y of row x belongs to the shift y - x. Each row is stored twice, to save the wrapping.
    for first in range(0, side, LANE):
        y = _lane_start(first, side)
        for x in range(side):
            source = planes[-2, x] + offset + y
            prefetch(source + _AHEAD)
            lane = xor(load_lane(source), load_lane(other + x * pitch + first))
            store_lane(doubled + 2 * x * pitch + y, lane)
            store_lane(doubled + 2 * x * pitch + y + side, lane)
    skewed = 2 * pitch + 1
    for first in range(0, side, LANE):
        for second in range(0, side, LANE):
            x = _lane_start(first, side)
            shift = _lane_start(second, side)
            transpose(one + shift * pitch + first, pitch, doubled + x * skewed + shift, skewed)
    return one


@inlined
def _list_last_axes(work: Workspace, total: int, offset: int) -> Any:
    """XOR what the last two axes put into a square, by their list. Gives its first row."""
    listed = work.listed
    side = work.planes.shape[1]
    pitch = _pitch(side)
    rows = address_in(work.rows)
    work.rows[: side * pitch] = 0
    for i in range_of(listed, side, total):
        last = listed.lasts[i]
        column = last if last < side - LANE else last + pitch - side
        row = rows + (listed.turns[i] - total) * pitch
        poke(row + column, byte_of(listed, i, side, total, offset))
    return rows


@lean_kernel
def _xor_square(
    work: Workspace, total: int, own_axis: int, payload: int, target: int, target_stride: int
) -> None:
    """XOR a square's rows. For a receiver, the payload stands in for the rows of its own axis."""
    planes = work.planes
    digits = work.digits
    side = planes.shape[1]
    offset = _offset(work)
    pitch = _pitch(side)
    if work.listed.bounds[side] * _LISTED_UP_TO <= side * side:
        rows = _list_last_axes(work, total, offset)
    else:
        rows = _xor_last_axes(work, total, offset)
    for first in range(0, side, LANE):
        x = _lane_start(first, side)
        for axis in range(len(digits)):
            digit = digits[axis]
            weight = work.weights[axis]
            source = planes[axis, digit] + offset + x
            if axis == own_axis:
                digit = 0
                weight = side
                source = payload + x - side
            elif planes[axis, digit] == work.idle:
                continue
            for shift in range(1, side):
                source += weight if digit + shift != side else weight - side * weight
                prefetch(source + _AHEAD)
                row = rows + shift * pitch + first
                store_lane(row, xor(load_lane(row), load_lane(source)))
        digit = -1 if own_axis == SERVER else digits[own_axis]
        for shift in range(1, side):
            row = target + wrapped(digit + shift, side) * target_stride
            store_lane(row + x, load_lane(rows + shift * pitch + first))


@lean_kernel
def _solve_row(
    work: Workspace, total: int, axis: int, value: int, payload: int, target: int
) -> None:
    """Decode one row of a file, for a receiver on one of the last two axes.

    Such a receiver has one byte in each row of a square.
    """
    planes = work.planes
    digits = work.digits
    side = planes.shape[1]
    offset = _offset(work)
    known = address_in(work.rows)
    on_sum_axis = axis == len(planes) - 1
    star = wrapped(value + side - total, side) if on_sum_axis else value
    for shift in range(1, side):
        last = wrapped(star + side - shift, side) if on_sum_axis else value
        prefetch(payload + (shift - 1) * side + side * side)
        poke(known + shift, peek(payload + (shift - 1) * side + last))
    for other in range(len(digits)):
        weight = work.weights[other]
        digit = digits[other]
        source = planes[other, digit] + offset
        for shift in range(1, side):
            source += weight if digit + shift != side else weight - side * weight
            poke(known + shift, peek(known + shift) ^ peek(source))
    others = planes[-2] if on_sum_axis else planes[-1]
    for shift in range(1, side):
        wanted = wrapped(star + (side - shift if on_sum_axis else shift), side)
        source = others[np.uint64(wanted if on_sum_axis else wrapped(total + wanted, side))]
        poke(target + wanted, peek(source + offset) ^ peek(known + shift))


@lean_kernel
def code(
    positions: Positions,
    slices: Slices,
    payload: int,
    file: Strips,
    seat: int,
    first_plane: int,
    work: Workspace,
    start: int,
    stop: int,
) -> None:
    """Encode the steps from `start` to `stop`, or decode them for one seat.

    The steps are numbered through all planes.
    """
    loads = positions.loads
    steps = positions.step_starts.shape[1] - 1
    digits = work.digits
    axes, side = loads.shape
    leading = axes - 2
    full_size = side * (side - 1)
    scratch = address_in(work.square)
    own_axis = SERVER if seat == SERVER else seat % axes
    own_value = seat // axes
    for number in range(start, stop):
        own_plane, step = divmod(number, steps)
        plane = first_plane + own_plane
        alike = 0
        if number == start or step == 0:
            _find_planes(slices, own_plane, work.idle, work.planes)
            list_busy(loads, plane, work.planes, work.listed)
        while positions.first_planes[alike + 1] <= plane:
            alike += 1
        earlier = (plane - positions.first_planes[alike]) * positions.step_starts[alike, steps]
        at = payload + positions.starts[alike] + earlier + positions.step_starts[alike, step]
        set_digits(digits[:-1], step, side)
        if 0 <= own_axis < leading - 1 and digits[own_axis] != own_value:
            continue
        for digit in range(side):
            digits[-1] = digit
            busy, total = survey(loads, plane, digits)
            size = full_size if busy else positions.partial_sizes[alike, total]
            square = at if size == full_size else scratch
            row = (
                0 if seat == SERVER else start_of(file, 0, own_plane) + (step * side + digit) * side
            )
            if seat == SERVER and size == full_size:
                _xor_square(work, total, own_axis, at, at, side)
            elif seat == SERVER:
                encode_partial(work.listed, side, total, _offset(work), at)
            elif own_axis >= leading:
                if size < full_size:
                    spread_partial(work.listed, side, total, at, scratch)
                _solve_row(work, total, own_axis, own_value, square, row)
            elif own_axis >= 0 and digits[own_axis] == own_value:
                first_row = row - own_value * work.own_weight
                _xor_square(work, total, own_axis, at, first_row, work.own_weight)
            at += size


# --------------------------------------------------------------------------------------------------
# Coding a grid's layer whose files are cut into *planes* of F bytes, one byte for each piece.

# A message's byte costs about as much as streaming this many.
_BYTE_COST = 8


class Planes:
    """Codes a layer that is in planes. Threads take ranges of its steps, which share no byte."""

    def __init__(self, loads: Loads) -> None:
        grid = loads.layer.array
        assert isinstance(grid, Grid)
        self._grid = grid
        self._loads = loads
        self._positions = Positions.of(grid, loads.by_seat)

    def encode(self, slices: Slices, payload: Bytes, start: int, stop: int) -> None:
        planes = int(self._loads.by_seat.max())
        nowhere = Strips.packed(self._loads.at, self._loads.at)
        self._run(slices, address_of(payload) + start, nowhere, SERVER, 0, planes, stop - start)

    def decode(self, entry: int, slices: Slices, payload: int, file: Strips) -> None:
        loads = self._loads
        seat, at, planes = (int(of[entry]) for of in (loads.seats, loads.at, loads.length))
        self._run(slices, payload, file, seat, at, planes, planes * self._grid.pieces)

    def _run(
        self, slices: Slices, payload: int, file: Strips, seat: int, at: int, planes: int, size: int
    ) -> None:
        grid = self._grid
        idle = np.zeros(grid.pieces if seat == SERVER else grid.stars, np.uint8)
        arguments = self._positions, slices, payload, file, seat, at

        def code_steps(start: int, stop: int) -> None:
            code(*arguments, Workspace.allocate(grid, seat, address_of(idle)), start, stop)

        run_ranges(code_steps, planes * self._positions.steps, _BYTE_COST * size)

    def messages(self) -> Iterator[tuple[Ints, Ints, Ints]]:
        """For study, the seats, pieces and payload symbols of each message."""
        return messages(self._grid, self._loads.by_seat)
