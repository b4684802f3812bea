"""The model that ``complete`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from ..manifolds.points import Point
from ..observations.indices import index_array
from ..observations.kernels.pattern import gathered_entries
from .tables import label_positions


class PathStep(NamedTuple):
    """One fit that was tried, with its root-mean-square error on held-out entries."""

    penalty: float
    rank: int
    validation_error: float


@dataclass(frozen=True, eq=False, repr=False)
class CompletionModel:
    """A completed matrix: a mean, row and column offsets, and a low-rank part.

    Attributes:
        point: The low-rank part, as ``(u, s, vt)``.
        mean: The overall offset.
        row_offsets: One per row, and zero for an empty one.
        column_offsets: One per column, likewise.
        bounds: The interval to which predictions are clipped.
        penalty: The weight of the nuclear norm in the final fit.
        validation_error: The chosen fit's root-mean-square error on the held-out
            entries, before clipping and before they joined the final fit.
        path: Every fit tried, in order, as ``(penalty, rank, validation_error)``.
        rank_limited: Whether the rank is at ``max_rank``, so that more might help.
        observed: Masks of the rows, and of the columns, that hold any observation.
        labels: The row and column labels of pandas input, or None.
    """

    point: Point
    mean: float
    row_offsets: Array
    column_offsets: Array
    bounds: tuple[float, float]
    penalty: float
    validation_error: float
    path: list[PathStep]
    rank_limited: bool
    observed: tuple[Array, Array]
    labels: tuple[Any, Any] | None

    @property
    def rank(self) -> int:
        """The rank of the low-rank part, which does not count the offsets."""
        return len(self.point.s)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return len(self.row_offsets), len(self.column_offsets)

    def predict(self, rows: Any, cols: Any) -> Array:
        """The values at the cells ``(rows[i], cols[i])``, without forming the matrix.

        These are labels for pandas input and indices otherwise, and they broadcast.
        An empty row or column, or an unseen label, gets only the offsets that are
        known; ``is_fallback`` tells where.
        """
        i, j = self._positions(rows, cols)
        u, s, vt = self.point
        values = self.mean + np.where(i < 0, 0, self.row_offsets[i])
        values = np.array(values + np.where(j < 0, 0, self.column_offsets[j]))
        known = (i >= 0) & (j >= 0)
        values[known] += gathered_entries(i[known], j[known], u * s, vt.T)
        return np.clip(values, *self.bounds)

    def is_fallback(self, rows: Any, cols: Any) -> Array:
        """Where ``predict`` has only offsets, for want of data in the row or column."""
        i, j = self._positions(rows, cols)
        return (i < 0) | (j < 0) | ~self.observed[0][i] | ~self.observed[1][j]

    def to_dense(self) -> Any:
        """The whole fitted matrix: a DataFrame for pandas input, else an array.

        Observed cells get their fitted values too.

        Raises:
            MemoryError: If it would not fit in this machine's memory.
        """
        m, n = self.shape
        remedy = "Use predict(rows, cols) for the cells that you need."
        _checks.fits_in_memory(f"to_dense() of shape {self.shape}", m * n, remedy)
        u, s, vt = self.point
        matrix = (u * s) @ vt
        matrix += self.mean + self.row_offsets[:, None]
        matrix += self.column_offsets
        np.clip(matrix, *self.bounds, out=matrix)
        if self.labels is None:
            return matrix
        import pandas

        return pandas.DataFrame(matrix, *self.labels, copy=False)

    def __repr__(self) -> str:
        return (
            f"CompletionModel(shape={self.shape}, rank={self.rank}, "
            f"penalty={self.penalty:.4g}, validation_error={self.validation_error:.4g})"
        )

    def _positions(self, rows: Any, cols: Any) -> list[Array]:
        """Indices of one shape, with -1 for an unseen label."""
        if self.labels is None:
            found = list(map(index_array, ("rows", "cols"), (rows, cols), self.shape))
        else:
            found = list(map(label_positions, self.labels, (rows, cols)))
        try:
            return list(np.broadcast_arrays(*found))
        except ValueError:
            raise ValueError(
                "rows and cols must have the same length, or broadcast, got shapes "
                f"{found[0].shape} and {found[1].shape}."
            ) from None
