"""A row of a factor as one LLVM vector, for use inside numba functions.

Rows are too short for the compiler's own vectorizer, which spends its time in loop
prologues. With the width fixed at compile time a row stays in registers, and LLVM
splits it to fit the processor at hand.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_FAST = ("reassoc", "contract")
_INT = ir.IntType(32)


class _Row(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Row{width}")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        super().__init__(manager, row, ir.VectorType(ir.DoubleType(), row.width))


def _address(context: Any, builder: Any, signature: Any, args: Any, width: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(data, [builder.mul(index, index.type(width))])


def _vector_address(builder: Any, address: Any, width: int) -> Any:
    return builder.bitcast(address, ir.VectorType(ir.DoubleType(), width).as_pointer())


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def zeros(typing: Any, lanes: Any) -> Any:
    """A row of zeros as wide as the tuple ``lanes`` is long."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(ir.VectorType(ir.DoubleType(), len(lanes)), None)

    return _Row(len(lanes))(lanes), emit


@intrinsic
def load(typing: Any, matrix: Any, index: Any, lanes: Any) -> Any:
    """``matrix[index]``, for a C-ordered matrix of width ``len(lanes)``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, len(lanes))
        return builder.load(_vector_address(builder, address, len(lanes)), align=8)

    return _Row(len(lanes))(matrix, index, lanes), emit


@intrinsic
def store(typing: Any, matrix: Any, index: Any, row: Any) -> Any:
    """``matrix[index] = row``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, row.width)
        builder.store(args[2], _vector_address(builder, address, row.width), align=8)
        return context.get_dummy_value()

    return types.none(matrix, index, row), emit


@intrinsic
def prefetch(typing: Any, matrix: Any, index: Any, lanes: Any) -> Any:
    """Start loading ``matrix[index]`` into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, len(lanes))
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(
            builder.module, kind, "llvm.prefetch.p0"
        )
        for lane in range(0, len(lanes), 8):
            line = builder.bitcast(builder.gep(address, [_INT(lane)]), pointer)
            builder.call(function, [line, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.none(matrix, index, lanes), emit


@intrinsic
def axpy(typing: Any, factor: Any, row: Any, total: Any) -> Any:
    """``factor * row + total``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(args[1].type(None), args[0], _INT(0))
        spread = _pick(builder, first, [0] * row.width)
        scaled = builder.fmul(spread, args[1], flags=_FAST)
        return builder.fadd(scaled, args[2], flags=_FAST)

    return row(types.float64, row, total), emit


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """The inner product of two rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = 8 if a.width % 8 == 0 else 4
        total = None
        for start in range(0, a.width, size):
            x, y = (_pick(builder, row, range(start, start + size)) for row in args)
            term = builder.fmul(x, y, flags=_FAST)
            total = term if total is None else builder.fadd(total, term, flags=_FAST)
        while size > 1:
            size //= 2
            low = _pick(builder, total, range(size))
            total = builder.fadd(low, _pick(builder, total, range(size, 2 * size)))
        return builder.extract_element(total, _INT(0))

    return types.float64(a, b), emit
