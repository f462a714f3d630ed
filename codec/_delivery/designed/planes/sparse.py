"""What the last two axes put into a square, at a cost that follows their busy seats.

The message at a square's `shift` and `last` has the seat `last` on the axis before the last. On the
last axis it has the seat `last` + `turn`, where the *turn* is the shift plus the sum of the
square's coordinates. So one list, by turn, says for all squares of a plane which messages have a
busy seat on those axes. A square takes the q - 1 turns that follow its sum.
"""

from typing import Any, NamedTuple

import numpy as np

from ...._kernels.intrinsics import peek, poke
from ...._kernels.jit import inlined, lean_kernel
from ...._placement.designed.arrays.grid import wrapped
from ...._types import Ints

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
