"""The compiled pass over the rows ``first`` to ``last`` of a CSR pattern.

It is written straight in LLVM's intermediate form, which compiles in milliseconds, so
that nothing needs a cache on disk. Factors are C-ordered and padded to one width.
Nothing here checks an index.
"""

from __future__ import annotations

import ctypes
from typing import Any

from llvmlite import binding, ir

from . import lanes
from .simd import DOUBLE, INT32, INT64, Writer

if binding.llvm_version_info < (20,):  # as an older numba may have installed
    raise ImportError("The compiled kernels need llvmlite 0.45 or later.")

AHEAD = 16
"""Rows are prefetched this many entries early, so ``indices`` is that much longer."""

ARRAYS = "values", "weights", "order", "left", "right", "by_row", "by_column", "out"
"""A kernel's arguments after ``first``, ``last``, ``indptr`` and ``indices``."""

# The entries of a row whose losses are taken together.
_BATCH = 64
_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_double, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * (2 + len(ARRAYS))
)


def kernel(
    width: int, given: frozenset[str], is_fitting: bool, loss: Any = None
) -> Any:
    """The pass that uses the arrays named in ``given``. It releases the GIL.

    Each entry has a number g. It is ``values``, or if ``is_fitting`` the entry r of
    ``left @ right.T`` less that, times any ``weights``. The pass adds ``G @ right`` to
    ``by_row`` and ``G.T @ left`` to ``by_column``, and returns Σ g r. With ``out``, it
    only writes r there. With ``order``, an entry's place in either is looked up.
    With a ``loss``, g is its weighted slope at the entry, and the sum is of its values.
    """
    module = ir.Module()
    kinds = [INT64, INT32, *(INT64 if x == "order" else DOUBLE for x in ARRAYS)]
    signature = ir.FunctionType(
        DOUBLE, [INT64, INT64, *(x.as_pointer() for x in kinds)]
    )
    function = ir.Function(module, signature, "run")
    if loss is None:
        _write(Writer(function, width), function.args, given, is_fitting)
    else:
        _write_loss(Writer(function, width), function.args, "weights" in given, loss)
    engine = binding.create_mcjit_compiler(
        binding.parse_assembly(str(module)), _machine()
    )
    engine.finalize_object()
    compiled: Any = _SIGNATURE(engine.get_function_address("run"))
    compiled.arrays = ARRAYS
    compiled.engine = engine  # which owns the code
    return compiled


def _machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(binding.get_host_cpu_name(), features, jit=True)


def _write(w: Writer, arguments: Any, given: frozenset[str], is_fitting: bool) -> None:
    first, last, indptr, indices = arguments[:4]
    values, weights, order, left, right, by_row, by_column, out = (
        array if name in given else None for name, array in zip(ARRAYS, arguments[4:])
    )

    def visit_row(i: Any, total: Any) -> list[Any]:
        row = w.load(left, i) if left else []
        end = w.item(indptr, w.plus(i, 1))

        def visit_entry(entry: Any, subtotal: Any, *sums: Any) -> list[Any]:
            j, soon = (w.item(indices, w.plus(entry, step)) for step in (0, AHEAD))
            for matrix in filter(None, (right, by_column)):
                w.prefetch_row(matrix, soon)
            column, place = w.load(right, j) if right else [], entry
            if order:
                place = w.item(order, entry)
                later = w.item(order, w.plus(entry, 2 * AHEAD))
                w.prefetch(w.at(out or values, later))
            if out:
                w.code.store(w.dot(row, column), w.at(out, place))
                return [subtotal]
            slope = w.item(values, place)
            if is_fitting:
                slope = residual = w.code.fsub(w.dot(row, column), slope)
                if weights:
                    slope = w.times(w.item(weights, entry), residual)
                subtotal = w.sum(subtotal, w.times(slope, residual))
            if by_column:
                w.store(by_column, j, w.axpy(slope, row, w.load(by_column, j)))
            return [subtotal, *(w.axpy(slope, column, sums) if by_row else ())]

        start = [DOUBLE(0), *(w.load(by_row, i) if by_row else ())]
        subtotal, *sums = w.loop(w.item(indptr, i), end, start, visit_entry)
        if by_row:
            w.store(by_row, i, sums)
        return [w.code.fadd(total, subtotal)]

    w.code.ret(*w.loop(first, last, [DOUBLE(0)], visit_row))


