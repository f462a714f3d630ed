"""Coding a grid's layer whose files are cut into planes of F bytes, one byte for each piece.

The payload goes in *rounds*: round r has byte r of each message that is so long, and so XORs one
plane for each seat. A *block* is the messages whose points differ only in the last coordinate:
a row of q bytes for each shift. All axes but the last two give a row as one run of bytes.
A *sheet* is the q blocks that differ in the coordinate before the last.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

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
from ..._placement.designed.arrays.grid import Grid, set_digits, wrapped
from ..._system.threads import run_ranges
from ..._types import Bytes, Ints, bounds_of
from .loads import Loads

_SERVER = -1
_OUT, _IN = np.True_, np.False_
_AHEAD = 3 * LINE
# A message's byte costs about as much as streaming this many.
_BYTE_COST = 8


class _Rounds(NamedTuple):
    """A *level* is the rounds from one distinct load up to the next, all laid out alike."""

    loads: Ints  # [axis, value]
    level_bounds: Ints  # In rounds.
    level_starts: Ints  # In the payload.
    sheet_starts: Ints  # [level, sheet]: within a round.
    thin_sizes: Ints  # [level, sum]: of a block whose seats are idle on all but the last two axes.


class _Work(NamedTuple):
    """One thread's working space."""

    planes: Ints  # [axis, value]: the address of each seat's plane in this round.
    digits: Ints  # The block's coordinates.
    weights: Ints  # By axis: how far apart its values lie in a plane.
    tile: Bytes  # The block's rows on the last two axes.
    block: Bytes


class Planes:
    def __init__(self, loads: Loads) -> None:
        grid = loads.layer.array
        assert isinstance(grid, Grid)
        self._grid, self._loads = grid, loads
        self._sheets = grid.pieces // grid.side**2
        by_axis, bounds = grid.by_axis(loads.by_seat), np.union1d(0, loads.by_seat)
        sheet_starts, thin_sizes = _lay_out(by_axis, bounds[:-1], self._sheets)
        level_starts = bounds_of(np.diff(bounds) * sheet_starts[:, -1])
        self._rounds = _Rounds(by_axis, bounds, level_starts, sheet_starts, thin_sizes)

    def encode(self, slices: Slices, payload: Bytes, start: int, stop: int) -> None:
        rounds = int(self._rounds.level_bounds[-1])
        nowhere = Strips.packed(self._loads.at, self._loads.at)
        self._run(slices, address_of(payload) + start, nowhere, _SERVER, 0, rounds, stop - start)

    def decode(self, entry: int, slices: Slices, payload: int, file: Strips) -> None:
        loads = self._loads
        seat, at, rounds = (int(of[entry]) for of in (loads.seats, loads.at, loads.length))
        self._run(slices, payload, file, seat, at, rounds, rounds * self._grid.pieces)

    def _run(
        self, slices: Slices, payload: int, file: Strips, seat: int, at: int, rounds: int, size: int
    ) -> None:
        idle = np.zeros(self._grid.pieces if seat == _SERVER else self._grid.stars, np.uint8)
        arguments = self._rounds, slices, address_of(idle), payload, file, seat, at
        steps = rounds * self._sheets
        run_ranges(lambda start, stop: _code(*arguments, start, stop), steps, _BYTE_COST * size)

    def messages(self) -> Iterator[tuple[Ints, Ints, Ints]]:
        """For study, the seats, pieces and payload symbols of each message."""
        grid, rounds = self._grid, self._rounds
        side, weights = grid.side, grid.side ** np.arange(grid.dimensions)[::-1]
        levels = rounds.level_bounds.searchsorted(np.arange(rounds.level_bounds[-1]), "right") - 1
        cursors = bounds_of(rounds.sheet_starts[levels, -1])
        ranges = [range(side)] * (grid.dimensions - 1)
        for *block, shift, last in product(*ranges, range(1, side), range(side)):
            point = np.array([*block, last])
            seats = np.append(point, (point.sum() + shift) % side) * grid.axes + range(grid.axes)
            pieces = point @ weights + np.append(((point + shift) % side - point) * weights, 0)
            length = self._loads.by_seat[seats].max()
            yield seats, pieces, cursors[:length].copy()
            cursors[:length] += 1


