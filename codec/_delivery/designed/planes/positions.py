"""Where messages lie in the payload, whose planes leave out those of idle seats alone.

A *square* is the messages whose points differ only in the last coordinate: a row of q bytes for
each shift. A step is the q squares of a plane that differ only in the coordinate before the last.
"""

from typing import NamedTuple

import numpy as np

from ...._kernels.jit import inlined, kernel
from ...._placement.designed.arrays.grid import Grid, set_digits, wrapped
from ...._types import Ints, bounds_of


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
