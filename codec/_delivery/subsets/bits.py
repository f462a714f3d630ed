"""Streaming for one-bit symbols, which moves them in words rather than one at a time."""

from typing import Any

import numpy as np

from ..._kernels.intrinsics import (
    bit_length,
    load_bits,
    peek,
    poke,
    trailing_zeros,
)
from ..._kernels.jit import inlined, kernel
from ..._kernels.moves import bit_at, xor_bytes
from ..._kernels.xor import address_in
from ..._placement.random.permutation import BATCH, SCRATCH_SHAPE, rank_batch
from ..._types import Ints, Keys, Symbols
from .dealer import RankedSection
from .grouping import matching, set_of
from .streaming import Pass, list_matching

_u64 = np.uint64

_PENDING_BITS = 56  # They fit a word at any offset within a byte.
_FULL = _u64(1 << _PENDING_BITS)


@inlined
def _flush(walk: Pass, holder_set: Any, pending: Any, target: int) -> None:
    """XOR the bits after the leading 1 of `pending` onto a set's next places."""
    cursor = walk.cursors[holder_set]
    length = bit_length(np.int64(pending)) - 1
    kept = min(length, walk.stops[holder_set] - cursor)
    if kept > 0:
        bits = pending << _u64(64 - length) >> _u64(64 - kept) << _u64(64 - kept - (cursor & 7))
        for byte in range(((cursor & 7) + kept + 7) >> 3):
            at = target + (cursor >> 3) + byte
            poke(at, peek(at) ^ np.int64(bits >> _u64(56 - 8 * byte)))
        walk.cursors[holder_set] = cursor + kept


@inlined
def _push(walk: Pass, pending: Keys, holder_set: Any, bit: Any, target: int) -> None:
    bits = pending[holder_set] * _u64(2) + _u64(bit)
    if bits >= _FULL:
        _flush(walk, holder_set, bits, target)
        bits = _u64(1)
    pending[holder_set] = bits


@inlined
def _push_file(walk: Pass, width: int, pending: Keys, file: int, target: int) -> None:
    holders = address_in(walk.holders)
    whole = len(walk.holders) & -64
    for first in range(0, whole, 64):
        chosen = matching(walk.holders, first, walk.care, walk.want)
        word = load_bits(file + (first >> 3))
        while chosen:
            at = trailing_zeros(chosen)
            chosen &= chosen - 1
            _push(walk, pending, set_of(holders, width, first + at), word >> at & 1, target)
    for symbol in range(whole, len(walk.holders)):
        holder_set = set_of(holders, width, symbol)
        if np.int64(holder_set) & walk.care == walk.want:
            _push(walk, pending, holder_set, bit_at(file, symbol), target)


@inlined
def _push_section(
    walk: Pass,
    width: int,
    pending: Keys,
    source: RankedSection,
    target: int,
    scratch: Symbols,
    symbols: Symbols,
) -> None:
    holders = address_in(walk.holders)
    ranks = scratch[0]
    start = 0
    while start < len(walk.holders):
        start, count = list_matching(walk.holders, walk.care, walk.want, start, symbols, ranks)
        rank_batch(source.user_key, source.file_key, len(walk.holders), scratch, count)
        for i in range(count):
            bit = bit_at(source.address, np.int64(ranks[i]))
            _push(walk, pending, set_of(holders, width, np.int64(symbols[i])), bit, target)


@kernel
def deal_bits(walk: Pass, source: RankedSection, is_cached: bool, target: int) -> None:
    """`streaming.deal` for one-bit symbols.

    Each holder set's bits wait in a word, behind a leading 1, until it is full.
    """
    pending = np.ones(len(walk.cursors), np.uint64)
    narrow = walk.holders.shape[1] == 1
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    symbols = np.empty(BATCH, np.uint32)
    if is_cached:
        if narrow:
            _push_section(walk, 1, pending, source, target, scratch, symbols)
        else:
            _push_section(walk, 2, pending, source, target, scratch, symbols)
    elif narrow:
        _push_file(walk, 1, pending, source.address, target)
    else:
        _push_file(walk, 2, pending, source.address, target)
    for holder_set in range(len(pending)):
        _flush(walk, holder_set, pending[holder_set], target)


@inlined
def _pull_file(walk: Pass, width: int, pending: Keys, source: int, file: int, word: Ints) -> None:
    holders = address_in(walk.holders)
    for first in range(0, len(walk.holders), 64):
        chosen = matching(walk.holders, first, walk.care, walk.want)
        filled = _u64(0)
        while chosen:
            at = trailing_zeros(chosen)
            chosen &= chosen - 1
            holder_set = set_of(holders, width, first + at)
            bits = pending[holder_set]
            if bits == 1:
                cursor = walk.cursors[holder_set]
                fresh = _u64(load_bits(source + (cursor >> 3))) >> _u64(cursor & 7)
                bits = fresh & (_FULL - _u64(1)) | _FULL
                walk.cursors[holder_set] = cursor + _PENDING_BITS
            filled |= (bits & _u64(1)) << _u64(at)
            pending[holder_set] = bits >> _u64(1)
        word[0] = filled
        word[0] = load_bits(address_in(word))
        xor_bytes(file + (first >> 3), address_in(word), min(8, (len(walk.holders) - first) >> 3))


@kernel
def collect_bits(walk: Pass, source: int, file: int) -> None:
    """Fill in a file's one-bit symbols from their places in `source`."""
    pending = np.ones(len(walk.cursors), np.uint64)
    word = np.empty(1, np.int64)
    if walk.holders.shape[1] == 1:
        _pull_file(walk, 1, pending, source, file, word)
    else:
        _pull_file(walk, 2, pending, source, file, word)