@inlined
def _is_sent(loads: Ints, round_: int, total: int, shift: int, last: int) -> Any:
    """Whether a message of a thin block reaches this round."""
    side = loads.shape[1]
    on_sum_axis = wrapped(wrapped(total + shift, side) + last, side)
    return loads[-2, last] > round_ or loads[-1, on_sum_axis] > round_


@inlined
def _survey(loads: Ints, round_: int, digits: Ints) -> tuple[bool, int]:
    """Whether any of the seats of some leading coordinates is busy, and their sum."""
    busy, total = False, 0
    for axis in range(len(digits)):
        busy |= loads[axis, digits[axis]] > round_
        total = wrapped(total + digits[axis], loads.shape[1])
    return busy, total


@kernel
def _lay_out(loads: Ints, first_rounds: Ints, sheets: int) -> tuple[Ints, Ints]:
    axes, side = loads.shape
    starts = np.zeros((len(first_rounds), sheets + 1), np.int64)
    thin_sizes = np.full((len(first_rounds), side), side * (side - 1), np.int64)
    digits = np.empty(axes - 3, np.int64)
    for level, round_ in enumerate(first_rounds):
        for last in range(side):
            for value in range(side):
                if loads[-2, last] <= round_ and loads[-1, value] <= round_:
                    for total in range(side):
                        thin_sizes[level, total] -= wrapped(total + last, side) != value
        for sheet in range(sheets):
            set_digits(digits, sheet, side)
            busy, total = _survey(loads, round_, digits)
            size = 0
            for value in range(side):
                full = busy or loads[axes - 3, value] > round_
                size += side * (side - 1) if full else thin_sizes[level, (total + value) % side]
            starts[level, sheet + 1] = starts[level, sheet] + size
    return starts, thin_sizes


@inlined
def _find_planes(slices: Slices, plane: int, idle: int, planes: Ints) -> None:
    axes, side = planes.shape
    for value in range(side):
        for axis in range(axes):
            seat, planes[axis, value] = value * axes + axis, idle
            for s in range(slices.bounds[seat], slices.bounds[seat + 1]):
                if 0 <= plane - slices.at[s] < slices.length[s]:
                    planes[axis, value] = start_of(slices.strips, s, plane - slices.at[s])


@inlined
def _offset(work: _Work) -> Any:
    """Where the block's own row lies in a plane."""
    offset = 0
    for axis in range(len(work.digits)):
        offset += work.digits[axis] * work.weights[axis]
    return offset


