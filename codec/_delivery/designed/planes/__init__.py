"""Coding a grid's layer whose files are cut into *planes* of F bytes, one byte for each piece.

The payload is in planes too: its plane r has byte r of each message that is so long. `plain.py`
says what that means, message by message, and `squares.py` computes the same a square at a time.
"""

from collections.abc import Iterator

import numpy as np

from ...._kernels.pieces import Slices, Strips
from ...._kernels.xor import address_of
from ...._placement.designed.arrays.grid import Grid
from ...._system.threads import run_ranges
from ...._types import Bytes, Ints
from ..loads import Loads
from . import plain
from .positions import Positions
from .squares import SERVER, Workspace, code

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
        return plain.messages(self._grid, self._loads.by_seat)
