"""Machine operations that only some x86 CPUs have.

`extract` and `deposit` need `has_quick_extract`, and the others `has_byte_compress`. Without it an
operation still compiles, but its result means nothing, so a caller has to ask first.
"""

from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import config

from .intrinsics import LINE
from .operations import I1, I8, I64, INT, Chunk, call, operation, spread


def _under_mask(instruction: str) -> Any:
    def emit(builder: Any, word: Any, mask: Any) -> Any:
        if not has_quick_extract():  # Then the kernel that uses it is not called.
            return I64(0)
        return call(builder, f"llvm.x86.bmi.{instruction}.64", I64, word, mask)

    return operation(INT(INT, INT), emit)


@cache
def has_quick_extract() -> bool:
    """Whether kernels are compiled for a CPU with a quick BMI2. AMD's before Zen 3 emulate it."""
    if config.CPU_NAME or config.CPU_FEATURES is not None:
        return False
    imitates = binding.get_host_cpu_name().startswith(("bdver", "znver1", "znver2"))
    return bool(binding.get_host_cpu_features().get("bmi2")) and not imitates


def _under_byte_mask(instruction: str) -> Any:
    line = Chunk(LINE)
    vector = ir.VectorType(I8, LINE)
    flags = ir.VectorType(I1, LINE)

    def emit(builder: Any, source: Any, mask: Any, rest: Any) -> Any:
        if not has_byte_compress():  # Then the kernel that uses it is not called.
            return rest
        name = f"llvm.x86.avx512.mask.{instruction}.v64i8"
        lines = [builder.bitcast(source, vector), builder.bitcast(rest, vector)]
        result = call(builder, name, vector, *lines, builder.bitcast(mask, flags))
        return builder.bitcast(result, line.llvm)

    return operation(line(line, INT, line), emit)


@cache
def has_byte_compress() -> bool:
    """Whether kernels are compiled for a CPU with AVX-512's byte compress, and VBMI and GFNI."""
    if not (config.ENABLE_AVX and has_quick_extract()):
        return False
    features = binding.get_host_cpu_features()
    return all(features.get(name) for name in ("avx512vbmi", "avx512vbmi2", "gfni"))


def _emit_flip_line(builder: Any, line: Any, flip: Any) -> Any:
    """Move bit i of a line to bit i XOR `flip`, for a `flip` below 512.

    The bytes are permuted, and then each is multiplied by a matrix of bits: the identity with its
    rows permuted.
    """
    if not has_byte_compress():  # Then it is not reached.
        return line
    vector = ir.VectorType(I8, LINE)

    def permute(values: Any, amount: Any) -> Any:
        order = builder.xor(vector(list(range(LINE))), spread(builder, amount, vector))
        return call(builder, "llvm.x86.avx512.permvar.qi.512", vector, values, order)

    moved = permute(builder.bitcast(line, vector), builder.lshr(flip, I64(3)))
    identity = vector([0x80 >> (row % 8) for row in range(LINE)])
    matrices = permute(identity, builder.and_(flip, I64(7)))
    flipped = call(builder, "llvm.x86.vgf2p8affineqb.512", vector, moved, matrices, I8(0))
    return builder.bitcast(flipped, line.type)


extract = _under_mask("pext")  # The bits of a word under a mask, packed together.
deposit = _under_mask("pdep")  # The lowest bits of a word, spread out under a mask.
# The same for the bytes of a line. A third argument gives the bytes that are left over.
compress = _under_byte_mask("compress")
expand = _under_byte_mask("expand")
flip_line = operation(Chunk(LINE)(Chunk(LINE), INT), _emit_flip_line)
