"""The passes over the data that completion needs, wherever the data live."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.operators import Operator
from .container import Observations
from .kernels.pattern import describe_kernels


class Samples(Protocol):
    """Weighted observations A, against which factors X = left @ right.T are held."""

    shape: tuple[int, int]
    size: int
    is_weighted: bool

    def describe(self) -> str:
        """Where and how the passes run."""

    def counts(self) -> tuple[Array, Array]:
        """The number of observations in each row, and in each column."""

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        """Return Σ w (X − A)², ``G @ right`` and ``G.T @ left``, G = w (X − A)."""

    def weighted(self, left: Array, right: Array, misfit: bool) -> Operator:
        """The sparse matrix w (X − A) if ``misfit``, and otherwise w X."""

    def weighted_square(self, left: Array, right: Array) -> float:
        """Σ w X²."""

    def energies(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Σ (w (X − A))² over each row, and over each column."""

    def weight_sums(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return ``w @ right`` and ``w.T @ left``."""


class LocalSamples:
    """Samples in this process."""

    def __init__(self, observations: Observations) -> None:
        self._data = observations.in_panels()
        self._pattern = self._data.pattern
        self.shape, self.size = observations.shape, observations.size
        self.is_weighted = observations.weights is not None

    def describe(self) -> str:
        return describe_kernels()

    def counts(self) -> tuple[Array, Array]:
        return self._counts

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        data = self._data
        return self._pattern.least_squares(data.values, data.weights, left, right)

    def weighted(self, left: Array, right: Array, misfit: bool) -> Operator:
        pattern, values = self._pattern, self._values(left, right, misfit)
        return Operator(
            self.shape,
            lambda block: pattern.matmat(values, block),
            lambda block: pattern.rmatmat(values, block),
            lambda: thin.norm(values),
        )

    def weighted_square(self, left: Array, right: Array) -> float:
        values, weights = self._pattern.entries(left, right), self._data.weights
        return thin.dot(values, values if weights is None else weights * values)

    def weight_sums(self, left: Array, right: Array) -> tuple[Array, Array]:
        weights = self._data.weights
        weights = np.ones(self.size) if weights is None else weights
        return self._pattern.products(weights, left, right)

    def energies(self, left: Array, right: Array) -> tuple[Array, Array]:
        squares = self._values(left, right, True)
        squares *= squares
        left, right = (np.ones((size, 1)) for size in self.shape)
        rows, cols = self._pattern.products(squares, left, right)
        return rows[:, 0], cols[:, 0]

    def _values(self, left: Array, right: Array, misfit: bool) -> Array:
        values = self._pattern.entries(left, right)
        if misfit:
            values -= self._data.values
        if self._data.weights is not None:
            values *= self._data.weights
        return values

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        return self._data.counts()