@inlined
def _pitch(side: int) -> int:
    return -(-side // LANE) * LANE


@inlined
def _lane_start(first: int, side: int) -> int:
    """In a tile a row is whole lanes. Its last lane overlaps the one before, and is kept apart."""
    return min(first, side - LANE)


@inlined
def _xor_last_axes(work: _Work, total: int, offset: int) -> Any:
    """The address of a tile with a row for each shift, from the last two axes alone.

    These have another seat in each byte of a row, so what they put in has to be transposed.
    """
    planes, side = work.planes, work.planes.shape[1]
    pitch, one = _pitch(side), address_in(work.tile)
    other, doubled = one + pitch * pitch, one + 2 * pitch * pitch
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
            x, shift = _lane_start(first, side), _lane_start(second, side)
            transpose(one + shift * pitch + first, pitch, doubled + x * skewed + shift, skewed)
    return one


@lean_kernel
def _xor_block(
    work: _Work, total: int, own_axis: int, payload: int, target: int, target_stride: int
) -> None:
    """XOR a block's rows. For a receiver, the payload stands in for the rows of its own axis."""
    planes, digits = work.planes, work.digits
    side, offset = planes.shape[1], _offset(work)
    pitch, tile = _pitch(side), _xor_last_axes(work, total, offset)
    for first in range(0, side, LANE):
        x = _lane_start(first, side)
        for axis in range(len(digits)):
            digit, weight = digits[axis], work.weights[axis]
            source = planes[axis, digit] + offset + x
            if axis == own_axis:
                digit, weight, source = 0, side, payload + x - side
            for shift in range(1, side):
                source += weight if digit + shift != side else weight - side * weight
                prefetch(source + _AHEAD)
                row = tile + shift * pitch + first
                store_lane(row, xor(load_lane(row), load_lane(source)))
        digit = -1 if own_axis == _SERVER else digits[own_axis]
        for shift in range(1, side):
            row = target + wrapped(digit + shift, side) * target_stride
            store_lane(row + x, load_lane(tile + shift * pitch + first))


@lean_kernel
def _solve_row(work: _Work, total: int, axis: int, value: int, payload: int, target: int) -> None:
    """For a receiver on one of the last two axes, which has one byte in each row of a block."""
    planes, digits = work.planes, work.digits
    side, offset, known = planes.shape[1], _offset(work), address_in(work.tile)
    on_sum_axis = axis == len(planes) - 1
    star = wrapped(value + side - total, side) if on_sum_axis else value
    for shift in range(1, side):
        last = wrapped(star + side - shift, side) if on_sum_axis else value
        prefetch(payload + (shift - 1) * side + side * side)
        poke(known + shift, peek(payload + (shift - 1) * side + last))
    for other in range(len(digits)):
        weight, digit = work.weights[other], digits[other]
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
def _move_thin(
    loads: Ints, round_: int, total: int, block: int, payload: int, out: np.bool_
) -> None:
    """Copy the messages that a thin block sends, out to the payload or in from it."""
    side = loads.shape[1]
    for shift in range(1, side):
        for last in range(side):
            if _is_sent(loads, round_, total, shift, last):
                at = block + (shift - 1) * side + last
                poke(payload if out else at, peek(at if out else payload))
                payload += 1


@kernel
def _code(
    rounds: _Rounds,
    slices: Slices,
    idle: int,
    payload: int,
    file: Strips,
    seat: int,
    first_round: int,
    start: int,
    stop: int,
) -> None:
    """Encode, or decode for one seat, some steps. A step is one sheet of one round."""
    loads, sheets = rounds.loads, rounds.sheet_starts.shape[1] - 1
    axes, side = loads.shape
    leading, full_size = axes - 2, side * (side - 1)
    own_axis = _SERVER if seat == _SERVER else seat % axes
    own_value = seat // axes
    work = _Work(
        np.empty((axes, side), np.int64),
        np.empty(leading, np.int64),
        np.zeros(leading, np.int64),
        np.empty(4 * _pitch(side) ** 2, np.uint8),
        np.empty(full_size, np.uint8),
    )
    digits, scratch = work.digits, address_in(work.block)
    # A cached plane lacks one coordinate: the receiver's own, or else the last.
    weight, own_weight = 1 if own_axis >= leading else side, side
    for axis in range(leading - 1, -1, -1):
        if axis == own_axis:
            own_weight = weight
        else:
            work.weights[axis] = weight
            weight *= side

    for step in range(start, stop):
        plane, sheet = divmod(step, sheets)
        round_ = first_round + plane
        if step == start or sheet == 0:
            _find_planes(slices, plane, idle, work.planes)
        level = 0
        while rounds.level_bounds[level + 1] <= round_:
            level += 1
        earlier = (round_ - rounds.level_bounds[level]) * rounds.sheet_starts[level, sheets]
        at = payload + rounds.level_starts[level] + earlier + rounds.sheet_starts[level, sheet]
        set_digits(digits[:-1], sheet, side)
        if 0 <= own_axis < leading - 1 and digits[own_axis] != own_value:
            continue
        for digit in range(side):
            digits[-1] = digit
            busy, total = _survey(loads, round_, digits)
            size = full_size if busy else rounds.thin_sizes[level, total]
            row = 0 if seat == _SERVER else start_of(file, 0, plane) + (sheet * side + digit) * side
            if seat == _SERVER and size:
                _xor_block(work, total, own_axis, at, at if size == full_size else scratch, side)
                if size < full_size:
                    _move_thin(loads, round_, total, scratch, at, _OUT)
            elif own_axis >= leading:
                if size < full_size:
                    _move_thin(loads, round_, total, scratch, at, _IN)
                _solve_row(
                    work, total, own_axis, own_value, at if size == full_size else scratch, row
                )
            elif own_axis >= 0 and digits[own_axis] == own_value:
                _xor_block(work, total, own_axis, at, row - own_value * own_weight, own_weight)
            at += size
