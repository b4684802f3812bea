"""Observed entries, in the one form that the rest of the package uses."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..._checks import Array
from ...kernels.pattern import Pattern
from ...linalg import thin

T = TypeVar("T")

# The relative error of data in single precision: a few roundings, as a product has.
SINGLE_ERROR = 2 * thin.SINGLE_EPS
# Values that show the precision of all.
_WITNESSES = 4096


def is_single(values: Array) -> bool:
    """Whether the values were rounded to single precision, whatever holds them now.

    Whole numbers and halves fit too, but are exact: they leave its last bits unused.
    """
    fractions = np.frexp(thin.as_reals(values[:: len(values) // _WITNESSES + 1]))[0]
    is_full = fractions[fractions != 0] * 2.0**20 % 1 != 0
    fits = (fractions * 2.0**24 % 1 == 0).all()
    return bool(fits and 2 * is_full.sum() > len(is_full))


class Observations:
    """Values and positive weights on a pattern, which this object owns.

    They may be a block of a larger matrix's rows. Alone they are ``Cells`` too.
    """

    def __init__(
        self, pattern: Pattern, values: Array, weights: Array | None, first_row: int = 0
    ) -> None:
        self.pattern, self.values, self.weights = pattern, values, weights
        self.shape, self.size = pattern.shape, pattern.size
        self.is_weighted = weights is not None
        self.span = slice(first_row, first_row + self.shape[0])

    @classmethod
    def of_table(cls, table: Array) -> Observations:
        """The cells of a matrix that are not NaN."""
        is_seen = ~np.isnan(table)
        indptr = np.append(0, is_seen.sum(axis=1).cumsum())
        pattern = Pattern(indptr, np.nonzero(is_seen)[1], (len(table), table.shape[1]))
        return cls(pattern, table[is_seen], None)

    @property
    def rows(self) -> Array:
        """Each cell's row in the whole matrix."""
        rows = self.pattern.rows
        return rows + self.span.start if self.span.start else rows

    @property
    def cols(self) -> Array:
        return self.pattern.cols

    @property
    def masses(self) -> Array:
        """The weights, or else ones."""
        return np.ones(self.size) if self.weights is None else self.weights

    def gathered(self, read: Callable[[Observations], T]) -> list[T]:
        return [read(self)]

    def derived(self, change: Callable[[Observations], Observations]) -> Observations:
        return change(self)

    def samples(self, make: Callable[[Observations], Any]) -> Any:
        return make(self)

    def release(self) -> None:
        pass

    def subset(self, keep: Array) -> Observations:
        """The observations that a mask marks."""
        pattern = self.pattern
        indptr = np.searchsorted(np.flatnonzero(keep), pattern.indptr)
        return Observations(
            Pattern(indptr, pattern.cols[keep], self.shape),
            self.values[keep],
            None if self.weights is None else self.weights[keep],
            self.span.start,
        )

    def with_values(self, values: Array) -> Observations:
        """Other values in the same cells."""
        return self.reweighted(values, self.weights)

    def reweighted(self, values: Array, weights: Array | None) -> Observations:
        """Other values and other weights."""
        return Observations(self.pattern, values, weights, self.span.start)

    def transposed(self) -> Observations:
        """The same, with rows for columns."""
        order = np.argsort(self.cols, kind="stable")
        indptr = np.append(0, self.counts()[1].cumsum())
        pattern = Pattern(indptr, self.pattern.rows[order], self.shape[::-1])
        weights = None if self.weights is None else self.weights[order]
        return Observations(pattern, self.values[order], weights)

    def dense(self) -> Array:
        """The matrix, with NaN for missing cells."""
        matrix = np.full(self.shape, np.nan)
        matrix[self.pattern.rows, self.pattern.cols] = self.values
        return matrix

    def in_panels(self) -> Observations:
        """The same in the order in which the kernels pass over them fastest."""
        pattern, order = self.pattern.in_panels()
        weights = None if self.weights is None else self.weights[order]
        return Observations(pattern, self.values[order], weights)

    def rounding(self) -> float:
        """The norm of the values' rounding errors. Zero for doubles."""
        return SINGLE_ERROR * thin.norm(self.values) if is_single(self.values) else 0.0

    def precision(self) -> float:
        """The relative error of the values."""
        return SINGLE_ERROR if is_single(self.values) else 2 * thin.EPS

    def counts(self) -> tuple[Array, Array]:
        """The number of observations in each row, and in each column."""
        pattern = self.pattern
        return np.diff(pattern.indptr), np.bincount(pattern.cols, None, self.shape[1])
