"""Machine operations that numba lacks, as target-neutral LLVM IR.

LLVM lowers each to what the running CPU has, so only those
that ask for `has_quick_extract` or `has_byte_compress` assume an instruction set.
Addresses are int64. No access needs alignment, except `stream_block`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

BLOCK = 128
LANE = 16
LINE = 64
BLOCK_WORDS = BLOCK // 8
LINE_WORDS = LINE // 8

_I1, _I8, _I32, _I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
_INT = types.int64


class _Chunk(types.Type):  # type: ignore[misc]
    """Bytes held in registers."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.llvm = ir.VectorType(_I64, size // 8) if size > 8 else ir.IntType(8 * size)
        super().__init__(name=f"Chunk{size}")


register_model(_Chunk)(lambda manager, chunk: models.PrimitiveModel(manager, chunk, chunk.llvm))


def _operation(signature: Any, emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        value = emit(builder, *arguments)
        return context.get_dummy_value() if signature.return_type is types.void else value

    typers = (
        lambda _: (signature, generate),
        lambda _, first: (signature, generate),
        lambda _, first, second: (signature, generate),
        lambda _, first, second, third: (signature, generate),
        lambda _, first, second, third, fourth: (signature, generate),
    )
    return intrinsic(typers[len(signature.args)])


def _loader(chunk: _Chunk) -> Any:
    def emit(builder: Any, address: Any) -> Any:
        pointer = builder.inttoptr(address, chunk.llvm.as_pointer())
        return builder.load(pointer, align=1, typ=chunk.llvm)

    return _operation(chunk(_INT), emit)


def _storer(chunk: _Chunk, streaming: bool = False) -> Any:
    def emit(builder: Any, address: Any, value: Any) -> None:
        pointer = builder.inttoptr(address, chunk.llvm.as_pointer())
        store = builder.store(value, pointer, align=LINE if streaming else 1)
        if streaming:
            store.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))

    return _operation(types.void(_INT, chunk), emit)


def _emit_prefetch(builder: Any, address: Any) -> None:
    pointer = _I8.as_pointer()
    kind = ir.FunctionType(ir.VoidType(), [pointer, _I32, _I32, _I32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.inttoptr(address, pointer), _I32(0), _I32(3), _I32(1)])


def _peeker(number: Any) -> Any:
    def emit(builder: Any, address: Any) -> Any:
        pointer = builder.inttoptr(address, number.as_pointer())
        return builder.zext(builder.load(pointer, align=1, typ=number), _I64)

    return _operation(_INT(_INT), emit)


def _poker(number: Any) -> Any:
    def emit(builder: Any, address: Any, value: Any) -> None:
        pointer = builder.inttoptr(address, number.as_pointer())
        builder.store(builder.trunc(value, number), pointer, align=1)

    return _operation(types.void(_INT, _INT), emit)


