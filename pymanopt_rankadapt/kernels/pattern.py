"""The positions of observed entries, and the passes over them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from .compiler import compiled_kernels, kernel, or_in_numpy
from .threads import get_num_threads, in_parallel

# The widths for which kernels are compiled. Wider factors go in several passes.
_WIDTHS = (4, 8, 12, 16, 20, 24, 32, 40, 48, 64)
# Fewer entries than this would not repay the compiler's few hundredths of a second. The
# choice goes by size alone, so that a run repeats exactly.
_LEAST_COMPILED = 4000
# Multiplications that repay the waking of one more thread.
_WORK_PER_THREAD = 1_000_000
# The columns of a panel, and the entries that a row must find there to repay a visit.
_PANEL_COLUMNS = 16_000
_PANEL_ENTRIES = 9
# Numbers that the NumPy path gathers at a time.
_CHUNK = 1 << 16
LOOK_AHEAD = 64
"""The spare cells that the kernels need at the end of an array of indices."""

_Visit = Callable[..., float]
"""Runs the kernel for the arrays that it is given, on one thread's rows."""


def describe_kernels(size: int) -> str:
    """Which kernels serve this many entries, for the printed header."""
    if size < _LEAST_COMPILED:
        return "NumPy kernels"
    if compiled_kernels() is None:
        return "NumPy kernels (install the extra 'fast', or allow compilation)"
    return f"compiled kernels, up to {get_num_threads()} threads"


def aligned(rows: int, width: int, make: Callable[[int], Array] = np.zeros) -> Array:
    """An array that starts on a cache line, so that its rows straddle the fewest."""
    buffer = make(rows * width + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + rows * width].reshape(rows, width)


def padded_width(rank: int) -> int:
    """The width at which the kernels take factors of this rank without a copy."""
    return next((width for width in _WIDTHS if width >= rank), rank)


def _padded(factor: Array, width: int) -> Array:
    is_ready = factor.flags.c_contiguous and factor.dtype == np.float64
    if factor.shape[1] == width and is_ready and factor.ctypes.data % 32 == 0:
        return factor
    result = aligned(len(factor), width)
    result[:, : factor.shape[1]] = factor
    return result


def _slices(factor: Array) -> list[Array]:
    step = _WIDTHS[-1]
    return [factor[:, i : i + step] for i in range(0, max(factor.shape[1], 1), step)]


def _joined_slices(function: Callable[[Array], Array], factor: Array) -> Array:
    parts = list(map(function, _slices(factor)))
    return np.ascontiguousarray(parts[0]) if len(parts) == 1 else np.hstack(parts)


def _is_complex(*arrays: Array) -> bool:
    """Complex data take two real passes, over factors of twice the width."""
    return any(array.dtype.kind == "c" for array in arrays)


def _reals(factor: Array) -> Array:
    return np.ascontiguousarray(factor, complex).view(float)


def _parts(values: Array) -> tuple[Array, Array]:
    return np.array(values.real), np.array(values.imag)


def _joined(real: Array, imag: Array) -> Array:
    """The complex sum of two products with ``_reals`` of a factor."""
    a, b = (np.ascontiguousarray(x).view(complex) for x in (real, imag))
    return a + 1j * b


def _sum(parts: list[Array]) -> Array:
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


