"""Coding a layer whose pieces are runs of symbols, message by message. It serves any array."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..._arrays.protocol import Arrangement
from ..._kernels.pieces import (
    PIECE_COST,
    Cells,
    Slices,
    Strips,
    add_messages,
    position_of,
    solve_messages,
)
from ..._system.resources import run_each
from ..._types import Bytes, Ints
from .loads import Loads

# A batch of cells stays in the core's cache, and is short enough to share out among threads.
_BATCH_CELLS = 1 << 15
_BATCH_SYMBOLS = 1 << 21


class Rows:
    """Codes a layer in batches of messages, which the array lists cell by cell."""

    def __init__(self, loads: Loads) -> None:
        self._loads = loads
        self._bits = loads.layer.symbol_bits == 1

    @cached_property
    def _arrangement(self) -> Arrangement:
        return self._loads.layer.array.arrange(self._loads.by_seat)

    def encode(self, slices: Slices, payload: Bytes, start: int, stop: int) -> None:
        """Fill the payload's symbols from `start` to `stop`, and leave those before them alone."""
        symbol_bits = self._loads.layer.symbol_bits
        payload[-(-start * symbol_bits // 8) : -(-stop * symbol_bits // 8)] = 0
        position = position_of(payload, symbol_bits) + start
        length = int(self._loads.by_seat.max())
        self._run(None, length, True, lambda c: add_messages(c, slices, position, self._bits))

    def decode(self, entry: int, slices: Slices, payload: int, file: Strips) -> None:
        loads = self._loads
        size, start, width, _ = (int(field[entry]) for field in loads.cut)
        disjoint = start + width * loads.layer.array.pieces <= size
        position = payload + int(loads.at[entry])
        length = int(loads.length[entry])
        self._run(
            int(loads.seats[entry]),
            length,
            disjoint,
            lambda cells: solve_messages(cells, slices, position, file, length, self._bits),
        )

    def _run(
        self, receiver: int | None, length: int, disjoint: bool, code: Callable[[Cells], None]
    ) -> None:
        steps, cells = self._arrangement.steps(receiver)
        batch = max(1, min(_BATCH_CELLS, _BATCH_SYMBOLS // length) // cells)
        # Threads must not share a byte.
        work = len(steps) * cells * (length + PIECE_COST) if disjoint and not self._bits else 0
        run_each(
            lambda at: code(self._arrangement.cells(receiver, at, min(at + batch, steps.stop))),
            steps[::batch],
            work,
        )

    def messages(self) -> Iterator[tuple[Ints, Ints, Ints]]:
        """For study, the seats, pieces and payload symbols of each message."""
        steps, _ = self._arrangement.steps(None)
        cells = self._arrangement.cells(None, steps.start, steps.stop)
        for start, low, high in zip(cells.starts, cells.bounds, cells.bounds[1:], strict=False):
            seats = cells.seats[low:high]
            yield seats, cells.pieces[low:high], start + np.arange(self._loads.by_seat[seats].max())
