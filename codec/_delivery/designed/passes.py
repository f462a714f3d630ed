"""Coding a layer of short pieces, in a time that follows the pieces that are sent.

Each busy seat makes one pass over its messages, while its own pieces stay in the CPU's cache. An
idle seat costs nothing. `staging.py` makes one source of each seat's slices, and each family of
arrays has a `Walk` that takes the pieces to their messages.

What a receiver cancels is the payload of a smaller array of the same family, whose pieces are the
ones in its cache. So the same passes decode.
"""

from functools import cached_property, partial

import numpy as np

from ..._arrays.grid import Grid
from ..._arrays.subsets import Subsets
from ..._kernels.jit import lean_kernel
from ..._kernels.pieces import Slices, Strips, copy_bytes
from ..._kernels.xor import address_of
from ..._system.resources import run_each, threads_for
from ..._types import Bytes, Ints, Symbols
from .grid_passes import GridWalk
from .loads import Loads
from .rows import Rows
from .staging import Walk, groups_of
from .subset_passes import SubsetsWalk

# A longer message is quicker to make in one go than to come back to for each of its seats.
_LONGEST_MESSAGE = 256
# With fewer pieces in a file, passes would save microseconds, and take seconds to compile.
_FEWEST_PIECES = 1 << 11
# The working space is a few times one seat's pieces, and for a grid a number for each message.
_MOST_SEAT_BYTES = 64 << 20
_MOST_GRID_MESSAGES = 1 << 24
# Adding a piece costs about as much as streaming this many bytes.
_PIECE_COST = 12


class Passes(Rows):
    """Codes a layer seat by seat, where `Rows` goes message by message."""

    @staticmethod
    def can_code(loads: Loads) -> bool:
        array = loads.layer.array
        is_known = isinstance(array, Subsets | Grid) and loads.layer.symbol_bits == 8
        longest = int(loads.by_seat.max())
        if not is_known or array.pieces * longest > _MOST_SEAT_BYTES:
            return False
        has_table = isinstance(array, Grid)
        return not has_table or array.messages <= min(_MOST_GRID_MESSAGES, (1 << 32) // longest)

    @staticmethod
    def pay_for(loads: Loads) -> bool:
        is_short = loads.by_seat.max() <= _LONGEST_MESSAGE
        return bool(is_short and loads.layer.array.pieces >= _FEWEST_PIECES)

    @cached_property
    def _walk(self) -> GridWalk | SubsetsWalk:
        array = self._loads.layer.array
        if isinstance(array, Grid):
            return GridWalk.of(array, self._loads.by_seat)
        assert isinstance(array, Subsets)
        return SubsetsWalk.of(array, self._loads.by_seat)

    def encode(self, slices: Slices, payload: Bytes, start: int, stop: int) -> None:
        payload[start:stop] = 0
        _add_slices(self._walk, slices, address_of(payload) + start)

    def decode(self, entry: int, slices: Slices, payload: int, file: Strips) -> None:
        loads = self._loads
        seat, at, length = (int(of[entry]) for of in (loads.seats, loads.at, loads.length))
        inbox = self._walk.inbox_of(seat, length)
        # Pieces may overlap in the file, so they are solved apart from it.
        solved = np.empty(len(inbox.starts) * length, np.uint8)
        _move_inbox(
            inbox.starts, inbox.pieces, payload + at, address_of(solved), file, length, False
        )
        _add_slices(inbox.known, slices, address_of(solved))
        _move_inbox(
            inbox.starts, inbox.pieces, payload + at, address_of(solved), file, length, True
        )


def _add_slices(walk: Walk, slices: Slices, payload: int) -> None:
    """XOR every seat's slices onto its messages, which start at the address `payload`."""
    for group in groups_of(slices, walk.place_of_seat, walk.pieces):
        work = walk.pieces * int((_PIECE_COST + group.lengths).sum())
        run_each(partial(walk.add, group, payload), walk.blocks(group, threads_for(work)), work)


@lean_kernel
def _move_inbox(
    starts: Ints, pieces: Symbols, payload: int, solved: int, file: Strips, length: int, out: bool
) -> None:
    """Copy a seat's messages from the payload to `solved`, or with `out` from there to the file."""
    first = file.first[0]
    stride = file.stride[0]
    last = file.last[0]
    for i in range(len(starts)):
        own = solved + i * length
        other = min(first + np.int64(pieces[i]) * stride, last) if out else payload + starts[i]
        copy_bytes(other if out else own, own if out else other, length)