def _write_loss(w: Writer, arguments: Any, is_weighted: bool, loss: Any) -> None:
    """A batch of entries is fitted, has its losses taken as vectors, and is spread."""
    (
        first,
        last,
        indptr,
        indices,
        values,
        weights,
        _,
        left,
        right,
        by_row,
        by_column,
        _,
    ) = arguments
    code, zero = w.code, lanes.VECTOR([0.0] * lanes.COUNT)
    fits, seen, shares = (code.alloca(DOUBLE, _BATCH + lanes.COUNT) for _ in range(3))

    def vector(array: Any, index: Any) -> Any:
        return code.bitcast(w.at(array, index), lanes.VECTOR.as_pointer())

    def groups(count: Any, size: int) -> Any:
        return code.sdiv(w.plus(count, size - 1), INT64(size))

    def take_losses(group: Any, total: Any) -> list[Any]:
        index = code.mul(group, INT64(lanes.COUNT))
        x, a, share = (
            lanes.Lanes(code, code.load(vector(array, index), align=8))
            for array in (fits, seen, shares)
        )
        value, slope = loss.terms(x, a, lanes)
        code.store((slope * share).value, vector(fits, index), align=8)
        return [(value * share + lanes.Lanes(code, total)).value]

    def visit_row(i: Any, total: Any) -> list[Any]:
        row, begin, end = (
            w.load(left, i),
            w.item(indptr, i),
            w.item(indptr, w.plus(i, 1)),
        )

        def visit_batch(batch: Any, total: Any, *sums: Any) -> list[Any]:
            start = code.add(begin, code.mul(batch, INT64(_BATCH)))
            count = code.sub(end, start)
            count = code.select(
                code.icmp_signed("<", count, INT64(_BATCH)), count, INT64(_BATCH)
            )

            def fit(index: Any) -> list[Any]:
                entry = code.add(start, index)
                j, soon = (w.item(indices, w.plus(entry, step)) for step in (0, AHEAD))
                for matrix in right, by_column:
                    w.prefetch_row(matrix, soon)
                code.store(w.dot(row, w.load(right, j)), w.at(fits, index))
                code.store(w.item(values, entry), w.at(seen, index))
                share = w.item(weights, entry) if is_weighted else DOUBLE(1)
                code.store(share, w.at(shares, index))
                return []

            def spread(index: Any, *sums: Any) -> list[Any]:
                j, slope = w.item(indices, code.add(start, index)), w.item(fits, index)
                w.store(by_column, j, w.axpy(slope, row, w.load(by_column, j)))
                return w.axpy(slope, w.load(right, j), sums)

            for array in fits, seen, shares:  # the lanes past the end count for nothing
                code.store(zero, vector(array, count), align=8)
            w.loop(INT64(0), count, [], fit)
            (total,) = w.loop(
                INT64(0), groups(count, lanes.COUNT), [total], take_losses
            )
            return [total, *w.loop(INT64(0), count, list(sums), spread)]

        batches = groups(code.sub(end, begin), _BATCH)
        total, *sums = w.loop(
            INT64(0), batches, [total, *w.load(by_row, i)], visit_batch
        )
        w.store(by_row, i, sums)
        return [total]

    (totals,), whole = w.loop(first, last, [zero], visit_row), DOUBLE(0)
    for lane in range(lanes.COUNT):
        whole = code.fadd(whole, code.extract_element(totals, INT32(lane)))
    code.ret(whole)
