"""What it takes to define a machine operation for kernels in LLVM IR."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

I1, I8, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
INT = types.int64


class Chunk(types.Type):  # type: ignore[misc]
    """Bytes held in registers."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.llvm = ir.VectorType(I64, size // 8) if size > 8 else ir.IntType(8 * size)
        super().__init__(name=f"Chunk{size}")


register_model(Chunk)(lambda manager, chunk: models.PrimitiveModel(manager, chunk, chunk.llvm))


def operation(signature: Any, emit: Callable[..., Any]) -> Any:
    """An operation for kernels, whose code is what `emit(builder, *arguments)` builds."""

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


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call the LLVM intrinsic `name`, whose result has the type `result`."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def spread(builder: Any, value: Any, vector: Any) -> Any:
    """A vector with the low bits of `value` in every element."""
    lane = builder.insert_element(vector(None), builder.trunc(value, vector.element), I32(0))
    return builder.shuffle_vector(lane, vector(None), ir.VectorType(I32, vector.count)(None))