class Pattern:
    """Valid cells of an m×n matrix in CSR order. S is a matrix on these cells."""

    def __init__(self, indptr: Array, indices: Array, shape: tuple[int, int]) -> None:
        self.shape, self.size = shape, len(indices)
        self.indptr = indptr.astype(np.int64)
        self._indices = np.zeros(self.size + LOOK_AHEAD, np.int32)
        self._indices[: self.size] = indices
        self._panels = [self.indptr]
        """Where each row starts, in each block of columns."""

    @property
    def _is_compiled(self) -> bool:
        return self.size >= _LEAST_COMPILED and compiled_kernels() is not None

    @property
    def cols(self) -> Array:
        return self._indices[: self.size]

    @property
    def rows(self) -> Array:
        numbers = np.arange(self.shape[0], dtype=np.int32)
        parts = [np.repeat(numbers, np.diff(starts)) for starts in self._panels]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def in_panels(self) -> tuple[Pattern, Array | slice]:
        """The cells stored one block of columns after another, and their order.

        The factors of one block can stay in the cache. In this layout ``indptr``
        gives only the rows' lengths.
        """
        m, n = self.shape
        count = min(round(n / _PANEL_COLUMNS), self.size // (_PANEL_ENTRIES * m), 64)
        if count < 2 or not self._is_compiled:
            return self, slice(None)
        numbers = (self.cols // (n // count + 1)).astype(np.uint8)
        members = [np.flatnonzero(numbers == index) for index in range(count)]
        twin, first = copy.copy(self), 0
        twin._panels = []
        for cells in members:
            starts = np.searchsorted(cells, self.indptr).astype(np.int64)
            twin._panels.append(first + starts)
            first += len(cells)
        order = np.concatenate(members)
        twin._indices = np.concatenate([self.cols[order], self._indices[self.size :]])
        return twin, order

    def matrix(self, values: Array) -> scipy.sparse.csr_array:
        """S as a SciPy array."""
        if len(self._panels) > 1:
            return scipy.sparse.csr_array((values, (self.rows, self.cols)), self.shape)
        indptr = self.indptr.astype(np.int32 if self.size < 2**31 else np.int64)
        return scipy.sparse.csr_array((values, self.cols, indptr), self.shape)

    @or_in_numpy
    def entries(self, left: Array, right: Array, order: Array | None = None) -> Array:
        """The entries of ``left @ right.T``, placed at ``order`` if that is given.

        An order has 64-bit integers, and ``LOOK_AHEAD`` spare ones at its end.
        """
        self._check(left=left, right=right)
        if _is_complex(left, right):
            right = _reals(right.conj())
            real, imag = (
                self.entries(_reals(x), right, order) for x in (left, -1j * left)
            )
            return real + 1j * imag
        if not self._is_compiled:
            values = gathered_entries(self.rows, self.cols, left, right)
            if order is not None:
                values[order[: self.size]] = values.copy()
            return values

        def part(left: Array, right: Array) -> Array:
            width, out = padded_width(left.shape[1]), np.empty(self.size)
            a, b = _padded(left, width), _padded(right, width)
            self._run(width, lambda visit: visit(order=order, left=a, right=b, out=out))
            return out

        return _sum(list(map(part, _slices(left), _slices(right))))

    @or_in_numpy
    def products(
        self, values: Array, left: Array, right: Array, order: Array | None = None
    ) -> tuple[Array, Array]:
        """``S @ right`` and ``S.T @ left``, with S made of ``values[order]``."""
        self._check(values=values, left=left, right=right)
        if _is_complex(values, left, right):
            factors = _reals(left), _reals(right)
            real, imag = (self.products(x, *factors, order) for x in _parts(values))
            return _joined(real[0], imag[0]), _joined(real[1], imag[1])
        if not self._is_compiled or left.shape[1] > _WIDTHS[-1]:
            values = values if order is None else values[order[: self.size]]
            return self.matmat(values, right), self.rmatmat(values, left)
        return self._both_sides(left, right, values=values, order=order)[1:]

    @or_in_numpy
    def matmat(self, values: Array, right: Array) -> Array:
        """``S @ right``."""
        self._check(values=values, right=right)
        if _is_complex(values, right):
            return _joined(*(self.matmat(x, _reals(right)) for x in _parts(values)))
        if not self._is_compiled:
            return self.matrix(values) @ right

        def part(right: Array) -> Array:
            width = padded_width(right.shape[1])
            factor, out = _padded(right, width), aligned(self.shape[0], width)
            self._run(
                width, lambda visit: visit(values=values, right=factor, by_row=out)
            )
            return out[:, : right.shape[1]]

        return _joined_slices(part, right)

    @or_in_numpy
    def rmatmat(self, values: Array, left: Array) -> Array:
        """``S.T @ left``."""
        self._check(values=values, left=left)
        if _is_complex(values, left):
            return _joined(*(self.rmatmat(x, _reals(left)) for x in _parts(values)))
        if not self._is_compiled:
            return self.matrix(values).T @ left

        def part(left: Array) -> Array:
            width = padded_width(left.shape[1])
            factor = _padded(left, width)

            def task(visit: _Visit) -> Array:
                out = aligned(self.shape[1], width)
                visit(values=values, left=factor, by_column=out)
                return out

            return _sum(self._run(width, task))[:, : left.shape[1]]

        return _joined_slices(part, left)

    @or_in_numpy
    def least_squares(
        self, values: Array, weights: Array | None, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        """Return Σ w r², ``G @ right`` and ``G.T @ left``, in one pass if it can.

        Here r is ``left @ right.T`` minus the values, and G = w r. Unlike in the
        other passes, these transposes conjugate.
        """
        self._check(values=values, left=left, right=right)
        if _is_complex(values, left, right):
            real, imag = (
                self.least_squares(part, weights, _reals(x), _reals(right))
                for part, x in zip(_parts(values), (left, -1j * left))
            )
            by_column = np.ascontiguousarray(real[2] + imag[2]).view(complex)
            return real[0] + imag[0], _joined(real[1], imag[1]), by_column
        if not self._is_compiled or left.shape[1] > _WIDTHS[-1]:
            residual = self.entries(left, right) - values
            slope = residual if weights is None else weights * residual
            return float(slope @ residual), *self.products(slope, left, right)
        return self._both_sides(
            left, right, is_fitting=True, values=values, weights=weights
        )

    @or_in_numpy
    def losses(
        self, loss: Any, values: Array, weights: Array | None, left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        """The same for another loss: its weighted sum, and G of its slopes."""
        self._check(values=values, left=left, right=right)
        if self._is_compiled and left.shape[1] <= _WIDTHS[-1]:
            return self._both_sides(
                left, right, loss=loss, values=values, weights=weights
            )
        terms = loss.terms(self.entries(left, right), values)
        value, slope = (x if weights is None else weights * x for x in terms)
        return float(value.sum()), *self.products(slope, left, right)

    def _both_sides(
        self, left: Array, right: Array, **data: Any
    ) -> tuple[float, Array, Array]:
        """Run a kernel that sums by row and by column, and add up its parts."""
        rank, width = left.shape[1], padded_width(left.shape[1])
        a, b = _padded(left, width), _padded(right, width)
        by_row = aligned(self.shape[0], width)

        def task(visit: _Visit) -> tuple[float, Array]:
            out = aligned(self.shape[1], width)
            return visit(**data, left=a, right=b, by_row=by_row, by_column=out), out

        totals, by_column = zip(*self._run(width, task))
        return sum(totals), by_row[:, :rank], _sum(list(by_column))[:, :rank]

    def _run(self, width: int, task: Callable[[_Visit], Any]) -> list[Any]:
        """Split the rows among threads, by entries since rows can be very uneven."""
        # Each thread may need its own n×width sum, which must stay the lesser cost.
        count = min(self.size * width // _WORK_PER_THREAD, self.size // self.shape[1])
        count = min(count, get_num_threads()) if count > 1 else 1
        cuts = [0, self.shape[0]]
        if count > 1:
            shares = np.arange(1, count, dtype=np.int64) * self.size // count
            cuts[1:1] = np.searchsorted(self.indptr, shares).tolist()

        def visit(
            thread: int, is_fitting: bool = False, loss: Any = None, **arrays: Any
        ) -> float:
            given = {name: x for name, x in arrays.items() if x is not None}
            for name in given.keys() & ("values", "weights"):
                given[name] = np.ascontiguousarray(given[name], float)
            compiled = kernel(width, frozenset(given), is_fitting, loss)
            addresses = [
                given[name].ctypes.data if name in given else None
                for name in compiled.arrays
            ]
            span, indices = cuts[thread : thread + 2], self._indices.ctypes.data
            return sum(
                compiled(*span, starts.ctypes.data, indices, *addresses)
                for starts in self._panels
            )

        return in_parallel(lambda thread: task(partial(visit, thread)), count)

    def _check(self, **arrays: Array) -> None:
        """The last guard before kernels that do not check bounds."""
        lengths = {"left": self.shape[0], "right": self.shape[1], "values": self.size}
        widths = {array.shape[1:] for array in arrays.values()} - {()}
        if len(widths) > 1 or any(len(arrays[x]) != lengths[x] for x in arrays):
            raise ValueError(
                f"Arrays of shapes {[array.shape for array in arrays.values()]} do "
                f"not fit {self.size} entries of a matrix of shape {self.shape}."
            )


def gathered_entries(rows: Array, cols: Array, left: Array, right: Array) -> Array:
    """Chosen entries of ``left @ right.T``, in NumPy and in bounded memory."""
    out = np.empty(len(rows))
    left, right = np.ascontiguousarray(left), np.ascontiguousarray(right)
    step = _CHUNK // max(left.shape[1], 1) + 1
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        a, b = left.take(rows[part], axis=0), right.take(cols[part], axis=0)
        np.einsum("ij,ij->i", a, b, out=out[part])
    return out
