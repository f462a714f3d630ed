"""Machine operations that numba lacks, as target-neutral LLVM IR.

LLVM lowers each to what the running CPU has. Addresses are int64. No access needs alignment, except
`stream_block`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .operations import I1, I8, I32, I64, INT, Chunk, call, operation, spread

BLOCK = 128
LANE = 16
LINE = 64
BLOCK_WORDS = BLOCK // 8
LINE_WORDS = LINE // 8


def _loader(chunk: Chunk) -> Any:
    def emit(builder: Any, address: Any) -> Any:
        pointer = builder.inttoptr(address, chunk.llvm.as_pointer())
        return builder.load(pointer, align=1, typ=chunk.llvm)

    return operation(chunk(INT), emit)


def _storer(chunk: Chunk, streaming: bool = False) -> Any:
    def emit(builder: Any, address: Any, value: Any) -> None:
        pointer = builder.inttoptr(address, chunk.llvm.as_pointer())
        store = builder.store(value, pointer, align=LINE if streaming else 1)
        if streaming:
            store.set_metadata("nontemporal", builder.module.add_metadata([I32(1)]))

    return operation(types.void(INT, chunk), emit)


def _emit_prefetch(builder: Any, address: Any) -> None:
    pointer = builder.inttoptr(address, I8.as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))


def _peeker(number: Any) -> Any:
    def emit(builder: Any, address: Any) -> Any:
        pointer = builder.inttoptr(address, number.as_pointer())
        return builder.zext(builder.load(pointer, align=1, typ=number), I64)

    return operation(INT(INT), emit)


def _poker(number: Any) -> Any:
    def emit(builder: Any, address: Any, value: Any) -> None:
        pointer = builder.inttoptr(address, number.as_pointer())
        builder.store(builder.trunc(value, number), pointer, align=1)

    return operation(types.void(INT, INT), emit)


def _word_tester(chunk: Chunk) -> Any:
    """An operation whose result has bit i set if word i of a chunk is not zero."""

    def emit(builder: Any, words: Any) -> Any:
        nonzero = builder.icmp_unsigned("!=", words, chunk.llvm(None))
        return builder.zext(builder.bitcast(nonzero, ir.IntType(chunk.size // 8)), I64)

    return operation(INT(chunk), emit)


def _emit_transpose(
    builder: Any, target: Any, target_pitch: Any, source: Any, source_pitch: Any
) -> None:
    """Transpose a square of LANE x LANE bytes, by interleaving row i with row i + 8 four times."""
    lane = ir.VectorType(I8, LANE)
    half = LANE // 2

    def row_at(first: Any, pitch: Any, row: int) -> Any:
        return builder.inttoptr(builder.add(first, builder.mul(pitch, I64(row))), lane.as_pointer())

    masks = [
        ir.VectorType(I32, LANE)([start + i // 2 + LANE * (i % 2) for i in range(LANE)])
        for start in (0, half)
    ]
    rows = [builder.load(row_at(source, source_pitch, i), align=1, typ=lane) for i in range(LANE)]
    for _ in range(4):
        rows = [
            builder.shuffle_vector(rows[i], rows[i + half], m) for i in range(half) for m in masks
        ]
    for i, row in enumerate(rows):
        builder.store(row, row_at(target, target_pitch, i), align=1)


def _matcher(element: Any) -> Any:
    """An operation that compares the 64 numbers at an address with `want`, in the bits `care`.

    Bit i of its result says whether number i matches.
    """
    vector = ir.VectorType(element, 64)

    def emit(builder: Any, address: Any, care: Any, want: Any) -> Any:
        values = builder.load(builder.inttoptr(address, vector.as_pointer()), align=1, typ=vector)
        cared = builder.and_(values, spread(builder, care, vector))
        same = builder.icmp_unsigned("==", cared, spread(builder, want, vector))
        return builder.bitcast(same, I64)

    return operation(INT(INT, INT, INT), emit)


def _marker(element: Any) -> Any:
    """An operation that ORs `mark` into number i of 64 at an address, for each bit i of `which`."""
    vector = ir.VectorType(element, 64)

    def emit(builder: Any, address: Any, which: Any, mark: Any) -> None:
        pointer = builder.inttoptr(address, vector.as_pointer())
        chosen = builder.bitcast(which, ir.VectorType(I1, 64))
        marks = builder.select(chosen, spread(builder, mark, vector), vector(None))
        builder.store(
            builder.or_(builder.load(pointer, align=1, typ=vector), marks), pointer, align=1
        )

    return operation(types.void(INT, INT, INT), emit)


def _emit_store_widened(builder: Any, address: Any, line: Any, base: Any) -> None:
    """Store each byte of a line as a uint32, with `base` added."""
    numbers = ir.VectorType(I32, LINE)
    widened = builder.zext(builder.bitcast(line, ir.VectorType(I8, LINE)), numbers)
    sums = builder.add(widened, spread(builder, base, numbers))
    builder.store(sums, builder.inttoptr(address, numbers.as_pointer()), align=1)


def _emit_load_bits(builder: Any, address: Any) -> Any:
    """Load the 64 bits at an address, so that the first in a file's order becomes bit 0."""
    word = builder.load(builder.inttoptr(address, I64.as_pointer()), align=1, typ=I64)
    return builder.bitreverse(builder.bswap(word))


def _bitwise(instruction: str) -> Any:
    def typer(_context: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda _c, builder, _s, pair: getattr(builder, instruction)(*pair)

    return intrinsic(typer)


xor = _bitwise("xor")
both = _bitwise("and_")
load_block = _loader(Chunk(BLOCK))
store_block = _storer(Chunk(BLOCK))
load_line = _loader(Chunk(LINE))
store_line = _storer(Chunk(LINE))
load_lane = _loader(Chunk(LANE))
store_lane = _storer(Chunk(LANE))
load_word = _loader(Chunk(8))
store_word = _storer(Chunk(8))
load_half = _loader(Chunk(4))
store_half = _storer(Chunk(4))
load_pair = _loader(Chunk(2))
store_pair = _storer(Chunk(2))
load_byte = _loader(Chunk(1))
store_byte = _storer(Chunk(1))
stream_block = _storer(Chunk(BLOCK), streaming=True)
peek = _peeker(I8)
poke = _poker(I8)
peek_word = _peeker(I64)
poke_word = _poker(I64)
transpose = operation(types.void(INT, INT, INT, INT), _emit_transpose)
matching_bytes = _matcher(I8)
matching_pairs = _matcher(ir.IntType(16))
mark_bytes = _marker(I8)
mark_pairs = _marker(ir.IntType(16))
store_widened = operation(types.void(INT, Chunk(LINE), INT), _emit_store_widened)
load_bits = operation(INT(INT), _emit_load_bits)
nonzero_in_line = _word_tester(Chunk(LINE))
nonzero_in_block = _word_tester(Chunk(BLOCK))
fill_line = operation(
    Chunk(LINE)(INT), lambda builder, word: spread(builder, word, Chunk(LINE).llvm)
)
prefetch = operation(types.void(INT), _emit_prefetch)
fence = operation(types.void(), lambda builder: builder.fence("seq_cst"))
popcount = operation(INT(INT), lambda builder, word: builder.ctpop(word))
trailing_zeros = operation(INT(INT), lambda builder, word: builder.cttz(word, I1(0)))
bit_length = operation(
    INT(INT), lambda builder, word: builder.sub(I64(64), builder.ctlz(word, I1(0)))
)
