"""The steps of one member's sort, and where they put each holder set."""

from typing import Any, NamedTuple

import numpy as np

from ...._kernels.intrinsics import popcount, trailing_zeros
from ...._kernels.jit import inlined, lean_kernel
from ...._kernels.x86 import deposit
from ...._kernels.xor import address_of
from ...._types import Ints
from ..dealer import Moves

LACKED = -1
HELD = 0


class Sorter(NamedTuple):
    """The steps that sort the symbols which one member lacks.

    A set's *code* is its bit set without that member's bit. The sorted sets go by their codes.
    """

    own_mask: Ints
    symbols: int
    lacked: int
    keys: Ints  # [step, word]
    zeros: Ints  # By step: how many of its key's bits are 0.
    bounds: Ints  # By code: where its symbols lie once they are sorted.

    def runs(self, moves: Moves) -> tuple[Ints, Ints]:
        """Where the symbols of each move start once they are sorted, and how many are moved."""
        codes = moves.sets - (moves.sets >> (moves.member + 1) << moves.member)
        starts = self.bounds[codes]
        return starts, np.minimum(moves.lengths, self.bounds[codes + 1] - starts)


def address_of_words(words: Ints) -> int:
    return address_of(words.view(np.uint8))


@inlined
def _ones_before(key: Ints, ones: Ints, position: int) -> Any:
    return ones[position >> 6] + popcount(key[position >> 6] & ((1 << (position & 63)) - 1))


@inlined
def _position_of(key: Ints, ones: Ints, side: int, number: int) -> Any:
    """The position in a key of the `number`-th bit that is on this side, counted from 0."""
    low = 0
    high = len(key)
    while high - low > 1:
        middle = (low + high) >> 1
        if (ones[middle] if side == HELD else 64 * middle - ones[middle]) <= number:
            low = middle
        else:
            high = middle
    number -= ones[low] if side == HELD else 64 * low - ones[low]
    return 64 * low + trailing_zeros(deposit(1 << number, key[low] ^ side))


@lean_kernel
def survey(sorter: Sorter, ones: Ints, firsts: Ints) -> None:
    """Find the bounds of each code's symbols, and where its first symbol was before the sort.

    ones[step, word] becomes the number of ones in the words before that one.
    """
    _, _, lacked, keys, zeros, bounds = sorter
    bounds[1] = lacked
    for step in range(len(keys)):
        key = keys[step]
        counts = ones[step]
        total = 0
        for word in range(len(key)):
            counts[word] = total
            total += popcount(key[word])
        codes = 1 << step
        for code in range(codes, -1, -1):
            held = _ones_before(key, ones[step], bounds[code])
            bounds[code] -= held
            bounds[code + codes] = zeros[step] + held
    for code in range(len(bounds) - 1):
        position = bounds[code]
        if position == bounds[code + 1]:
            continue
        for step in range(len(keys) - 1, -1, -1):
            side = HELD if code >> step & 1 else LACKED
            if side == HELD:
                position -= zeros[step]
            position = _position_of(keys[step], ones[step], side, position)
        firsts[code] = position
