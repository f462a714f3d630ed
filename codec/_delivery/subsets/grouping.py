"""Sorting symbols by their holders, and matching the resulting pieces into messages."""

from typing import Any

import numpy as np

from ..._kernels.intrinsics import (
    LINE,
    bit_length,
    matching_bytes,
    matching_pairs,
    peek,
    popcount,
    prefetch,
)
from ..._kernels.jit import inlined, kernel, lean_kernel
from ..._kernels.pieces import accumulate
from ..._kernels.xor import address_in
from ..._types import Bytes, Flags, Ints, Symbols

# With so few holder sets, comparing 64 symbols with each beats looking at one symbol at a time.
FEW_MEMBERS = 5
_BLOCK = 8192


@inlined
def set_of(holders: int, width: int, symbol: Any) -> Any:
    if width == 1:
        return np.uint64(peek(holders + symbol))
    return np.uint64(peek(holders + 2 * symbol) | peek(holders + 2 * symbol + 1) << 8)


@inlined
def matching(holders: Bytes, first: int, care: int, want: Any) -> Any:
    """Which of the 64 symbols from `first` on have the holders `want` among those in `care`.

    `holders` has room for a last block of 64.
    """
    if holders.shape[1] == 1:
        found = matching_bytes(address_in(holders) + first, care, want)
    else:
        found = matching_pairs(address_in(holders) + 2 * first, care, want)
    return found if first + 64 <= len(holders) else found & ((1 << (len(holders) - first)) - 1)


@inlined
def _count_each(address: int, width: int, symbols: int, tallies: Symbols) -> None:
    """Count the symbols of each holder set.

    Two tallies take turns, so that a count seldom waits for the one before it.
    """
    for pair in range(symbols >> 1):
        tallies[np.uint64(2) * set_of(address, width, 2 * pair)] += np.uint32(1)
        tallies[np.uint64(2) * set_of(address, width, 2 * pair + 1) + np.uint64(1)] += np.uint32(1)
    if symbols & 1:
        tallies[np.uint64(2) * set_of(address, width, symbols - 1)] += np.uint32(1)


def count_sets(holders: Bytes, members: int) -> tuple[Ints, Ints]:
    """The holder sets that occur, in order of first appearance, and the symbols that each has."""
    tallies = np.zeros(2 << members, np.uint32)
    _tally(holders, members, tallies)
    sizes = tallies[::2].astype(np.int64) + tallies[1::2]
    sets = np.empty(np.count_nonzero(sizes), np.int64)
    _in_order_of_appearance(holders, sizes > 0, sets)
    return sets.reshape(-1, 1), sizes[sets]


@lean_kernel
def _tally(holders: Bytes, members: int, tallies: Symbols) -> None:
    address = address_in(holders)
    width = holders.shape[1]
    if members <= FEW_MEMBERS:
        for start in range(0, len(holders), _BLOCK):
            for holder_set in range(1 << members):
                count = 0
                for first in range(start, min(start + _BLOCK, len(holders)), 64):
                    count += popcount(matching(holders, first, -1, holder_set))
                tallies[2 * holder_set] += count
    elif width == 1:
        _count_each(address, 1, len(holders), tallies)
    else:
        _count_each(address, 2, len(holders), tallies)


@lean_kernel
def _in_order_of_appearance(holders: Bytes, unseen: Flags, sets: Ints) -> None:
    address = address_in(holders)
    width = holders.shape[1]
    found = 0
    for symbol in range(len(holders)):
        own = set_of(address, width, symbol)
        if unseen[own]:
            sets[found] = own
            unseen[own] = False
            found = found + 1
            if found == len(sets):
                break


@inlined
def _number_of(sets: Ints, count: int, table: Ints) -> Any:
    """The number of the set in row `count`: an earlier row if one is equal, else `count`."""
    code = 0
    for word in range(sets.shape[1]):
        code = (code ^ sets[count, word]) * 0x2545F4914F6CDD1D
        code ^= (code >> 32) & 0xFFFFFFFF
    code = (code * 0x2545F4914F6CDD1D) >> 24
    while True:
        code &= len(table) - 1
        number = table[code]
        if number < 0:
            table[code] = count
            return count
        difference = 0
        for word in range(sets.shape[1]):
            difference |= sets[number, word] ^ sets[count, word]
        if difference == 0:
            return number
        code += 1


@kernel
def group_wide(holders: Ints, out: Symbols) -> tuple[Ints, Ints]:
    """Sort symbols by holder set, sets in order of first appearance. Gives (sets, sizes)."""
    table = np.full(2 << bit_length(len(holders)), -1, np.int64)
    numbers = np.empty(len(holders), np.uint32)
    sizes = np.zeros(len(holders), np.int64)
    count = 0
    for symbol in range(len(holders)):
        for word in range(holders.shape[1]):
            holders[count, word] = holders[symbol, word]
        numbers[symbol] = number = _number_of(holders, count, table)
        sizes[number] += 1
        count += number == count
    cursors = np.cumsum(sizes[:count]) - sizes[:count]
    for symbol in range(len(holders)):
        out[cursors[numbers[symbol]]] = symbol
        cursors[numbers[symbol]] += 1
    return holders[:count].copy(), sizes[:count].copy()


@kernel
def list_narrow(holders: Bytes, sets: Ints, sizes: Ints, out: Symbols) -> None:
    """Sort symbols by holder set, for sets of one or two bytes that `count_sets` has counted."""
    address = address_in(holders)
    width = holders.shape[1]
    start = 0
    cursors = np.zeros(1 << 8 * width, np.uint32)
    for number in range(len(sizes)):
        cursors[sets[number, 0]] = start
        start += sizes[number]
    for symbol in range(len(holders)):
        holder_set = set_of(address, width, symbol)
        position = cursors[holder_set]
        cursors[holder_set] = position + np.uint32(1)
        out[position] = symbol
        prefetch(address_in(out) + 4 * position + LINE)  # More streams than the CPU follows.


@kernel
def match_pieces(
    sets: Ints, set_bounds: Ints, member_item: Ints, most: int
) -> tuple[Ints, Ints, Ints, Ints]:
    """Group the members' pieces into one message for each subset.

    Returns the subsets, the bounds of their pieces, each piece's member and each piece's holder
    set.
    """
    subsets = np.empty((most + 1, sets.shape[1]), np.int64)
    table = np.full(2 << bit_length(most), -1, np.int64)
    found = np.empty((most, 3), np.int64)
    bounds = np.zeros(most + 2, np.int64)
    messages = 0
    pieces = 0
    for member in range(len(member_item)):
        item = member_item[member]
        bit = 1 << (member & 63)
        if item < 0:
            continue
        for holder_set in range(set_bounds[item], set_bounds[item + 1]):
            if not sets[holder_set, member >> 6] & bit:
                for word in range(sets.shape[1]):
                    subsets[messages, word] = sets[holder_set, word]
                subsets[messages, member >> 6] |= bit
                message = _number_of(subsets, messages, table)
                messages += message == messages
                found[pieces, 0] = message
                found[pieces, 1] = member
                found[pieces, 2] = holder_set
                bounds[message + 2] += 1
                pieces += 1
    bounds = bounds[: messages + 2]
    accumulate(bounds)
    members = np.empty(pieces, np.int64)
    holder_sets = np.empty(pieces, np.int64)
    for piece in range(pieces):
        position = bounds[found[piece, 0] + 1]
        bounds[found[piece, 0] + 1] += 1
        members[position] = found[piece, 1]
        holder_sets[position] = found[piece, 2]
    return subsets[:messages], bounds[:-1], members, holder_sets
