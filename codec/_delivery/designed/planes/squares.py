"""Encoding and decoding a grid in planes, a square at a time.

On all axes but the last two, a row of a square is one run of bytes in one seat's plane. The last
two have another seat in each byte of a row, so what they put in has to be transposed.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._kernels.intrinsics import (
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
from ...._kernels.jit import inlined, lean_kernel
from ...._kernels.pieces import Slices, Strips, start_of
from ...._kernels.xor import address_in
from ...._placement.designed.arrays.grid import Grid, set_digits, wrapped
from ...._types import Bytes, Ints
from .positions import Positions, survey
from .sparse import Listed, byte_of, encode_partial, list_busy, range_of, spread_partial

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
