"""The passes over the data that completion needs, wherever the data live."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse

from ..._checks import Array
from ...kernels.pattern import describe_kernels
from ...linalg import thin
from ...linalg.operators import Operator
from .observations import Observations


class Samples(Protocol):
    """Weighted observations A, against which factors X = left @ rightᴴ are held."""

    shape: tuple[int, int]
    size: int
    dtype: type
    is_weighted: bool
    rounding: float
    """The ``misfit`` that the rounding of the data explains. Zero for doubles."""
    is_local: bool
    """Whether the samples are in this process, and have a ``weight_matrix``."""

    is_quadratic: bool
    """False under another loss."""

    def near(self, left: Array, right: Array, is_exact: bool = False) -> Samples:
        """The same cells, weighted by the loss's curvatures at X."""

    def describe(self) -> str:
        """Where and how the passes run."""

    def counts(self) -> tuple[Array, Array]:
        """The number of observations in each row, and in each column."""

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        """Return Σ w (X − A)², ``G @ right`` and ``G.T @ left``, G = w (X − A)."""

    def weighted(self, left: Array, right: Array, misfit: bool) -> Operator:
        """The sparse matrix w (X − A) if ``misfit``, and otherwise w X."""

    def misfit(self, left: Array, right: Array) -> float:
        """‖X − A‖ over the observations, without weights."""

    def weighted_square(self, left: Array, right: Array) -> float:
        """Σ w X²."""

    def squared_gradient_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Σ (w (X − A))² over each row, and over each column."""

    def weight_sums(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return ``w @ right`` and ``w.T @ left``."""

    def weights(self) -> Operator:
        """The sparse matrix w."""

    def weight_matrix(self) -> scipy.sparse.csr_array:
        """The same as a SciPy array."""


class LocalSamples:
    """Samples in this process."""

    is_local = is_quadratic = True

    def __init__(
        self, observations: Observations, rounding: float | None = None
    ) -> None:
        self.rounding = observations.rounding() if rounding is None else rounding
        self._data = observations.in_panels()
        self._pattern = self._data.pattern
        self.shape, self.size = observations.shape, observations.size
        self.dtype: type = complex if np.iscomplexobj(observations.values) else float
        self.is_weighted = observations.weights is not None

    def near(self, left: Array, right: Array, is_exact: bool = False) -> LocalSamples:
        return self

    def describe(self) -> str:
        return describe_kernels(self.size)

    def counts(self) -> tuple[Array, Array]:
        return self._counts

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        data = self._data
        return self._pattern.least_squares(data.values, data.weights, left, right)

    def weighted(self, left: Array, right: Array, misfit: bool) -> Operator:
        return self._operator(self._values(left, right, misfit))

    def misfit(self, left: Array, right: Array) -> float:
        return thin.norm(self._pattern.entries(left, right.conj()) - self._data.values)

    def weights(self) -> Operator:
        return self._operator(self._weights())

    def weight_matrix(self) -> scipy.sparse.csr_array:
        return self._pattern.matrix(self._weights())

    def weighted_square(self, left: Array, right: Array) -> float:
        values, weights = self._pattern.entries(left, right.conj()), self._data.weights
        return thin.dot(values, values if weights is None else weights * values)

    def weight_sums(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self._pattern.products(self._weights(), left, right)

    def squared_gradient_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        squares = self._values(left, right, True)
        squares *= squares.conj()
        squares = np.ascontiguousarray(squares.real)
        left, right = (np.ones((size, 1)) for size in self.shape)
        rows, cols = self._pattern.products(squares, left, right)
        return rows[:, 0], cols[:, 0]

    def _weights(self) -> Array:
        weights = self._data.weights
        return np.ones(self.size) if weights is None else weights

    def _operator(self, values: Array) -> Operator:
        pattern = self._pattern
        return Operator(
            self.shape,
            lambda block: pattern.matmat(values, block),
            lambda block: pattern.rmatmat(values, block.conj()).conj(),
            lambda: thin.norm(values),
            self.dtype,
        )

    def _values(self, left: Array, right: Array, misfit: bool) -> Array:
        values = self._pattern.entries(left, right.conj())
        if misfit:
            values -= self._data.values
        if self._data.weights is not None:
            values *= self._data.weights
        return values

    @cached_property
    def _counts(self) -> tuple[Array, Array]:
        return self._data.counts()
