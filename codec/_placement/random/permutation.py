"""The keyed permutation behind random placement, as docs/reference/formats.md specifies it.

A Feistel network covers a domain just above the symbol count, and values that land outside are
walked on. Forward takes a rank to its symbol, and backward a symbol to its rank.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._kernels.intrinsics import bit_length, spread
from ..._kernels.jit import inlined, kernel, lean_kernel
from ..._kernels.pieces import bit_at
from ..._kernels.xor import address_in
from ..._types import Bytes, Ints, Keys, Symbols
from ..ranked import NOT_HELD

# --------------------------------------------------------------------------------------------------
# The Feistel network of docs/reference/formats.md on 64 values at once, as target-neutral LLVM IR.
#
# Both halves of a value fit 16 bits, so a vector register takes twice the values that it would of
# 32 bits. Left to itself, LLVM neither narrows that far nor interleaves enough to hide the latency.

LANES = 64

_I16 = ir.IntType(16)
_I32 = ir.IntType(32)
_HALVES = ir.VectorType(_I16, LANES)
_WORDS = ir.VectorType(_I32, LANES)
FIRST_FACTOR = 0x88B5
SECOND_FACTOR = 0xDB2D
FOLD = 7


def _hash(builder: Any, half: Any, key: Any) -> Any:
    """16 pseudo-random bits, from the low 32 bits of `key`."""
    mixed = builder.mul(builder.add(half, spread(builder, key, _HALVES)), _HALVES(FIRST_FACTOR))
    mixed = builder.xor(mixed, builder.lshr(mixed, _HALVES(FOLD)))
    mixed = builder.xor(mixed, spread(builder, builder.lshr(key, key.type(16)), _HALVES))
    return builder.mul(mixed, _HALVES(SECOND_FACTOR))


def _below(builder: Any, bits: Any, size: Any) -> Any:
    product = builder.mul(builder.zext(bits, _WORDS), builder.zext(size, _WORDS))
    return builder.trunc(builder.lshr(product, _WORDS(16)), _HALVES)


def _smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_unsigned("<", left, right), left, right)


def _emit(builder: Any, forward: bool, address: Any, low_bits: Any, radix: Any, keys: Any) -> None:
    pointer = builder.inttoptr(address, _WORDS.as_pointer())
    values = builder.load(pointer, align=4, typ=_WORDS)
    shift = spread(builder, low_bits, _WORDS)
    spare_bits = spread(builder, builder.sub(low_bits.type(16), low_bits), _HALVES)
    radix = builder.load(builder.inttoptr(radix, _HALVES.as_pointer()), align=2, typ=_HALVES)
    low = builder.and_(builder.trunc(values, _HALVES), builder.lshr(_HALVES(0xFFFF), spare_bits))
    high = builder.trunc(builder.lshr(values, shift), _HALVES)
    for pair in (0, 1, 2) if forward else (2, 1, 0):
        key = builder.extract_value(keys, pair)
        upper_key = builder.lshr(key, key.type(32))
        if forward:
            low = builder.xor(low, builder.lshr(_hash(builder, high, key), spare_bits))
            high = builder.add(high, _below(builder, _hash(builder, low, upper_key), radix))
            high = _smaller(builder, high, builder.sub(high, radix))
        else:
            high = builder.sub(high, _below(builder, _hash(builder, low, upper_key), radix))
            high = _smaller(builder, high, builder.add(high, radix))
            low = builder.xor(low, builder.lshr(_hash(builder, high, key), spare_bits))
    values = builder.or_(builder.shl(builder.zext(high, _WORDS), shift), builder.zext(low, _WORDS))
    builder.store(values, pointer, align=4)


def _operation(forward: bool) -> Any:
    signature = types.void(types.int64, types.int64, types.int64, types.UniTuple(types.uint64, 3))

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        _emit(builder, forward, *arguments)
        return context.get_dummy_value()

    return intrinsic(lambda _, address, low_bits, radix, keys: (signature, generate))


# Each replaces the LANES uint32 values at an address: (address, low bits, radix, keys).
# `radix` is the address of LANES uint16 copies. Given a number, LLVM multiplies in 32 bits.
encipher = _operation(True)
decipher = _operation(False)


# --------------------------------------------------------------------------------------------------
# The keyed permutation behind random placement, as docs/reference/formats.md specifies it.

_u32 = np.uint32
_u64 = np.uint64
FORWARD = np.True_
BACKWARD = np.False_
BATCH = 32 * LANES
SCRATCH_SHAPE = (5, BATCH)  # The last row is the caller's.
_STEPS = np.arange(BATCH, dtype=np.uint32)


@inlined
def _mix(value: Any) -> Any:
    value = (value ^ (value >> _u64(30))) * _u64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> _u64(27))) * _u64(0x94D049BB133111EB)
    return value ^ (value >> _u64(31))


@inlined
def network_of(user_key: Any, file_key: Any, symbols: int) -> Any:
    """The network for a user and a file, as (symbols, low bits, radix, round keys).

    Its domain has at least 256 values, since tiny ones mix badly.
    """
    low_bits = max(4, bit_length(symbols - 1) // 2)
    radix = max(16, (symbols + (1 << low_bits) - 1) >> low_bits)
    state = _mix(user_key) + file_key
    step = _u64(0x9E3779B97F4A7C15)
    keys = _mix(state + step), _mix(state + step + step), _mix(state + step + step + step)
    return symbols, low_bits, radix, keys


@lean_kernel
def _pass(network: Any, forward: np.bool_, values: Symbols, count: int, radixes: Symbols) -> None:
    """Run the network once over values[:count], rounded up to whole blocks."""
    _, low_bits, rows, keys = network
    for i in range(LANES // 2):
        radixes[i] = rows << 16 | rows
    start = np.int64(values.ctypes.data)
    radix = np.int64(radixes.ctypes.data)
    if forward:
        for address in range(start, start + 4 * count, 4 * LANES):
            encipher(address, low_bits, radix, keys)
    else:
        for address in range(start, start + 4 * count, 4 * LANES):
            decipher(address, low_bits, radix, keys)


@lean_kernel
def permute(network: Any, forward: np.bool_, scratch: Symbols, count: int) -> None:
    """Permute scratch[0, :count]. The other rows are working space."""
    values = scratch[0]
    strays = scratch[1]
    positions = scratch[2]
    radixes = scratch[3]
    symbols, low_bits, radix, _ = network
    _pass(network, forward, values, count, radixes)
    if radix << low_bits == symbols:
        return
    walking = 0
    for i in range(count):
        if values[i] >= symbols:
            strays[walking] = values[i]
            positions[walking] = i
            walking += 1
    while walking:
        _pass(network, forward, strays, walking, radixes)
        count = walking
        walking = 0
        for i in range(count):
            values[positions[i]] = strays[i]
            strays[walking] = strays[i]
            positions[walking] = positions[i]
            walking += strays[i] >= symbols


@lean_kernel
def permute_range(network: Any, forward: np.bool_, scratch: Symbols, first: int, stop: int) -> int:
    """Permute one batch of the numbers from `first` up to `stop`, and give its length."""
    values = scratch[0][: min(BATCH, stop - first)]
    for i in range(len(values)):
        values[i] = _u32(first) + _STEPS[i]
    permute(network, forward, scratch, len(values))
    return len(values)


@lean_kernel
def encipher_once(network: Any, scratch: Symbols, first: int, stop: int) -> int:
    """Run the network once on a batch of numbers from `first` on, and give the batch's length."""
    values = scratch[0][: min(BATCH, stop - first)]
    for i in range(len(values)):
        values[i] = _u32(first) + _STEPS[i]
    _pass(network, FORWARD, values, len(values), scratch[3])
    return len(values)


