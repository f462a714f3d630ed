"""The Feistel network of docs/reference/formats.md on 64 values at once, as target-neutral LLVM IR.

Both halves of a value fit 16 bits, so a vector register takes twice the values that it would of
32 bits. Left to itself, LLVM neither narrows that far nor interleaves enough to hide the latency.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..._kernels.operations import spread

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
