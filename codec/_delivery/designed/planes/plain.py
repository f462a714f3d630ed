"""The messages of a grid in planes, one at a time. `squares.py` must give the same bytes."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ...._placement.designed.arrays.grid import Grid
from ...._types import Ints, bounds_of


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