def _word_tester(chunk: _Chunk) -> Any:
    """An operation whose result has bit i set if word i of a chunk is not zero."""

    def emit(builder: Any, words: Any) -> Any:
        nonzero = builder.icmp_unsigned("!=", words, chunk.llvm(None))
        return builder.zext(builder.bitcast(nonzero, ir.IntType(chunk.size // 8)), _I64)

    return _operation(_INT(chunk), emit)


def _emit_transpose(
    builder: Any, target: Any, target_pitch: Any, source: Any, source_pitch: Any
) -> None:
    """Transpose a square of LANE x LANE bytes, by interleaving row i with row i + 8 four times."""
    lane = ir.VectorType(_I8, LANE)
    half = LANE // 2

    def row_at(first: Any, pitch: Any, row: int) -> Any:
        return builder.inttoptr(
            builder.add(first, builder.mul(pitch, _I64(row))), lane.as_pointer()
        )

    masks = [
        ir.VectorType(_I32, LANE)([start + i // 2 + LANE * (i % 2) for i in range(LANE)])
        for start in (0, half)
    ]
    rows = [builder.load(row_at(source, source_pitch, i), align=1, typ=lane) for i in range(LANE)]
    for _ in range(4):
        rows = [
            builder.shuffle_vector(rows[i], rows[i + half], m) for i in range(half) for m in masks
        ]
    for i, row in enumerate(rows):
        builder.store(row, row_at(target, target_pitch, i), align=1)


def _spread(builder: Any, value: Any, vector: Any) -> Any:
    lane = builder.insert_element(vector(None), builder.trunc(value, vector.element), _I32(0))
    return builder.shuffle_vector(lane, vector(None), ir.VectorType(_I32, vector.count)(None))


def _matcher(element: Any) -> Any:
    """An operation that compares the 64 numbers at an address with `want`, in the bits `care`.

    Bit i of its result says whether number i matches.
    """
    vector = ir.VectorType(element, 64)

    def emit(builder: Any, address: Any, care: Any, want: Any) -> Any:
        values = builder.load(builder.inttoptr(address, vector.as_pointer()), align=1, typ=vector)
        cared = builder.and_(values, _spread(builder, care, vector))
        same = builder.icmp_unsigned("==", cared, _spread(builder, want, vector))
        return builder.bitcast(same, _I64)

    return _operation(_INT(_INT, _INT, _INT), emit)


def _marker(element: Any) -> Any:
    """An operation that ORs `mark` into number i of 64 at an address, for each bit i of `which`."""
    vector = ir.VectorType(element, 64)

    def emit(builder: Any, address: Any, which: Any, mark: Any) -> None:
        pointer = builder.inttoptr(address, vector.as_pointer())
        chosen = builder.bitcast(which, ir.VectorType(_I1, 64))
        marks = builder.select(chosen, _spread(builder, mark, vector), vector(None))
        builder.store(
            builder.or_(builder.load(pointer, align=1, typ=vector), marks), pointer, align=1
        )

    return _operation(types.void(_INT, _INT, _INT), emit)


def _under_mask(instruction: str) -> Any:
    def emit(builder: Any, word: Any, mask: Any) -> Any:
        if not has_quick_extract():  # Then the kernel that uses it is not called.
            return _I64(0)
        kind = ir.FunctionType(_I64, [_I64, _I64])
        name = f"llvm.x86.bmi.{instruction}.64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, name), [word, mask]
        )

    return _operation(_INT(_INT, _INT), emit)


@cache
def has_quick_extract() -> bool:
    """Whether kernels are compiled for a CPU with a quick BMI2. AMD's before Zen 3 emulate it."""
    if config.CPU_NAME or config.CPU_FEATURES is not None:
        return False
    imitates = binding.get_host_cpu_name().startswith(("bdver", "znver1", "znver2"))
    return bool(binding.get_host_cpu_features().get("bmi2")) and not imitates


def _under_byte_mask(instruction: str) -> Any:
    line = _Chunk(LINE)
    vector = ir.VectorType(_I8, LINE)
    flags = ir.VectorType(_I1, LINE)

    def emit(builder: Any, source: Any, mask: Any, rest: Any) -> Any:
        if not has_byte_compress():  # Then the kernel that uses it is not called.
            return rest
        kind = ir.FunctionType(vector, [vector, vector, flags])
        name = f"llvm.x86.avx512.mask.{instruction}.v64i8"
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        lines = [builder.bitcast(source, vector), builder.bitcast(rest, vector)]
        result = builder.call(function, [*lines, builder.bitcast(mask, flags)])
        return builder.bitcast(result, line.llvm)

    return _operation(line(line, _INT, line), emit)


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
    vector = ir.VectorType(_I8, LINE)

    def call(name: str, *arguments: Any) -> Any:
        kind = ir.FunctionType(vector, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.{name}")
        return builder.call(function, arguments)

    def permute(values: Any, amount: Any) -> Any:
        order = builder.xor(vector(list(range(LINE))), _spread(builder, amount, vector))
        return call("avx512.permvar.qi.512", values, order)

    moved = permute(builder.bitcast(line, vector), builder.lshr(flip, _I64(3)))
    identity = vector([0x80 >> (row % 8) for row in range(LINE)])
    matrices = permute(identity, builder.and_(flip, _I64(7)))
    return builder.bitcast(call("vgf2p8affineqb.512", moved, matrices, _I8(0)), line.type)


def _emit_store_widened(builder: Any, address: Any, line: Any, base: Any) -> None:
    """Store each byte of a line as a uint32, with `base` added."""
    numbers = ir.VectorType(_I32, LINE)
    widened = builder.zext(builder.bitcast(line, ir.VectorType(_I8, LINE)), numbers)
    sums = builder.add(widened, _spread(builder, base, numbers))
    builder.store(sums, builder.inttoptr(address, numbers.as_pointer()), align=1)


def _emit_load_bits(builder: Any, address: Any) -> Any:
    """Load the 64 bits at an address, so that the first in a file's order becomes bit 0."""
    word = builder.load(builder.inttoptr(address, _I64.as_pointer()), align=1, typ=_I64)
    return builder.bitreverse(builder.bswap(word))


def _bitwise(instruction: str) -> Any:
    def typer(_context: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _c, builder, _s, pair: getattr(builder, instruction)(*pair)

    return intrinsic(typer)


xor = _bitwise("xor")
both = _bitwise("and_")
load_block = _loader(_Chunk(BLOCK))
store_block = _storer(_Chunk(BLOCK))
load_line = _loader(_Chunk(LINE))
store_line = _storer(_Chunk(LINE))
load_lane = _loader(_Chunk(LANE))
store_lane = _storer(_Chunk(LANE))
load_word = _loader(_Chunk(8))
store_word = _storer(_Chunk(8))
load_half = _loader(_Chunk(4))
store_half = _storer(_Chunk(4))
load_pair = _loader(_Chunk(2))
store_pair = _storer(_Chunk(2))
load_byte = _loader(_Chunk(1))
store_byte = _storer(_Chunk(1))
stream_block = _storer(_Chunk(BLOCK), streaming=True)
peek = _peeker(_I8)
poke = _poker(_I8)
peek_word = _peeker(_I64)
poke_word = _poker(_I64)
transpose = _operation(types.void(_INT, _INT, _INT, _INT), _emit_transpose)
matching_bytes = _matcher(_I8)
matching_pairs = _matcher(ir.IntType(16))
mark_bytes = _marker(_I8)
mark_pairs = _marker(ir.IntType(16))
extract = _under_mask("pext")  # The bits of a word under a mask, packed together.
deposit = _under_mask("pdep")  # The lowest bits of a word, spread out under a mask.
# The same for the bytes of a line. A third argument gives the bytes that are left over.
compress = _under_byte_mask("compress")
expand = _under_byte_mask("expand")
flip_line = _operation(_Chunk(LINE)(_Chunk(LINE), _INT), _emit_flip_line)
store_widened = _operation(types.void(_INT, _Chunk(LINE), _INT), _emit_store_widened)
load_bits = _operation(_INT(_INT), _emit_load_bits)
nonzero_in_line = _word_tester(_Chunk(LINE))
nonzero_in_block = _word_tester(_Chunk(BLOCK))
fill_line = _operation(
    _Chunk(LINE)(_INT), lambda builder, word: _spread(builder, word, _Chunk(LINE).llvm)
)
prefetch = _operation(types.void(_INT), _emit_prefetch)
fence = _operation(types.void(), lambda builder: builder.fence("seq_cst"))
popcount = _operation(_INT(_INT), lambda builder, word: builder.ctpop(word))
trailing_zeros = _operation(_INT(_INT), lambda builder, word: builder.cttz(word, _I1(0)))
bit_length = _operation(
    _INT(_INT), lambda builder, word: builder.sub(_I64(64), builder.ctlz(word, _I1(0)))
)
