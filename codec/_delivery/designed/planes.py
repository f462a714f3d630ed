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

from ..._kernels.intrinsics import LANE, LINE, load_lane, peek, poke, prefetch, store_lane, xor
from ..._kernels.jit import inlined, kernel, lean_kernel
from ..._kernels.moves import copy_bytes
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
    operands: Ints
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


@lean_kernel
def _xor_block(
    work: _Work, total: int, own_axis: int, payload: int, target: int, target_stride: int
) -> None:
    """XOR a block's rows. For a receiver, the payload stands in for the rows of its own axis."""
    planes, digits, operands = work.planes, work.digits, work.operands
    side, offset = planes.shape[1], _offset(work)
    # The last two axes have another seat in each byte of a row, so they are read across a tile
    # that repeats itself, to save the wrapping.
    pitch, by_last = 2 * side, address_in(work.tile)
    by_sum, row = by_last + side * pitch, by_last + 2 * side * pitch
    for value in range(side):
        source = planes[-2, value] + offset
        copy_bytes(by_last + value * pitch, source, side)
        copy_bytes(by_last + value * pitch + side, source, side)
        prefetch(source + _AHEAD)
        source = planes[-1, wrapped(total + value, side)] + offset
        copy_bytes(by_sum + value * side, source, side)
        copy_bytes(by_sum + (value + side) * side, source, side)
        prefetch(source + _AHEAD)
    for shift in range(1, side):
        one, other, out = by_last + shift, by_sum + shift * side, row + shift * side
        for last in range(side):
            poke(out + last, peek(one + last * (pitch + 1)) ^ peek(other + last * (side + 1)))

    for shift in range(1, side):
        place = shift - 1
        for axis in range(len(digits)):
            value = wrapped(digits[axis] + shift, side)
            if axis == own_axis:
                operands[axis], place = payload + (shift - 1) * side, value
            else:
                moved = (value - digits[axis]) * work.weights[axis]
                operands[axis] = planes[axis, digits[axis]] + offset + moved
                prefetch(operands[axis] + _AHEAD)
        for first in range(0, side, LANE):
            at = min(first, side - LANE)
            lane = load_lane(row + shift * side + at)
            for operand in operands:
                lane = xor(lane, load_lane(operand + at))
            store_lane(target + place * target_stride + at, lane)


@lean_kernel
def _solve_row(work: _Work, total: int, axis: int, value: int, payload: int, target: int) -> None:
    """For a receiver on one of the last two axes, which has one byte in each row of a block."""
    planes, digits = work.planes, work.digits
    side, offset, known = planes.shape[1], _offset(work), address_in(work.tile)
    on_sum_axis = axis == len(planes) - 1
    star = wrapped(value + side - total, side) if on_sum_axis else value
    for other in range(len(digits)):
        weight, digit = work.weights[other], digits[other]
        source = planes[other, digit] + offset - digit * weight
        for shift in range(1, side):
            byte = peek(source + wrapped(digit + shift, side) * weight)
            poke(known + shift, byte ^ peek(known + shift) if other else byte)
    for shift in range(1, side):
        if on_sum_axis:
            wanted = last = wrapped(star + side - shift, side)
            source = planes[-2, last]
        else:
            wanted, last = wrapped(star + shift, side), value
            source = planes[-1, wrapped(total + wanted, side)]
        byte = peek(payload + (shift - 1) * side + last) ^ peek(source + offset)
        poke(target + wanted, byte ^ peek(known + shift))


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
        np.empty(leading, np.int64),
        np.empty(5 * side * side, np.uint8),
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
