"""The keyed permutation behind random placement, as docs/formats.md specifies it.

A six-round Feistel network on (high digit, low bits) covers a domain just above the symbol
count, and values that land outside are walked on. Both directions vectorize in 32-bit lanes.
"""

from typing import Any

import numpy as np

from ._intrinsics import bit_length
from ._jit import inlined, kernel, lean_kernel
from ._types import Bytes, Ints, Keys, Symbols

NOT_HELD = 0xFFFFFFFF

_u32 = np.uint32
_u64 = np.uint64
_BATCH = 2048
_LANES = 32


@inlined
def _mix(value: Any) -> Any:
    value = (value ^ (value >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> _u64(27))) * _u64(0x94D049BB133111EB)
    return value ^ (value >> _u64(31))


@inlined
def _network(user_key: Any, file_key: Any, symbols: int) -> Any:
    """(low bits, radix, three pairs of round keys). Tiny domains mix badly, hence 256 at least."""
    low_bits = max(4, bit_length(symbols - 1) // 2)
    radix = max(16, (symbols + (1 << low_bits) - 1) >> low_bits)
    state = _mix(user_key) + file_key
    step = _u64(0x9E3779B97F4A7C15)
    keys = _mix(state + step), _mix(state + step + step), _mix(state + step + step + step)
    return _u32(low_bits), _u32(radix), keys


@inlined
def _round(value: Any, key: Any, size: Any) -> Any:
    """A pseudo-random number below `size`."""
    mixed = _u32(_u32(value + _u32(key)) * _u32(0x7FEB352D))
    mixed = _u32(_u32(mixed ^ (mixed >> _u32(15))) * _u32(0x846CA68B))
    return _u32(_u32(_u32(mixed >> _u32(16)) * size) >> _u32(16))


@inlined
def _scramble(low: Any, high: Any, key: Any, width: Any, radix: Any) -> Any:
    low = _u32(low ^ _round(high, key, width))
    high = _u32(high + _round(low, key >> _u64(32), radix))
    return low, min(high, _u32(high - radix))


@inlined
def _unscramble(low: Any, high: Any, key: Any, width: Any, radix: Any) -> Any:
    high = _u32(high - _round(low, key >> _u64(32), radix))
    high = min(high, _u32(high + radix))
    return _u32(low ^ _round(high, key, width)), high


@inlined
def _forward(value: Any, network: Any) -> Any:
    low_bits, radix, keys = network
    width = _u32(_u32(1) << low_bits)
    low, high = _u32(value & (width - _u32(1))), _u32(value >> (low_bits & _u32(15)))
    low, high = _scramble(low, high, keys[0], width, radix)
    low, high = _scramble(low, high, keys[1], width, radix)
    low, high = _scramble(low, high, keys[2], width, radix)
    return _u32(_u32(high * width) | low)


@inlined
def _backward(value: Any, network: Any) -> Any:
    low_bits, radix, keys = network
    width = _u32(_u32(1) << low_bits)
    low, high = _u32(value & (width - _u32(1))), _u32(value >> (low_bits & _u32(15)))
    low, high = _unscramble(low, high, keys[2], width, radix)
    low, high = _unscramble(low, high, keys[1], width, radix)
    low, high = _unscramble(low, high, keys[0], width, radix)
    return _u32(_u32(high * width) | low)


@lean_kernel
def _fill(network: Any, symbols: int, first: int, count: int, out: Symbols) -> None:
    """out[i] = the symbol of rank first + i, for i < count. The rest of `out` is scratch."""
    start = _u32(first)
    for i in range(len(out)):
        out[i] = _forward(_u32(start + _u32(i)), network)
    if np.int64(network[1]) << network[0] > symbols:
        for i in range(count):
            while out[i] >= symbols:
                out[i] = _forward(out[i], network)


@lean_kernel
def list_symbols(
    user_key: np.uint64, file_keys: Keys, symbols: Ints, firsts: Ints, bounds: Ints, out: Symbols
) -> None:
    """Fill out[bounds[f]:bounds[f + 1]] with file f's symbols from rank firsts[f] on."""
    for f in range(len(file_keys)):
        if bounds[f + 1] > bounds[f]:
            run = out[bounds[f] : bounds[f + 1]]
            _fill(
                _network(user_key, file_keys[f], symbols[f]), symbols[f], firsts[f], len(run), run
            )


@lean_kernel
def find_ranks(
    user_key: np.uint64, file_keys: Keys, symbols: Ints, counts: Ints, bounds: Ints, runs: Symbols
) -> None:
    """Replace each symbol of run r by its rank, or by NOT_HELD from rank counts[r] on."""
    for r in range(len(file_keys)):
        network = _network(user_key, file_keys[r], symbols[r])
        run = runs[bounds[r] : bounds[r + 1]]
        for i in range(len(run)):
            run[i] = _backward(run[i], network)
        size, count = symbols[r], counts[r]
        for i in range(len(run)):
            while run[i] >= size:
                run[i] = _backward(run[i], network)
            if run[i] >= count:
                run[i] = NOT_HELD


@kernel
def mark_holders(user_keys: Keys, file_key: np.uint64, count: int, holders: Bytes) -> None:
    """Set bit u of holders[symbol] for each of the `count` symbols that user u holds."""
    symbols, width = holders.shape
    flat = holders.reshape(-1)
    batch = np.empty(_BATCH, np.uint32)
    for user in range(len(user_keys)):
        network = _network(user_keys[user], file_key, symbols)
        column, bit = flat[user >> 3 :], np.uint8(1 << (user & 7))
        for first in range(0, count, _BATCH):
            length = min(_BATCH, count - first)
            _fill(network, symbols, first, length, batch[: -(-length // _LANES) * _LANES])
            for i in range(length):
                column[_u64(batch[i]) * _u64(width)] |= bit
