"""The positions of observed entries, and the passes over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse

from ..._checks import Array
from .threads import get_num_threads, in_parallel

# The widths for which kernels are compiled. Wider factors go in several passes.
_WIDTHS = (4, 8, 12, 16, 24, 32, 40, 48, 64)
# Multiplications that repay the waking of one more thread.
_WORK_PER_THREAD = 1_000_000
# Numbers that the NumPy path gathers at a time.
_CHUNK = 1 << 16


@cache
def compiled_kernels() -> Any:
    """The module of numba kernels, or None without numba."""
    try:
        import numba

        from . import compiled
    except ImportError:
        return None
    return None if numba.config.DISABLE_JIT else compiled


def describe_kernels() -> str:
    """Which kernels are in use, for the printed header."""
    if compiled_kernels() is None:
        return "NumPy kernels (install the extra 'fast' for compiled ones)"
    return f"numba kernels, up to {get_num_threads()} threads"


def _aligned_zeros(rows: int, width: int) -> Array:
    """Zeros that start on a cache line, so that no row straddles more than it must."""
    buffer = np.zeros(rows * width + 8)
    start = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[start : start + rows * width].reshape(rows, width)


def _padded(factor: Array, width: int) -> Array:
    result = _aligned_zeros(len(factor), width)
    result[:, : factor.shape[1]] = factor
    return result


def _width(factor: Array) -> int:
    return next(width for width in _WIDTHS if width >= factor.shape[1])


def _slices(factor: Array) -> list[Array]:
    step = _WIDTHS[-1]
    return [factor[:, i : i + step] for i in range(0, max(factor.shape[1], 1), step)]


def _sum(parts: list[Array]) -> Array:
    for part in parts[1:]:
        parts[0] += part
    return parts[0]


class Pattern:
    """Valid cells of an m×n matrix in CSR order. S is a matrix on these cells."""

    def __init__(self, indptr: Array, indices: Array, shape: tuple[int, int]) -> None:
        self.shape, self.size = shape, len(indices)
        self.indptr = indptr.astype(np.int64)
        # The spare cells at the end are for the kernels' look-ahead.
        self._indices = np.zeros(self.size + 64, np.int32)
        self._indices[: self.size] = indices

    @property
    def cols(self) -> Array:
        return self._indices[: self.size]

    @property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.indptr))

    def matrix(self, values: Array) -> scipy.sparse.csr_array:
        """S as a SciPy array."""
        indptr = self.indptr.astype(np.int32 if self.size < 2**31 else np.int64)
        return scipy.sparse.csr_array((values, self.cols, indptr), self.shape)

    def entries(self, left: Array, right: Array, order: Array | None = None) -> Array:
        """The entries of ``left @ right.T``, placed at ``order`` if that is given."""
        self._check(left=left, right=right)
        if (kernels := compiled_kernels()) is None:
            values = gathered_entries(self.rows, self.cols, left, right)
            if order is not None:
                values[order] = values.copy()
            return values

        def part(left: Array, right: Array) -> Array:
            width, out = _width(left), np.empty(self.size)
            arguments = order, _padded(left, width), _padded(right, width), out
            self._run(
                width, lambda *rows: kernels.entries(*rows, *self._csr, *arguments)
            )
            return out

        return _sum(list(map(part, _slices(left), _slices(right))))

    def products(
        self, values: Array, left: Array, right: Array, order: Array | None = None
    ) -> tuple[Array, Array]:
        """``S @ right`` and ``S.T @ left``, with S made of ``values[order]``."""
        self._check(values=values, left=left, right=right)
        if (kernels := compiled_kernels()) is None or left.shape[1] > _WIDTHS[-1]:
            values = values if order is None else values[order]
            return self.matmat(values, right), self.rmatmat(values, left)

        def run(rows: Any, factors: Any) -> float:
            kernels.both_products(*rows, *self._csr, order, values, *factors)
            return 0.0

        return self._both_sides(left, right, run)[1:]

    def matmat(self, values: Array, right: Array) -> Array:
        """``S @ right``."""
        self._check(values=values, right=right)
        if (kernels := compiled_kernels()) is None:
            return self.matrix(values) @ right

        def part(right: Array) -> Array:
            width = _width(right)
            factor, out = _padded(right, width), _aligned_zeros(self.shape[0], width)
            self._run(
                width,
                lambda *rows: kernels.gather(*rows, *self._csr, values, factor, out),
            )
            return out[:, : right.shape[1]]

        return np.hstack(list(map(part, _slices(right))))

    def rmatmat(self, values: Array, left: Array) -> Array:
        """``S.T @ left``."""
        self._check(values=values, left=left)
        if (kernels := compiled_kernels()) is None:
            return self.matrix(values).T @ left

        def part(left: Array) -> Array:
            width = _width(left)
            factor = _padded(left, width)

            def task(*rows: Any) -> Array:
                out = _aligned_zeros(self.shape[1], width)
                kernels.scatter(*rows, *self._csr, values, factor, out)
                return out

            return _sum(self._run(width, task))[:, : left.shape[1]]

        return np.hstack(list(map(part, _slices(left))))

    def least_squares(
        self, panels: Sequence[Panel], left: Array, right: Array
    ) -> tuple[float, Array, Array]:
        """Return Σ w r², ``G @ right`` and ``G.T @ left``, in one pass if it can.

        Here r is ``left @ right.T`` minus the values, and G = w r. The panels share out
        this pattern's cells, and are visited in turn.
        """
        for pattern, values, _ in panels:
            pattern._check(values=values, left=left, right=right)
        if (kernels := compiled_kernels()) is None or left.shape[1] > _WIDTHS[-1]:
            results = []
            for pattern, values, weights in panels:
                residual = pattern.entries(left, right) - values
                slope = residual if weights is None else weights * residual
                results.append(
                    (slope @ residual, *pattern.products(slope, left, right))
                )
            totals, by_row, by_column = map(list, zip(*results))
            return float(sum(totals)), _sum(by_row), _sum(by_column)

        def run(rows: Any, factors: Any) -> float:
            return sum(
                kernels.least_squares(*rows, *pattern._csr, values, weights, *factors)
                for pattern, values, weights in panels
            )

        return self._both_sides(left, right, run)

    @property
    def _csr(self) -> tuple[Array, Array]:
        # Unsigned indices spare numba a test for negative ones.
        return self.indptr.view(np.uint64), self._indices.view(np.uint32)

    def _both_sides(
        self, left: Array, right: Array, run: Callable[[Any, Any], float]
    ) -> tuple[float, Array, Array]:
        """Run a kernel that sums by row and by column, and add up its parts."""
        rank, width = left.shape[1], _width(left)
        factors = _padded(left, width), _padded(right, width)
        by_row = _aligned_zeros(self.shape[0], width)

        def task(*rows: Any) -> tuple[float, Array]:
            out = _aligned_zeros(self.shape[1], width)
            return run(rows, (*factors, by_row, out)), out

        totals, by_column = zip(*self._run(width, task))
        return sum(totals), by_row[:, :rank], _sum(list(by_column))[:, :rank]

    def _run(self, width: int, task: Callable[..., Any]) -> list[Any]:
        """Split the rows among threads, by entries since rows can be very uneven."""
        # Each thread may need its own n×width sum, which must stay the lesser cost.
        count = min(self.size * width // _WORK_PER_THREAD, self.size // self.shape[1])
        count = min(count, get_num_threads()) if count > 1 else 1
        cuts = [0, self.shape[0]]
        if count > 1:
            shares = np.arange(1, count) * self.size // count
            cuts[1:1] = np.searchsorted(self.indptr, shares).tolist()
        lanes = (0,) * width
        return in_parallel(lambda i: task(lanes, cuts[i], cuts[i + 1]), count)

    def _check(self, **arrays: Array) -> None:
        """The last guard before kernels that do not check bounds."""
        lengths = {"left": self.shape[0], "right": self.shape[1], "values": self.size}
        widths = {array.shape[1:] for array in arrays.values()} - {()}
        if len(widths) > 1 or any(len(arrays[x]) != lengths[x] for x in arrays):
            raise ValueError(
                f"Arrays of shapes {[array.shape for array in arrays.values()]} do "
                f"not fit {self.size} entries of a matrix of shape {self.shape}."
            )


Panel = tuple[Pattern, Array, Array | None]
"""Some cells, with their values and their weights."""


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
