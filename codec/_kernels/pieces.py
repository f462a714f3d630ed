"""Copying and XORing runs of symbols: one at a time, and as pieces that lie a stride apart."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from .._system.resources import run_ranges
from .._types import Bytes, Ints
from .intrinsics import (
    BLOCK,
    BLOCK_WORDS,
    LANE,
    LINE,
    load_block,
    load_half,
    load_lane,
    load_pair,
    load_word,
    peek,
    poke,
    store_block,
    store_half,
    store_lane,
    store_pair,
    store_word,
    xor,
)
from .jit import inlined, lean_kernel
from .xor import address_of

# --------------------------------------------------------------------------------------------------
# Arrays of words, as working space for kernels.


@register_jitable  # type: ignore[untyped-decorator]
def zero_words(words: int) -> Ints:
    """Zeroed words that start at a cache line, with room to read a block at any of them."""
    room = np.zeros(words + 2 * BLOCK_WORDS, np.int64)
    return room[-np.int64(room.ctypes.data) % LINE // 8 :][: words + BLOCK_WORDS]


@inlined
def accumulate(values: Ints) -> None:
    """Replace `values` by their running sums. This compiles far sooner than `np.cumsum`."""
    for i in range(1, len(values)):
        values[i] += values[i - 1]


# --------------------------------------------------------------------------------------------------
# Copying and XORing one run of symbols, which is often only a few bytes or bits long.
#
# A *position* counts symbols from address 0: bytes, or with `bits` single bits. The ends of a run
# are moved as two chunks that may overlap, so that nothing outside the run is touched.


@inlined
def copy_bytes(target: int, source: int, length: int) -> None:
    if length >= LANE:
        offset = 0
        while offset + BLOCK <= length:
            store_block(target + offset, load_block(source + offset))
            offset += BLOCK
        while offset + LANE < length:
            store_lane(target + offset, load_lane(source + offset))
            offset += LANE
        store_lane(target + length - LANE, load_lane(source + length - LANE))
    elif length >= 8:
        store_word(target, load_word(source))
        store_word(target + length - 8, load_word(source + length - 8))
    elif length >= 4:
        store_half(target, load_half(source))
        store_half(target + length - 4, load_half(source + length - 4))
    elif length:
        poke(target, peek(source))
        poke(target + (length >> 1), peek(source + (length >> 1)))
        poke(target + length - 1, peek(source + length - 1))


@inlined
def xor_bytes(target: int, source: int, length: int) -> None:
    """XOR `length` bytes at `source` onto those at `target`.

    The last chunk is worked out first, since the chunks before it may overlap it.
    """
    if length >= LANE:
        end = length - LANE
        last_lane = xor(load_lane(target + end), load_lane(source + end))
        offset = 0
        while offset + BLOCK <= length:
            block = xor(load_block(target + offset), load_block(source + offset))
            store_block(target + offset, block)
            offset += BLOCK
        while offset < end:
            lane = xor(load_lane(target + offset), load_lane(source + offset))
            store_lane(target + offset, lane)
            offset += LANE
        store_lane(target + end, last_lane)
    elif length >= 8:
        last_word = xor(load_word(target + length - 8), load_word(source + length - 8))
        store_word(target, xor(load_word(target), load_word(source)))
        store_word(target + length - 8, last_word)
    elif length >= 4:
        last_half = xor(load_half(target + length - 4), load_half(source + length - 4))
        store_half(target, xor(load_half(target), load_half(source)))
        store_half(target + length - 4, last_half)
    elif length >= 2:
        last_pair = xor(load_pair(target + length - 2), load_pair(source + length - 2))
        store_pair(target, xor(load_pair(target), load_pair(source)))
        store_pair(target + length - 2, last_pair)
    elif length:
        poke(target, peek(target) ^ peek(source))


@inlined
def _bits_at(position: int, count: int) -> Any:
    """The `count` bits from a bit position, at most 8, with the first as the most significant."""
    pair = peek(position >> 3) << 8 | peek((position + count - 1) >> 3)
    return pair >> (16 - (position & 7) - count) & ((1 << count) - 1)


@inlined
def _move_bits(target: int, source: int, length: int, replace: bool) -> None:
    while length:
        count = min(length, 8 - (target & 7))
        shift = 8 - (target & 7) - count
        byte = peek(target >> 3)
        if replace:
            byte &= ~(((1 << count) - 1) << shift)
        poke(target >> 3, byte ^ _bits_at(source, count) << shift)
        target = target + count
        source = source + count
        length = length - count


@inlined
def copy_symbols(target: int, source: int, length: int, bits: bool) -> None:
    if bits:
        _move_bits(target, source, length, True)
    else:
        copy_bytes(target, source, length)


@inlined
def xor_symbols(target: int, source: int, length: int, bits: bool) -> None:
    if bits:
        _move_bits(target, source, length, False)
    else:
        xor_bytes(target, source, length)


@inlined
def bit_at(address: int, number: Any) -> Any:
    """Bit `number` from an address. The first bit of a byte is its most significant."""
    return np.uint8(peek(address + (number >> 3)) >> (7 - (number & 7)) & 1)


# --------------------------------------------------------------------------------------------------
# Copying and XORing pieces: equally long runs of symbols that lie a stride apart.
#
# Nothing here checks a position. Callers derive each one from lengths that they have verified.

# Reaching one piece costs about as much as streaming this many bytes.
PIECE_COST = 32


class Strips(NamedTuple):
    """Rows of pieces in memory.

    In strip s, piece r starts at the position first[s] + r * stride[s], or at last[s] if that is
    lower.
    """

    first: Ints
    stride: Ints
    last: Ints

    @classmethod
    def packed(cls, first: Ints, stride: Ints) -> "Strips":
        """Strips in which every piece starts a whole stride after the one before."""
        return cls(first, stride, np.full(len(first), np.iinfo(np.int64).max))


class Slices(NamedTuple):
    """What the seats put into messages. Seat k has the slices bounds[k]:bounds[k + 1].

    Slice s is length[s] symbols of a piece of strip s, at the symbol at[s] of the message.
    """

    bounds: Ints
    at: Ints
    length: Ints
    strips: Strips


class Cells(NamedTuple):
    """Some messages. Message m XORs pieces[c] of seats[c], for c in bounds[m]:bounds[m + 1]."""

    starts: Ints  # By message: its first symbol in the payload.
    bounds: Ints
    seats: Ints
    pieces: Ints


def position_of(array: Bytes, symbol_bits: int) -> int:
    return address_of(array) * (8 // symbol_bits)


@inlined
def start_of(strips: Strips, strip: int, piece: int) -> Any:
    return min(strips.first[strip] + piece * strips.stride[strip], strips.last[strip])


@inlined
def _xor_cells(cells: Cells, low: int, high: int, slices: Slices, target: int, bits: bool) -> None:
    for cell in range(np.uint64(low), np.uint64(high)):
        seat = cells.seats[cell]
        piece = cells.pieces[cell]
        for s in range(np.uint64(slices.bounds[seat]), np.uint64(slices.bounds[seat + 1])):
            source = start_of(slices.strips, s, piece)
            xor_symbols(target + slices.at[s], source, slices.length[s], bits)


@lean_kernel
def add_messages(cells: Cells, slices: Slices, payload: int, bits: bool) -> None:
    """XOR each message into a payload that was zero."""
    for message in range(len(cells.starts)):
        low, high = cells.bounds[message], cells.bounds[message + 1]
        _xor_cells(cells, low, high, slices, payload + cells.starts[message], bits)


@lean_kernel
def solve_messages(
    cells: Cells, slices: Slices, payload: int, file: Strips, length: int, bits: bool
) -> None:
    """Recover the piece in each message's first cell, by cancelling its other cells."""
    for message in range(len(cells.starts)):
        low, high = cells.bounds[message], cells.bounds[message + 1]
        target = start_of(file, 0, cells.pieces[low])
        copy_symbols(target, payload + cells.starts[message], length, bits)
        _xor_cells(cells, low + 1, high, slices, target, bits)


