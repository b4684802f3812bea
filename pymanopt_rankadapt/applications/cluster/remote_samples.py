"""The ``Samples`` protocol of ``completion/samples.py``, for data on a cluster.

Each block of rows has local samples of its own. For X = L Rᴴ, a pass sends block i its
rows Lᵢ of the left factor and all of R, and calls the local method of the same name.
The client stacks the results that are indexed by row, and adds up the others. For a
sparse matrix G with the blocks of rows Gᵢ, for example,

    G R = [G₁ R; G₂ R; …],    Gᴴ L = Σᵢ Gᵢᴴ Lᵢ.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from ..._checks import Array
from ...linalg.operators import Operator
from ..completion.samples import Samples
from .remote_value import RemoteValue


class ClusterSamples:
    """Samples in blocks of rows, on the workers of a cluster.

    Args:
        blocks: A remote value whose parts are the local samples of each block.
        shape: The shape of the whole matrix.
        counts: Returns the number of observations in each row and in each column.
    """

    is_local = False
    dtype: type = float

    def __init__(
        self,
        blocks: RemoteValue,
        shape: tuple[int, int],
        counts: Callable[[], tuple[Array, Array]],
    ) -> None:
        self._blocks = blocks
        self.shape = shape
        self._counts = counts
        summaries = blocks.map(_samples_summary)
        sizes, roundings, are_weighted, are_quadratic = zip(*summaries)
        self.size = sum(sizes)
        self.rounding = math.hypot(*roundings)
        self.is_weighted = any(are_weighted)
        self.is_quadratic = all(are_quadratic)

    def near(self, left: Array, right: Array, is_exact: bool = False) -> ClusterSamples:
        reweighted = copy.copy(self)
        reweighted._blocks = self._blocks.derive(
            _call_method, lambda rows: ("near", left[rows], right, is_exact)
        )
        return reweighted

    def describe(self) -> str:
        return f"Dask, {len(self._blocks.parts)} blocks of rows"

    def counts(self) -> tuple[Array, Array]:
        return self._counts()

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        results = self._call_on_blocks("least_squares", left, right)
        sum_of_squares = sum(squares for squares, _, _ in results)
        by_row, by_column = join_blocks([products for _, *products in results])
        return sum_of_squares, by_row, by_column

    def weighted(self, left: Array, right: Array, misfit: bool) -> Operator:
        operators = self._blocks.derive(
            _call_method, lambda rows: ("weighted", left[rows], right, misfit)
        )
        return self._stacked_operator(operators)

    def weights(self) -> Operator:
        operators = self._blocks.derive(_call_method, lambda _: ("weights",))
        return self._stacked_operator(operators)

    def weight_matrix(self) -> NoReturn:
        raise NotImplementedError("The observations stay on the workers.")

    def misfit(self, left: Array, right: Array) -> float:
        return math.hypot(*self._call_on_blocks("misfit", left, right))

    def weighted_square(self, left: Array, right: Array) -> float:
        return sum(self._call_on_blocks("weighted_square", left, right))

    def slack(self, left: Array, right: Array, share: float) -> float:
        """Add up the blocks' gaps in Fenchel's inequality: see ``LossSamples``."""
        return sum(self._call_on_blocks("slack", left, right, share))

    def squared_gradient_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        return join_blocks(self._call_on_blocks("squared_gradient_norms", left, right))

    def weight_sums(self, left: Array, right: Array) -> tuple[Array, Array]:
        return join_blocks(self._call_on_blocks("weight_sums", left, right))

    def _call_on_blocks(
        self, method: str, left: Array, *shared_arguments: Array | float
    ) -> list[Any]:
        """Call a method of each block's samples, with the block's rows of ``left``."""
        return self._blocks.map(
            _call_method, lambda rows: (method, left[rows], *shared_arguments)
        )

    def _stacked_operator(self, operators: RemoteValue) -> Operator:
        """Return the matrix whose blocks of rows are these remote operators."""

        def matmat(x: Array) -> Array:
            return np.vstack(operators.map(_call_method, lambda _: ("matmat", x)))

        def rmatmat(x: Array) -> Array:
            terms = operators.map(_call_method, lambda rows: ("rmatmat", x[rows]))
            return _sum_arrays(terms)

        def norm() -> float:
            return math.hypot(*operators.map(_call_method, lambda _: ("norm",)))

        return Operator(self.shape, matmat, rmatmat, norm)


def join_blocks(results: Sequence[Sequence[Array]]) -> tuple[Array, Array]:
    """Combine the blocks' pairs of arrays, one indexed by row and one by column.

    The first arrays are stacked, and the second are added up.
    """
    by_row, by_column = zip(*results)
    return np.concatenate(by_row), _sum_arrays(by_column)


def _sum_arrays(terms: Sequence[Array]) -> Array:
    """Add one or more arrays, in the order given."""
    return sum(terms[1:], start=terms[0])


def _call_method(instance: object, method: str, *arguments: Any) -> Any:
    """Call the method of this name. This is the function that the workers run."""
    return getattr(instance, method)(*arguments)


def _samples_summary(samples: Samples) -> tuple[int, float, bool, bool]:
    """Return the attributes of a block's samples that the client combines."""
    return samples.size, samples.rounding, samples.is_weighted, samples.is_quadratic