@kernel
def list_symbols(
    user_key: np.uint64, file_keys: Keys, symbols: Ints, firsts: Ints, bounds: Ints, out: Symbols
) -> None:
    """Fill out[bounds[f]:bounds[f + 1]] with file f's symbols from rank firsts[f] on."""
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    values = scratch[0]
    for f in range(len(file_keys)):
        network = network_of(user_key, file_keys[f], symbols[f])
        stop = firsts[f] + bounds[f + 1] - bounds[f]
        for first in range(firsts[f], stop, BATCH):
            run = out[bounds[f] + first - firsts[f] :]
            for i in range(permute_range(network, FORWARD, scratch, first, stop)):
                run[i] = values[i]


@kernel
def gather_bits(
    user_key: np.uint64, file_key: np.uint64, file: Bytes, first: int, stop: int, out: Bytes
) -> None:
    """Pack the file's bits of the ranks from `first` up to `stop` into `out`."""
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    network = network_of(user_key, file_key, 8 * len(file))
    values = scratch[0]
    address = address_in(file)
    for start in range(first, stop, BATCH):
        count = permute_range(network, FORWARD, scratch, start, stop)
        packed = out[(start - first) >> 3 :]
        for i in range(count, -(-count // 8) * 8):
            values[i] = 0
        for byte in range(-(-count // 8)):
            bits = 0
            for i in range(8):
                bits = 2 * bits + bit_at(address, np.int64(values[_u64(8 * byte + i)]))
            packed[byte] = bits
        packed[(count - 1) >> 3] &= 0xFF << (-count & 7) & 0xFF


@kernel
def find_ranks(
    user_key: np.uint64, file_keys: Keys, symbols: Ints, counts: Ints, bounds: Ints, runs: Symbols
) -> None:
    """Replace each symbol of run r by its rank, or by NOT_HELD from rank counts[r] on."""
    scratch = np.empty(SCRATCH_SHAPE, np.uint32)
    values = scratch[0]
    for r in range(len(file_keys)):
        network = network_of(user_key, file_keys[r], symbols[r])
        held = _u32(counts[r])
        for start in range(bounds[r], bounds[r + 1], BATCH):
            run = runs[start : min(start + BATCH, bounds[r + 1])]
            for i in range(len(run)):
                values[i] = run[i]
            permute(network, BACKWARD, scratch, len(run))
            for i in range(len(run)):
                run[i] = values[i] if values[i] < held else _u32(NOT_HELD)


@lean_kernel
def rank_batch(
    user_key: np.uint64, file_key: np.uint64, symbols: int, scratch: Symbols, count: int
) -> None:
    """Replace the symbols scratch[0, :count] by their ranks. `scratch` has SCRATCH_SHAPE."""
    permute(network_of(user_key, file_key, symbols), BACKWARD, scratch, count)
