"""Loops, and rows of a factor as a few vectors, in LLVM's intermediate form.

Rows are too short for the compiler's own vectorizer, which spends its time in loop
prologues. With the width fixed a row stays in registers. It is held in pieces of eight
or four numbers, which LLVM fits to any processor; one vector of the whole width
compiles to code three times slower unless that is a power of two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_FAST = ("reassoc", "contract")

Row = list[Any]


class Writer:
    """Writes the body of one function, for factors of one width."""

    def __init__(self, function: Any, width: int) -> None:
        self.code = ir.IRBuilder(function.append_basic_block())
        self._width, self._size = width, 8 if width % 8 == 0 else 4
        self._piece = ir.VectorType(DOUBLE, self._size)
        kind = ir.FunctionType(ir.VoidType(), [DOUBLE.as_pointer(), *[INT32] * 3])
        self._prefetch = ir.Function(function.module, kind, "llvm.prefetch.p0")

    def loop(
        self, first: Any, last: Any, start: list[Any], body: Callable[..., list[Any]]
    ) -> list[Any]:
        """Carry values through ``body(index, *values)``, and return the last ones."""
        code = self.code
        before = code.block
        head, inside, after = (code.append_basic_block() for _ in range(3))
        code.branch(head)
        code.position_at_end(head)
        index, *carried = nodes = [code.phi(x.type) for x in (first, *start)]
        code.cbranch(code.icmp_signed("<", index, last), inside, after)
        code.position_at_end(inside)
        new = [*body(index, *carried)]
        new.insert(0, self.plus(index, 1))
        for node, old, value in zip(nodes, (first, *start), new):
            node.add_incoming(old, before)
            node.add_incoming(value, code.block)
        code.branch(head)
        code.position_at_end(after)
        return carried

    def plus(self, index: Any, step: int) -> Any:
        return self.code.add(index, INT64(step))

    def at(self, array: Any, index: Any) -> Any:
        """The address of ``array[index]``."""
        return self.code.gep(array, [index])

    def item(self, array: Any, index: Any) -> Any:
        """``array[index]``, with an integer widened to 64 bits."""
        value = self.code.load(self.at(array, index))
        return self.code.zext(value, INT64) if value.type == INT32 else value

    def load(self, matrix: Any, index: Any) -> Row:
        return [self.code.load(x, align=8) for x in self._pieces(matrix, index)]

    def store(self, matrix: Any, index: Any, row: Iterable[Any]) -> None:
        for piece, address in zip(row, self._pieces(matrix, index)):
            self.code.store(piece, address, align=8)

    def prefetch(self, address: Any) -> None:
        self.code.call(self._prefetch, [address, INT32(0), INT32(3), INT32(1)])

    def prefetch_row(self, matrix: Any, index: Any) -> None:
        for address in self._addresses(matrix, index, 8):
            self.prefetch(address)

    def times(self, a: Any, b: Any) -> Any:
        return self.code.fmul(a, b, flags=_FAST)

    def sum(self, a: Any, b: Any) -> Any:
        return self.code.fadd(a, b, flags=_FAST)

    def axpy(self, factor: Any, row: Row, total: Iterable[Any]) -> Row:
        """``factor * row + total``."""
        first = self.code.insert_element(self._piece(None), factor, INT32(0))
        spread = self._pick(first, [0] * self._size)
        return [self.sum(self.times(spread, x), y) for x, y in zip(row, total)]

    def dot(self, a: Row, b: Row) -> Any:
        total, size = self.times(a[0], b[0]), self._size
        for x, y in zip(a[1:], b[1:]):
            total = self.sum(total, self.times(x, y))
        while size := size // 2:
            halves = (self._pick(total, range(i, i + size)) for i in (0, size))
            total = self.code.fadd(*halves)
        return self.code.extract_element(total, INT32(0))

    def _pick(self, vector: Any, lanes: Iterable[int]) -> Any:
        chosen = list(lanes)
        mask = ir.Constant(ir.VectorType(INT32, len(chosen)), chosen)
        return self.code.shuffle_vector(vector, vector, mask)

    def _addresses(self, matrix: Any, index: Any, step: int) -> list[Any]:
        first = self.at(matrix, self.code.mul(index, INT64(self._width)))
        return [self.at(first, INT64(i)) for i in range(0, self._width, step)]

    def _pieces(self, matrix: Any, index: Any) -> list[Any]:
        addresses = self._addresses(matrix, index, self._size)
        return [self.code.bitcast(x, self._piece.as_pointer()) for x in addresses]
