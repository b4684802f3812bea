"""Coordinates on the semidefinite matrices of one rank: the factor Y itself."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...manifolds.factor_sets import by_rows
from ...objective.factor_iterate import FactorIterate, flattened, parted
from ...objective.iterate import Penalty
from ..local_model import REFRESH, LocalModel
from .counted_factor_objective import CountedFactorObjective

# Sweeps of equilibration. Each takes the root of what is left of the imbalance.
_SWEEPS = 3
# Rows whose scales are within this factor differ by no more than the noise in them.
_UNEVEN = 2.0


class FactorModel(LocalModel):
    """The cost near Y.

    The Hessian is about 2 S Z + κ Z YᴴY, for the curvature κ of the cost in X. Two
    random products weigh the terms. Dividing by the second keeps small components from
    slowing the run, and the first keeps that division from blowing up.
    """

    iterate: FactorIterate

    def __init__(self, counted: CountedFactorObjective, iterate: FactorIterate) -> None:
        self._counted, self._age = counted, 0
        self._terms: tuple[float, float, list[float]] | None = None
        """The sizes of 2 S and of κ, and the curvature in each other factor."""
        self._rows: Array | None = None
        self._place(iterate)

    def line(self, direction: Array) -> Callable[[float], FactorModel]:
        iterate, (own, others) = self.iterate, parted(direction, self.iterate)

        def moved(step: float) -> FactorModel:
            other_factors = self._counted.layout.retract_others(
                iterate.other_factors, others, step
            )
            new = copy.copy(self)
            new._age = self._age + 1
            new._place(self._counted.evaluate(iterate.y + step * own, other_factors))
            return new

        return moved

    def successor(self) -> FactorModel:
        if self._age % REFRESH == 0 and self._age:
            self._terms = None
        return self

    def times(self, vector: Array, is_exact: bool = True) -> Array:
        counted, iterate = self._counted, self.iterate
        own, others = parted(vector, iterate)
        counted.budget.spend_evaluation()
        if counted.is_linear(iterate):
            change = 2 * counted.objective.gradient_times(iterate.y[:, :0], (), own)
        else:
            scaled = own if iterate.scaling is None else own / iterate.scaling
            size = (
                math.hypot(iterate.trace**0.5, *map(thin.norm, iterate.other_factors))
                or 1.0
            )
            length = math.hypot(*map(thin.norm, (scaled, *others))) or 1.0
            step = counted.objective.precision**0.5 * size / length
            other_factors = counted.layout.retract_others(
                iterate.other_factors, others, step
            )
            slopes, others = counted.objective.derivative(
                iterate.y + step * own, other_factors
            )
            change = (slopes - iterate.derivative) / step
            others = tuple(
                (a - b) / step for a, b in zip(others, iterate.other_gradients)
            )
        change -= by_rows(self._twice_multipliers, own)
        return self.tangent(flattened(change, others))

    def length(self, vector: Array) -> float:
        """In the rows' units or, relative to X, in the user's: whichever is more."""
        iterate, (own, others) = self.iterate, parted(vector, self.iterate)
        length = _change(iterate.y, own)
        if iterate.scaling is not None:
            share = iterate.trace / thin.dot(iterate.y, iterate.y)
            length = max(length * share, _change(iterate.scaled, own / iterate.scaling))
        return math.hypot(length, *map(thin.norm, others))

    def tangent(self, vector: Array) -> Array:
        own, others = parted(vector, self.iterate)
        other_factors = zip(
            self._counted.layout.other_manifolds, self.iterate.other_factors, others
        )
        return flattened(
            self._counted.constraint.tangent(self.iterate.y, own),
            tuple(m.to_tangent_space(*x) for m, *x in other_factors),
        )

    def precondition(self, vector: Array) -> Array:
        iterate, layout, (own, others) = (
            self.iterate,
            self._counted.layout,
            parted(vector, self.iterate),
        )
        if given := self._counted.objective.preconditioner:
            whole = given(
                layout.join(iterate.y, iterate.other_factors),
                layout.join_vector(own, others),
            )
            return flattened(*layout.split(whole))
        spread, curvature, other_factors = self._weighed()
        own = own @ self._inverse if curvature else own / spread
        for scales in iterate.scaling, self._rows:
            own = own if scales is None else scales**2 * own
        return flattened(
            own, tuple(x / scale for x, scale in zip(others, other_factors))
        )

    def build_preconditioner(self, like: Any = None) -> None:
        """Equilibrate the rows and the components, each by the size of its products."""
        iterate, counted = self.iterate, self._counted
        if like is not None:
            self._terms, self._rows = like._terms, like._rows
        elif iterate.rank and not counted.objective.preconditioner:
            turn, scales = iterate.axes[1], self._column_scales()
            rows = (
                np.ones((len(iterate.y), 1))
                if counted.row_scales is None
                else counted.row_scales
            )
            for _ in range(_SWEEPS):
                image = self._image(rows * self._signs() * scales @ turn.conj().T)
                squares = np.abs(rows * (image @ turn) * scales) ** 2
                if not (typical := np.mean(squares)):
                    return
                columns = squares.mean(axis=0)
                scales = scales * np.where(columns, columns, typical) ** -0.25
                by_row = (squares / np.where(columns, columns, 1)).mean(axis=1)
                # One product says little of a row, and so moves it less.
                rows = rows * np.where(by_row, by_row, 1)[:, None] ** -0.125
            low, high = np.quantile(rows, [0.01, 0.9])
            counted.row_scales = self._rows = rows if high > _UNEVEN * low else None
            if self._weighed()[1]:
                self._inverse = turn * scales**2 @ turn.conj().T

    def _place(self, iterate: FactorIterate) -> None:
        if iterate.cost == math.inf:
            raise thin.NotFinite
        self.iterate = self.regularized = iterate
        self.gradient = flattened(iterate.riemannian_gradient, iterate.other_gradients)
        for name in "_twice_multipliers", "_inverse":
            vars(self).pop(name, None)

    @cached_property
    def _twice_multipliers(self) -> Array:
        if np.ndim(self.iterate.twice_multipliers) == 3:
            return np.asarray(self.iterate.twice_multipliers)
        # NumPy broadcasts slowly along short rows.
        return np.ascontiguousarray(
            np.broadcast_to(self.iterate.twice_multipliers, self.iterate.y.shape)
        )

    @cached_property
    def _inverse(self) -> Array:
        turn = self.iterate.axes[1]
        return turn * self._column_scales() ** 2 @ turn.conj().T

    def _column_scales(self) -> Array:
        spread, curvature, _ = self._weighed()
        return (spread + curvature * self.iterate.axes[0]) ** -0.5

    def _weighed(self) -> tuple[float, float, list[float]]:
        if self._terms is None:
            counted, iterate = self._counted, self.iterate
            own, spread, curvature = self._signs(), 1.0, 0.0
            if iterate.rank:
                plain = 2 * counted.dual_times(iterate, own)
                spread = thin.norm(plain) / thin.norm(own)
            if iterate.rank and not counted.is_linear(iterate):
                bend = self._image(own) - counted.constraint.tangent(iterate.y, plain)
                curvature = thin.norm(bend) / thin.norm(own @ iterate.gram)
            spread = max(
                spread, counted.objective.precision * curvature * iterate.trace
            )
            other_factors = [
                self._curvature_in_other_factor(i)
                for i in range(len(iterate.other_factors))
            ]
            self._terms = spread or 1.0, curvature, other_factors
        return self._terms

    def _signs(self) -> Array:
        y = self.iterate.y
        return self._counted.rng.choice([-1.0, 1.0], y.shape).astype(y.dtype)

    def _image(self, scaled: Array) -> Array:
        """A product with the Hessian in Y alone, in the rows' units."""
        iterate, scaling = (
            self.iterate,
            1.0 if self.iterate.scaling is None else self.iterate.scaling,
        )
        zeros = tuple(0 * x for x in iterate.other_gradients)
        vector = self.tangent(flattened(scaling * scaled, zeros))
        return scaling * parted(self.times(vector), iterate)[0]

    def _curvature_in_other_factor(self, index: int) -> float:
        iterate, others = self.iterate, [0 * x for x in self.iterate.other_gradients]
        others[index] = self._counted.rng.standard_normal(others[index].shape)
        vector = self.tangent(flattened(0 * iterate.y, tuple(others)))
        image = parted(self.times(vector), iterate)[1][index]
        return thin.norm(image) / (thin.norm(vector) or 1.0) or 1.0


