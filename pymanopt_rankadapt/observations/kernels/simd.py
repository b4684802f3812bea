"""A row of a factor as a few LLVM vectors, for use inside numba functions.

Rows are too short for the compiler's own vectorizer, which spends its time in loop
prologues. With the width fixed at compile time a row stays in registers. It is held
in pieces of eight or four numbers, which LLVM fits to any processor; one vector of
the whole width compiles to code three times slower unless that is a power of two.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_FAST = ("reassoc", "contract")
_INT = ir.IntType(32)


class _Row(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.size = width, 8 if width % 8 == 0 else 4
        self.starts = range(0, width, self.size)
        super().__init__(name=f"Row{width}")

    def piece_type(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.size)

    def whole_type(self) -> Any:
        return ir.ArrayType(self.piece_type(), len(self.starts))

    def pieces(self, builder: Any, row: Any) -> list[Any]:
        return cgutils.unpack_tuple(builder, row, len(self.starts))

    def addresses(self, context: Any, builder: Any, signature: Any, args: Any) -> Any:
        """Where the pieces of row ``args[1]`` of the matrix ``args[0]`` lie."""
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        index = context.cast(builder, args[1], signature.args[1], types.intp)
        first = builder.gep(data, [builder.mul(index, index.type(self.width))])
        pointer = self.piece_type().as_pointer()
        return [
            builder.bitcast(builder.gep(first, [_INT(start)]), pointer)
            for start in self.starts
        ]


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        super().__init__(manager, row, row.whole_type())


def _pick(builder: Any, vector: Any, lanes: Iterable[int]) -> Any:
    chosen = list(lanes)
    mask = ir.Constant(ir.VectorType(_INT, len(chosen)), chosen)
    return builder.shuffle_vector(vector, vector, mask)


@intrinsic
def load(typing: Any, matrix: Any, index: Any, lanes: Any) -> Any:
    """``matrix[index]``, for a C-ordered matrix of width ``len(lanes)``."""
    row = _Row(len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = row.addresses(context, builder, signature, args)
        return cgutils.pack_array(
            builder, [builder.load(x, align=8) for x in addresses]
        )

    return row(matrix, index, lanes), emit


@intrinsic
def store(typing: Any, matrix: Any, index: Any, row: Any) -> Any:
    """``matrix[index] = row``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = row.addresses(context, builder, signature, args)
        for piece, address in zip(row.pieces(builder, args[2]), addresses):
            builder.store(piece, address, align=8)
        return context.get_dummy_value()

    return types.none(matrix, index, row), emit


@intrinsic
def prefetch(typing: Any, matrix: Any, index: Any, lanes: Any) -> Any:
    """Start loading ``matrix[index]`` into the cache."""
    row = _Row(len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(
            builder.module, kind, "llvm.prefetch.p0"
        )
        for address in row.addresses(context, builder, signature, args)[
            :: 8 // row.size
        ]:
            line = builder.bitcast(address, pointer)
            builder.call(function, [line, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.none(matrix, index, lanes), emit


@intrinsic
def axpy(typing: Any, factor: Any, row: Any, total: Any) -> Any:
    """``factor * row + total``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(row.piece_type()(None), args[0], _INT(0))
        spread = _pick(builder, first, [0] * row.size)
        sums = [
            builder.fadd(builder.fmul(spread, x, flags=_FAST), y, flags=_FAST)
            for x, y in zip(row.pieces(builder, args[1]), row.pieces(builder, args[2]))
        ]
        return cgutils.pack_array(builder, sums)

    return row(types.float64, row, total), emit


@intrinsic
def dot(typing: Any, a: Any, b: Any) -> Any:
    """The inner product of two rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, size = None, a.size
        for x, y in zip(a.pieces(builder, args[0]), b.pieces(builder, args[1])):
            term = builder.fmul(x, y, flags=_FAST)
            total = term if total is None else builder.fadd(total, term, flags=_FAST)
        while size > 1:
            size //= 2
            low = _pick(builder, total, range(size))
            total = builder.fadd(low, _pick(builder, total, range(size, 2 * size)))
        return builder.extract_element(total, _INT(0))

    return types.float64(a, b), emit
