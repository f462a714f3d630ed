"""Where a user sits, and how one with two seats splits its file between them.

A message is as long as its longest load, so unequal files waste much of it. With two seats, a
user can have each symbol of its pieces sent to either, which evens the loads out.
"""

from typing import TypeVar

from ..._kernels.jit import lean_kernel
from ..._types import Ints
from .arrays.protocol import Array

# Both are part of the format.
_SPREAD = 2654435761
_PASSES = 4

Number = TypeVar("Number", int, Ints)


def seats_of(number: Number, array: Array) -> tuple[Number, ...]:
    """A user's one or two seats.

    `number` is one less than the number in its name, or an array of such numbers.
    """
    lap = number // array.seats
    first = number % array.seats
    if array.seats_per_user == 1:
        return (first,)
    return first, (first + 1 + (lap + 1) * _SPREAD % (array.seats - 1)) % array.seats


@lean_kernel
def balance(firsts: Ints, seconds: Ints, widths: Ints, splits: Ints, loads: Ints) -> None:
    """Add each width to two seats' loads: splits[i] of it to the first, the rest to the second."""
    for i in range(len(widths)):
        splits[i] = (widths[i] + 1) >> 1
        loads[firsts[i]] += splits[i]
        loads[seconds[i]] += widths[i] - splits[i]
    for _ in range(_PASSES):
        for i in range(len(widths)):
            levelling = (loads[seconds[i]] - loads[firsts[i]] + 1) >> 1
            moved = min(max(levelling, -splits[i]), widths[i] - splits[i])
            splits[i] += moved
            loads[firsts[i]] += moved
            loads[seconds[i]] -= moved
