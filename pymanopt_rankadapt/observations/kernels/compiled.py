"""The compiled pass over the rows ``first`` to ``last`` of a CSR pattern.

It is written straight in LLVM's intermediate form, which compiles in milliseconds, so
that nothing needs a cache on disk. Factors are C-ordered and padded to one width.
Nothing here checks an index.
"""

from __future__ import annotations

import ctypes
import threading
from functools import cache
from typing import Any

from llvmlite import binding, ir

from .simd import DOUBLE, INT32, INT64, Writer

if binding.llvm_version_info < (20,):  # as an older numba may have installed
    raise ImportError("The compiled kernels need llvmlite 0.45 or later.")

AHEAD = 16
"""Rows are prefetched this many entries early, so ``indices`` is that much longer."""

ARRAYS = "values", "weights", "order", "left", "right", "by_row", "by_column", "out"
"""A kernel's arguments after ``first``, ``last``, ``indptr`` and ``indices``."""

_LOCK = threading.Lock()
_SIGNATURE = ctypes.CFUNCTYPE(
    ctypes.c_double, *[ctypes.c_int64] * 2, *[ctypes.c_void_p] * (2 + len(ARRAYS))
)


@cache
def kernel(width: int, given: frozenset[str], is_fitting: bool) -> Any:
    """The pass that uses the arrays named in ``given``. It releases the GIL.

    Each entry has a number g. It is ``values``, or if ``is_fitting`` the entry r of
    ``left @ right.T`` less that, times any ``weights``. The pass adds ``G @ right`` to
    ``by_row`` and ``G.T @ left`` to ``by_column``, and returns Σ g r. With ``out``, it
    only writes r there. With ``order``, an entry's place in either is looked up.
    """
    module = ir.Module()
    kinds = [INT64, INT32, *(INT64 if x == "order" else DOUBLE for x in ARRAYS)]
    signature = ir.FunctionType(
        DOUBLE, [INT64, INT64, *(x.as_pointer() for x in kinds)]
    )
    function = ir.Function(module, signature, "run")
    _write(Writer(function, width), function.args, given, is_fitting)
    with _LOCK:
        engine = binding.create_mcjit_compiler(
            binding.parse_assembly(str(module)), _machine()
        )
        engine.finalize_object()
        compiled: Any = _SIGNATURE(engine.get_function_address("run"))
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
