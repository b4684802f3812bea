"""``Samples`` on a cluster: each block's own, and the sums of their answers.

A pass sends each block its rows of the left factor and all of the right one.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg.operators import Operator
from .remote_value import Held


class ClusterSamples:
    """Samples in blocks of rows, on the workers of a cluster."""

    is_local = False
    dtype: type = float

    def __init__(
        self,
        held: Held,
        shape: tuple[int, int],
        counts: Callable[[], tuple[Array, Array]],
    ) -> None:
        self._held, self.shape, self._count = held, shape, counts
        sizes, roundings, weighted, quadratic = zip(*held.map(_traits))
        self.size, self.rounding = sum(sizes), math.hypot(*roundings)
        self.is_weighted, self.is_quadratic = any(weighted), all(quadratic)

    def near(self, left: Array, right: Array, is_exact: bool = False) -> ClusterSamples:
        twin = copy.copy(self)
        twin._held = self._held.then(
            _method, lambda i: ("near", left[i], right, is_exact)
        )
        return twin

    def describe(self) -> str:
        return f"Dask, {len(self._held.places)} blocks of rows"

    def counts(self) -> tuple[Array, Array]:
        return self._count()

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        results = self._each("least_squares", left, right)
        return sum(x[0] for x in results), *joined([x[1:] for x in results])

    def weighted(self, left: Array, right: Array, misfit: bool) -> Operator:
        return self._operator(
            self._held.then(_method, lambda i: ("weighted", left[i], right, misfit))
        )

    def weights(self) -> Operator:
        return self._operator(self._held.then(_method, lambda _: ("weights",)))

    def weight_matrix(self) -> Any:
        raise NotImplementedError("The observations stay on the workers.")

    def misfit(self, left: Array, right: Array) -> float:
        return math.hypot(*self._each("misfit", left, right))

    def weighted_square(self, left: Array, right: Array) -> float:
        return sum(self._each("weighted_square", left, right))

    def slack(self, left: Array, right: Array, share: float) -> float:
        return sum(self._each("slack", left, right, share))

    def squared_gradient_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        return joined(self._each("energies", left, right))

    def weight_sums(self, left: Array, right: Array) -> tuple[Array, Array]:
        return joined(self._each("weight_sums", left, right))

    def _each(self, name: str, left: Array, *others: Any) -> list[Any]:
        return self._held.map(_method, lambda rows: (name, left[rows], *others))

    def _operator(self, held: Held) -> Operator:
        return Operator(
            self.shape,
            lambda x: np.vstack(held.map(_method, lambda _: ("matmat", x))),
            lambda x: _total(held.map(_method, lambda rows: ("rmatmat", x[rows]))),
            lambda: math.hypot(*held.map(_method, lambda _: ("norm",))),
        )


def joined(results: list[Any]) -> tuple[Array, Array]:
    """Stack the blocks' parts by row, and add up their parts by column."""
    by_row, by_column = zip(*results)
    return np.concatenate(by_row), _total(by_column)


def _total(parts: Any) -> Array:
    return sum(parts[1:], parts[0])


def _method(owner: Any, name: str, *arguments: Any) -> Any:
    return getattr(owner, name)(*arguments)


def _traits(samples: Any) -> tuple[int, float, bool, bool]:
    return samples.size, samples.rounding, samples.is_weighted, samples.is_quadratic
