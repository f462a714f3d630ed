"""Copying and XORing one run of symbols, which is often only a few bytes or bits long.

A *position* counts symbols from address 0: bytes, or with `bits` single bits. The ends of a run
are moved as two chunks that may overlap, so that nothing outside the run is touched.
"""

from typing import Any

import numpy as np

from .intrinsics import (
    BLOCK,
    LANE,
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
from .jit import inlined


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
