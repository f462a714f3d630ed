"""`grid:q,m`, the design of Yan, Cheng, Tang and Chen.

A piece is a point of m coordinates from 0 to q - 1, numbered with the last one fastest. Axis i < m
has the value x_i at a point, and axis m the sum of the coordinates modulo q. Seat s is on axis
s mod (m + 1), and caches the points where that axis has the value s // (m + 1). So the first
users fall on different axes, and share messages however few they are.
"""

import struct
from typing import Any, NamedTuple, Self

import numpy as np

from .._errors import InputError
from .._kernels.jit import inlined, kernel, lean_kernel
from .._kernels.pieces import Cells
from .._types import Ints, bounds_of
from .._wire import Reader
from ..limits import MAX_SEATS, require_at_most
from .protocol import Arrangement, Array

_FIELDS = struct.Struct("<II")
_NOBODY = -1
# The start of every so many points' messages is kept, and the others are walked to.
_CHECKPOINT = 256
_ROUGH_FROM_SIDE = 64


class Grid(Array):
    """The array `grid:q,m`, where q is its `side` and m its `dimensions`."""

    CODE = 2

    def __init__(self, side: int, dimensions: int) -> None:
        self.name = f"grid:{side},{dimensions}"
        if side < 2 or dimensions < 1:
            raise InputError(f"{self.name} is no design: grid:q,m needs q >= 2 and m >= 1")
        self.side = side
        self.dimensions = dimensions
        self.axes = dimensions + 1
        self.seats = self.axes * side
        require_at_most(self.seats, MAX_SEATS, "seats")
        self.stars = side ** (dimensions - 1)
        self.pieces = self.stars * side
        self.messages = self.pieces * (side - 1)

    @classmethod
    def read(cls, reader: Reader) -> Self:
        return cls(*reader.fields(_FIELDS))

    def pack(self) -> bytes:
        return _FIELDS.pack(self.side, self.dimensions)

    def star_run(self, seat: int) -> int:
        """The length of the runs of consecutive pieces in which a seat's stars come."""
        return int(self.side ** max(0, self.dimensions - 1 - seat % self.axes))

    def stars_of(self, seat: int, start: int, stop: int) -> Ints:
        value, axis = divmod(seat, self.axes)
        return _stars(self.side, self.dimensions, axis, value, self.star_run(seat), start, stop)

    def common_stars(self, seats: set[int]) -> int:
        values = {seat % self.axes: seat // self.axes for seat in seats}
        if len(values) < len(seats):
            return 0
        if len(values) == self.axes:
            return int(values.pop(self.dimensions) == sum(values.values()) % self.side)
        return int(self.side ** (self.dimensions - len(values)))

    def by_axis(self, loads: Ints) -> Ints:
        """The seats' loads, rearranged as [axis, value]."""
        return np.ascontiguousarray(loads.reshape(self.side, self.axes).T)

    def message_symbols(self, loads: Ints) -> Ints:
        return self._message_symbols(loads, exact=True)

    def rough_message_symbols(self, loads: Ints) -> Ints:
        exact = self.side < _ROUGH_FROM_SIDE or self.dimensions == 1
        return self._message_symbols(loads, exact)

    def _message_symbols(self, loads: Ints, exact: bool) -> Ints:
        totals = np.zeros(len(loads), np.int64)
        idle = np.empty((self.axes, self.side), np.int64)
        work = np.empty((3, max(self.axes, 2 * self.side)), np.int64)
        _add_up_messages(loads, np.argsort(loads, axis=1), self.messages, exact, idle, work, totals)
        return totals

    def arrange(self, loads: Ints) -> Arrangement:
        return _ByPoint(self, loads)


class _AxisLoads(NamedTuple):
    """The seats' loads, and sums of the lengths of messages, by [axis, value].

    A seat's sums hold for a point at which it has the longest load of the axes below m.
    """

    own: Ints
    all_sums: Ints  # The length of a message for every value of axis m, together.
    lower_sums: Ints  # The same for the values below a receiver's.


class _ByPoint(Arrangement):
    """A grid's messages, point by point.

    A point has a message for each value of axis m but its own, in rising order of value.
    """

    def __init__(self, grid: Grid, loads: Ints) -> None:
        self._grid = grid
        self._own = grid.by_axis(loads)
        self._all_sums = self._sums_below(grid.side)
        self._checkpoints = _checkpoints(self._loads(0), grid.pieces)

    def _sums_below(self, value: int) -> Ints:
        last_axis = np.sort(self._own[-1, :value])
        shorter = last_axis.searchsorted(self._own)
        sums = bounds_of(last_axis)
        return np.asarray(shorter * self._own + sums[-1] - sums[shorter])

    def _loads(self, value: int) -> _AxisLoads:
        return _AxisLoads(self._own, self._all_sums, self._sums_below(value))

    def steps(self, receiver: int | None) -> tuple[range, int]:
        grid = self._grid
        if receiver is None:
            return range(grid.pieces), grid.seats
        if receiver % grid.axes == grid.dimensions:
            return range(grid.pieces), grid.axes
        return range(grid.stars), grid.seats

    def cells(self, receiver: int | None, start: int, stop: int) -> Cells:
        grid = self._grid
        value, axis = (0, _NOBODY) if receiver is None else divmod(receiver, grid.axes)
        if receiver is None or axis == grid.dimensions:
            points = np.arange(start, stop)
        else:
            points = grid.stars_of(receiver, start, stop)
        starts, seats, pieces = _cells(self._loads(value), self._checkpoints, points, axis, value)
        return Cells(starts, grid.axes * np.arange(len(starts) + 1), seats, pieces)


@inlined
def set_digits(digits: Ints, number: int, side: int) -> None:
    for i in range(len(digits) - 1, -1, -1):
        number, digits[i] = divmod(number, side)


@inlined
def _count_up(digits: Ints, side: int) -> None:
    for i in range(len(digits) - 1, -1, -1):
        digits[i] += 1
        if digits[i] < side:
            return
        digits[i] = 0


@inlined
def wrapped(value: int, side: int) -> int:
    """`value` modulo `side`, for a value below twice `side`."""
    return value - side if value >= side else value


@inlined
def _survey(own: Ints, digits: Ints) -> tuple[int, int]:
    """A point's axis below m with the longest load, and its value on axis m."""
    heaviest = 0
    total = 0
    for axis in range(len(digits)):
        if own[axis, digits[axis]] > own[heaviest, digits[heaviest]]:
            heaviest = axis
        total = wrapped(total + digits[axis], own.shape[1])
    return heaviest, total


@inlined
def _pass_point(loads: _AxisLoads, digits: Ints) -> Any:
    """Step to the next point. Gives the length of this one's messages."""
    axis, total = _survey(loads.own, digits)
    without = max(loads.own[axis, digits[axis]], loads.own[len(digits), total])
    length = loads.all_sums[axis, digits[axis]] - without
    _count_up(digits, loads.own.shape[1])
    return length


@kernel
def _checkpoints(loads: _AxisLoads, points: int) -> Ints:
    starts = np.empty((points + _CHECKPOINT - 1) // _CHECKPOINT, np.int64)
    start = 0
    digits = np.zeros(len(loads.own) - 1, np.int64)
    for point in range(points):
        if point % _CHECKPOINT == 0:
            starts[point // _CHECKPOINT] = start
        start += _pass_point(loads, digits)
    return starts


@kernel
def _stars(
    side: int, dimensions: int, axis: int, value: int, run: int, start: int, stop: int
) -> Ints:
    pieces = np.empty(stop - start, np.int64)
    digits = np.empty(dimensions - 1, np.int64)
    set_digits(digits, start, side)
    high, low = divmod(start, run)
    for i in range(len(pieces)):
        own: Any = value
        if axis == dimensions:
            for digit in digits:
                own = wrapped(own + side - digit, side)
            _count_up(digits, side)
        pieces[i] = (high * side + own) * run + low
        low += 1
        if low == run:
            high = high + 1
            low = 0
    return pieces


@kernel
def _cells(
    loads: _AxisLoads, checkpoints: Ints, points: Ints, own_axis: int, own_value: int
) -> tuple[Ints, Ints, Ints]:
    """The messages of some rising points: all, or for a receiver on axis m only its own."""
    axes, side = loads.own.shape
    last = axes - 1
    room = len(points) * (1 if own_axis == last else side - 1)
    starts = np.empty(room, np.int64)
    seats = np.empty(room * axes, np.int64)
    pieces = np.empty(room * axes, np.int64)

    # A rank among the receiver's stars is a piece's number without one of its coordinates.
    weights = np.zeros(axes, np.int64)
    rank_weights = np.zeros(axes, np.int64)
    weight = 1
    rank_weight = 1
    for axis in range(last - 1, -1, -1):
        weights[axis] = weight
        weight *= side
        if axis != min(own_axis, last - 1):
            rank_weights[axis] = rank_weight
            rank_weight *= side

    digits = np.zeros(last, np.int64)
    reached = 0
    start = 0
    count = 0
    for point in points:
        if reached < point - point % _CHECKPOINT:
            reached = point - point % _CHECKPOINT
            start = checkpoints[point // _CHECKPOINT]
            set_digits(digits, reached, side)
        while reached < point:
            reached = reached + 1
            start = start + _pass_point(loads, digits)
        heaviest, total = _survey(loads.own, digits)
        longest = loads.own[heaviest, digits[heaviest]]
        position = start
        rank = 0
        for axis in range(last):
            rank += digits[axis] * rank_weights[axis]
        low, high = 0, side
        if own_axis == last:
            low, high = own_value, own_value + 1
            position += loads.lower_sums[heaviest, digits[heaviest]]
            position -= max(longest, loads.own[last, total]) if total < own_value else 0
        for value in range(low, high):
            if value == total:
                continue
            shift = wrapped(value + side - total, side)
            cell = count * axes
            for axis in range(axes):
                at = cell + wrapped(axis + axes - max(own_axis, 0), axes)
                seat_value = value if axis == last else digits[axis]
                moved = wrapped(seat_value + shift, side) - seat_value
                seats[at] = seat_value * axes + axis
                if axis == own_axis:
                    pieces[at] = point + moved * weights[axis]
                else:
                    pieces[at] = rank + moved * rank_weights[axis]
            starts[count] = position
            count = count + 1
            position += max(longest, loads.own[last, value])
    return starts[:count], seats[: count * axes], pieces[: count * axes]


@inlined
def _matching(idle: Ints, sums: Ints, scratch: Ints) -> Any:
    """The number of points at which the seats of all axes are idle."""
    axes, side = idle.shape
    for total in range(side):
        sums[total] = idle[0, total]
    for axis in range(1, axes - 1):
        for total in range(2 * side):
            scratch[total] = 0
        for value in range(side):
            if idle[axis, value]:
                shifted = scratch[value:]
                for total in range(side):
                    shifted[total] += sums[total]
        for total in range(side):
            sums[total] = scratch[total] + scratch[total + side]
    matching = 0
    for total in range(side):
        matching += sums[total] * idle[axes - 1, total]
    return matching


@lean_kernel
def _add_up_messages(
    loads: Ints, orders: Ints, messages: int, exact: bool, idle: Ints, work: Ints, totals: Ints
) -> None:
    """Set `totals` to the length of all of a grid's messages, for each row of loads.

    From one load up to the next, every message grows but those whose seats are all idle.

    A message is a choice of one seat on each axis, other than the seats of one point.
    """
    axes, side = idle.shape
    counts = work[2]
    for row in range(len(loads)):
        for axis in range(axes):
            counts[axis] = 0
            for value in range(side):
                idle[axis, value] = 0
        reached = 0
        for i in range(axes * side):
            seat = orders[row, i]
            if loads[row, seat] > reached:
                absent = 1
                for axis in range(axes):
                    absent *= counts[axis]
                if absent:
                    absent -= _matching(idle, work[0], work[1]) if exact else absent // side
                totals[row] += (messages - absent) * (loads[row, seat] - reached)
                reached = loads[row, seat]
            idle[seat % axes, seat // axes] = 1
            counts[seat % axes] += 1