def _change(y: Array, step: Array) -> float:
    """The norm of Y Zᴴ + Z Yᴴ."""
    overlap = y.conj().T @ step
    square = thin.dot(step @ (y.conj().T @ y), step) + thin.dot(
        overlap, overlap.conj().T
    )
    return math.sqrt(2 * abs(square))


class FactorStratum:
    """The factors of one width, for Pymanopt's own solvers."""

    def __init__(self, counted: CountedFactorObjective) -> None:
        self._counted, self._layout = counted, counted.layout
        self.manifold = counted.layout.manifold

    def point(self, iterate: Any) -> Any:
        return self._layout.join(iterate.y, iterate.other_factors)

    def evaluate(self, point: Any) -> FactorIterate:
        y, other_factors = self._layout.split(point)
        return self._counted.evaluate(y, tuple(map(np.asarray, other_factors)))

    def gradient(self, regularized: Any) -> Any:
        return self._layout.join_vector(
            regularized.riemannian_gradient, regularized.other_gradients
        )

    def hessian(self, iterate: Any, vector: Any, regularization: Penalty) -> Any:
        image = FactorModel(self._counted, iterate).times(
            flattened(*self._layout.split(vector))
        )
        whole = self._layout.join_vector(*parted(image, iterate))
        return self.manifold.to_tangent_space(self.point(iterate), whole)

    def first_step(self, regularized: Any, step: float) -> float:
        return step / (4 * thin.dot(regularized.y, regularized.y) or 1.0)
