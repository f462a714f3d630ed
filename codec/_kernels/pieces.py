"""Copying and XORing pieces: equally long runs of symbols that lie a stride apart.

Nothing here checks a position. Callers derive each one from lengths that they have verified.
"""

from typing import Any, NamedTuple

import numpy as np

from .._system.threads import run_ranges
from .._types import Bytes, Ints
from .intrinsics import peek, poke
from .jit import inlined, lean_kernel
from .moves import copy_symbols, xor_symbols
from .xor import address_of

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
