"""The model that ``complete`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ... import _checks
from ..._checks import Array
from ...kernels.indices import index_array
from ...kernels.pattern import gathered_entries
from ...manifolds.points import Point
from ..completion import losses
from . import filling
from .labels import label_positions, labelled_frame
from .outcome import Factors, Spread, is_moved

# The cells that to_dense examines at a time.
_BAND = 1_000_000


class PathStep(NamedTuple):
    """One fit that was tried, with its root-mean-square error on held-out entries."""

    penalty: float
    rank: int
    validation_error: float


class Doubt(NamedTuple):
    """How sure a model is of its cells."""

    spread: Spread
    unknown: Array
    """Each column's deviation where only offsets are known, and last a new one's."""
    freedom: tuple[Factors, ...] = ()
    """What moves the cells that an exact fit does not determine."""
    fallback: CompletionModel | None = None
    """A plainer model, for the cells that ``is_fallback`` marks."""


@dataclass(frozen=True, eq=False, repr=False)
class CompletionModel:
    """A completed matrix: a mean, row and column offsets, and a low-rank part.

    Attributes:
        point: The low-rank part, as ``(u, s, vt)``.
        mean: The overall offset.
        row_offsets: One per row, and zero for an empty one.
        column_offsets: One per column, likewise.
        bounds: The interval to which predictions are clipped.
        penalty: The weight of the nuclear norm, or for Gaussian rows that of the
            prior, in pseudo-rows.
        validation_error: The root-mean-square error to expect on missing cells, in
            the data's units, from held-out cells that fall as the gaps do.
        path: Every fit tried, in order, as ``(penalty, rank, validation_error)``.
        rank_limited: Whether the rank is at ``max_rank``, so that more might help.
        observed: Masks of the rows, and of the columns, that hold any observation.
        labels: The row and column labels of a frame or Series, or None.
        method: ``"exact"``, ``"gaussian"`` for Gaussian rows, ``"nuclear"`` for a
            nuclear-norm penalty, or ``"pattern"`` for that with the pattern as
            features.
        is_scaled: Whether each column was fitted in a unit of its own.
        column_bounds: Two rows: further limits on each column's predictions. Or None.
        groups: The number of each row's and column's group, if the observed cells
            form groups that share no row or column. Otherwise None.
        outliers: The positions ``(rows, cols)`` of cells left out as codes or typos.
        loss: The name of the loss. For ``"logistic"`` and ``"poisson"``, the offsets
            and ``point`` add up to log-odds and to logarithms of rates. For any but
            ``"squared"``, ``validation_error`` is the root of the mean deviance.

    Example:
        >>> from pymanopt_rankadapt import complete
        >>> model = complete([[1, 2, 3], [2, 4, 6], [3, None, 9]])
        >>> model.method, model.predict([2], [1]).round(6).tolist()
        ('exact', [6.0])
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
    method: str = "nuclear"
    is_scaled: bool = False
    column_bounds: Array | None = None
    groups: tuple[Array, Array] | None = None
    outliers: tuple[Array, Array] = (np.zeros(0, dtype=int), np.zeros(0, dtype=int))
    loss: str = "squared"
    _doubt: Doubt | None = None
    _pivot: tuple[Any, Any, Any] | None = None

    @property
    def rank(self) -> int:
        """The rank of the low-rank part, which does not count the offsets."""
        return len(self.point.s)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return len(self.row_offsets), len(self.column_offsets)

    def fill(self, data: Any) -> Any:
        """A copy of a table, with predictions in its missing cells.

        Observed cells, the order, the types, and any columns that the model does not
        know stay as they are. Columns of integers get rounded values.

        Args:
            data: The array, frame or Series that was fitted. A frame may have fewer
                rows or columns, or further ones. In a long one, the missing values
                are filled and no row is added.

        Raises:
            ValueError: If the data do not match what was fitted.
        """
        return filling.filled(self, data, self._pivot)

    def predict(self, rows: Any, cols: Any, return_std: bool = False) -> Any:
        """The values at the cells ``(rows[i], cols[i])``, without forming the matrix.

        An empty row or column, an unseen label, or a cell between two groups gets
        only the offsets that are known; ``is_fallback`` tells where.

        Args:
            rows: Labels for labelled data, and indices otherwise.
            cols: Likewise. The two broadcast. Two columns of a Dask frame give lazy
                Dask Series.
            return_std: Also return the standard deviation of each unseen value about
                its prediction, noise included.
        """
        if "dask" in (_checks.library(rows), _checks.library(cols)):
            from .dask_frames import lazy_predictions

            return lazy_predictions(self.predict, rows, cols, return_std)
        i, j = self._positions(rows, cols)
        means = self._predict(i, j)
        return (means, self._deviations(i, j, means)) if return_std else means

    def is_fallback(self, rows: Any, cols: Any) -> Array:
        """Where the data do not determine the cell, and ``predict`` only guesses."""
        return self._is_fallback(*self._positions(rows, cols))

    def to_dense(self) -> Any:
        """The whole fitted matrix: a DataFrame for labelled input, else an array.

        Observed cells get their fitted values too.

        Raises:
            MemoryError: If it would not fit in this machine's memory.
        """
        m, n = self.shape
        remedy = "Use predict(rows, cols) for the cells that you need."
        _checks.fits_in_memory(f"to_dense() of shape {self.shape}", m * n, remedy)
        u, s, vt = self.point
        matrix = (u * s) @ vt
        if self.groups is not None:
            matrix[self.groups[0][:, None] != self.groups[1]] = 0
        matrix += self.mean + self.row_offsets[:, None]
        matrix += self.column_offsets
        matrix = self._means(matrix)
        if self.column_bounds is not None:
            np.clip(matrix, *self.column_bounds, out=matrix)
        np.clip(matrix, *self.bounds, out=matrix)
        if self._doubt and self._doubt.fallback:
            for start in range(0, m * n, _BAND):
                i, j = np.divmod(np.arange(start, min(start + _BAND, m * n)), n)
                i, j = (
                    x[is_rough]
                    for is_rough in [self._is_fallback(i, j)]
                    for x in (i, j)
                )
                matrix[i, j] = self._doubt.fallback._predict(i, j)
        return matrix if self.labels is None else labelled_frame(matrix, *self.labels)

    def __repr__(self) -> str:
        return (
            f"CompletionModel(shape={self.shape}, rank={self.rank}, "
            f"penalty={self.penalty:.4g}, validation_error={self.validation_error:.4g})"
        )

    def _predict(self, i: Array, j: Array) -> Array:
        u, s, vt = self.point
        values = self.mean + np.where(i < 0, 0, self.row_offsets[i])
        values = np.array(values + np.where(j < 0, 0, self.column_offsets[j]))
        known = ~self._is_fallback(i, j)
        values[known] += gathered_entries(i[known], j[known], u * s, vt.T)
        values = self._means(values)
        if self.column_bounds is not None:
            values = np.where(j < 0, values, np.clip(values, *self.column_bounds[:, j]))
        if self._doubt and self._doubt.fallback:
            values = np.array(values)
            values[~known] = self._doubt.fallback._predict(i[~known], j[~known])
        return np.clip(values, *self.bounds)

    def _deviations(self, i: Array, j: Array, means: Array) -> Array:
        if self._doubt is None:
            raise ValueError(
                "This model was stored by a release without error bars. Fit it again "
                "for return_std, or use validation_error."
            )
        spread, unknown, _, fallback = self._doubt
        own, rough = spread.at(i, j), unknown[j]
        if self.loss == "logistic":
            return np.sqrt(means * (1 - means))
        if self.loss == "poisson":
            own = own * np.sqrt(means)
        elif fallback:
            rough = fallback._deviations(i, j, means)
        return np.where(self._is_fallback(i, j), rough, own)

    def _means(self, fitted: Array) -> Array:
        loss = losses.named(self.loss)
        return loss.mean(fitted) if loss else fitted

    def _is_fallback(self, i: Array, j: Array) -> Array:
        is_unseen = (i < 0) | (j < 0) | ~self.observed[0][i] | ~self.observed[1][j]
        if self._doubt and self._doubt.freedom:
            is_unseen |= is_moved(self._doubt.freedom, i.ravel(), j.ravel()).reshape(
                i.shape
            )
        if self.groups is None:
            return is_unseen
        return is_unseen | (self.groups[0][i] != self.groups[1][j])

    def _positions(self, rows: Any, cols: Any) -> list[Array]:
        """Indices of one shape, with -1 for an unseen label."""
        if self.labels is None:
            found = list(map(index_array, ("rows", "cols"), (rows, cols), self.shape))
        else:
            found = list(
                map(label_positions, ("rows", "cols"), (rows, cols), self.labels)
            )
        try:
            return list(np.broadcast_arrays(*found))
        except ValueError:
            raise ValueError(
                "rows and cols must have the same length, or broadcast, got shapes "
                f"{found[0].shape} and {found[1].shape}."
            ) from None
