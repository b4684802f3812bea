"""Observed entries, in the one form that the rest of the package uses."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .kernels.pattern import Pattern


class Observations:
    """Values and positive weights on a pattern, which this object owns."""

    def __init__(self, pattern: Pattern, values: Array, weights: Array | None) -> None:
        self.pattern, self.values, self.weights = pattern, values, weights
        self.shape, self.size = pattern.shape, pattern.size

    def subset(self, keep: Array) -> Observations:
        """The observations that a mask marks."""
        pattern = self.pattern
        indptr = np.searchsorted(np.flatnonzero(keep), pattern.indptr)
        return Observations(
            Pattern(indptr, pattern.cols[keep], self.shape),
            self.values[keep],
            None if self.weights is None else self.weights[keep],
        )

    def in_panels(self) -> Observations:
        """The same in the order in which the kernels pass over them fastest."""
        pattern, order = self.pattern.in_panels()
        weights = None if self.weights is None else self.weights[order]
        return Observations(pattern, self.values[order], weights)

    def counts(self) -> tuple[Array, Array]:
        """The number of observations in each row, and in each column."""
        pattern = self.pattern
        return np.diff(pattern.indptr), np.bincount(pattern.cols, None, self.shape[1])