@lean_kernel
def xor_runs(targets: Ints, sources: Ints, lengths: Ints, bits: bool) -> None:
    for i in range(len(targets)):
        xor_symbols(targets[i], sources[i], lengths[i], bits)


@lean_kernel
def _copy_pieces(
    targets: Strips,
    target_pieces: Ints,
    sources: Strips,
    source_pieces: Ints,
    lengths: Ints,
    bits: bool,
    start: int,
    stop: int,
) -> None:
    count = len(source_pieces)
    for strip in range(start // count, (stop + count - 1) // count):
        low, high = max(0, start - strip * count), min(count, stop - strip * count)
        to = target_pieces[low:high]
        of = source_pieces[low:high]
        length = lengths[strip]
        target = targets.first[strip]
        source = sources.first[strip]
        target_stride = targets.stride[strip]
        source_stride = sources.stride[strip]
        last_target = targets.last[strip]
        last_source = sources.last[strip]
        if length == target_stride == source_stride == 1 and not bits:
            for i in range(len(to)):
                poke(min(target + to[i], last_target), peek(min(source + of[i], last_source)))
        else:
            for i in range(len(to)):
                into = min(target + to[i] * target_stride, last_target)
                copy_symbols(into, min(source + of[i] * source_stride, last_source), length, bits)


def copy_pieces(
    targets: Strips,
    target_pieces: Ints,
    sources: Strips,
    source_pieces: Ints,
    lengths: Ints,
    bits: bool,
) -> None:
    """In each pair of strips, copy piece source_pieces[i] to piece target_pieces[i]."""
    if not (steps := len(lengths) * len(source_pieces)):
        return
    # Threads must not share a byte, so single bits stay on one.
    work = 0 if bits else len(source_pieces) * int(lengths.sum()) + steps * PIECE_COST // 4
    arguments = targets, target_pieces, sources, source_pieces, lengths, bits
    run_ranges(lambda start, stop: _copy_pieces(*arguments, start, stop), steps, work)
