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
from ..variety import REFRESH, LocalModel
from .counted_factor_objective import Calls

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

    at: FactorIterate

    def __init__(self, calls: Calls, at: FactorIterate) -> None:
        self._calls, self._age = calls, 0
        self._terms: tuple[float, float, list[float]] | None = None
        """The sizes of 2 S and of κ, and the curvature in each other factor."""
        self._rows: Array | None = None
        self._place(at)

    def line(self, direction: Array) -> Callable[[float], FactorModel]:
        at, (own, others) = self.at, parted(direction, self.at)

        def moved(step: float) -> FactorModel:
            rest = self._calls.layout.moved_rest(at.rest, others, step)
            new = copy.copy(self)
            new._age = self._age + 1
            new._place(self._calls.evaluate(at.y + step * own, rest))
            return new

        return moved

    def successor(self) -> FactorModel:
        if self._age % REFRESH == 0 and self._age:
            self._terms = None
        return self

    def times(self, vector: Array, is_exact: bool = True) -> Array:
        calls, at = self._calls, self.at
        own, others = parted(vector, at)
        calls.budget.spend_evaluation()
        if calls.is_linear(at):
            change = 2 * calls.objective.gradient_times(at.y[:, :0], (), own)
        else:
            scaled = own if at.units is None else own / at.units
            size = math.hypot(at.trace**0.5, *map(thin.norm, at.rest)) or 1.0
            length = math.hypot(*map(thin.norm, (scaled, *others))) or 1.0
            step = calls.objective.precision**0.5 * size / length
            rest = calls.layout.moved_rest(at.rest, others, step)
            slopes, others = calls.objective.derivative(at.y + step * own, rest)
            change = (slopes - at.derivative) / step
            others = tuple((a - b) / step for a, b in zip(others, at.rest_gradient))
        change -= by_rows(self._pull, own)
        return self.tangent(flattened(change, others))

    def length(self, vector: Array) -> float:
        """In the rows' units or, relative to X, in the user's: whichever is more."""
        at, (own, others) = self.at, parted(vector, self.at)
        length = _change(at.y, own)
        if at.units is not None:
            share = at.trace / thin.dot(at.y, at.y)
            length = max(length * share, _change(at.scaled, own / at.units))
        return math.hypot(length, *map(thin.norm, others))

    def tangent(self, vector: Array) -> Array:
        own, others = parted(vector, self.at)
        rest = zip(self._calls.layout.others, self.at.rest, others)
        return flattened(
            self._calls.constraint.tangent(self.at.y, own),
            tuple(m.to_tangent_space(*x) for m, *x in rest),
        )

    def precondition(self, vector: Array) -> Array:
        at, layout, (own, others) = self.at, self._calls.layout, parted(vector, self.at)
        if given := self._calls.objective.preconditioner:
            whole = given(layout.join(at.y, at.rest), layout.join_vector(own, others))
            return flattened(*layout.split(whole))
        spread, curvature, rest = self._weighed()
        own = own @ self._inverse if curvature else own / spread
        for scales in at.units, self._rows:
            own = own if scales is None else scales**2 * own
        return flattened(own, tuple(x / scale for x, scale in zip(others, rest)))

    def sharpen(self, like: Any = None) -> None:
        """Equilibrate the rows and the components, each by the size of its products."""
        at, calls = self.at, self._calls
        if like is not None:
            self._terms, self._rows = like._terms, like._rows
        elif at.rank and not calls.objective.preconditioner:
            turn, scales = at.axes[1], self._column_scales()
            rows = (
                np.ones((len(at.y), 1))
                if calls.row_scales is None
                else calls.row_scales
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
            calls.row_scales = self._rows = rows if high > _UNEVEN * low else None
            if self._weighed()[1]:
                self._inverse = turn * scales**2 @ turn.conj().T

    def _place(self, at: FactorIterate) -> None:
        if at.cost == math.inf:
            raise thin.NotFinite
        self.at = self.seen = at
        self.gradient = flattened(at.own, at.rest_gradient)
        for name in "_pull", "_inverse":
            vars(self).pop(name, None)

    @cached_property
    def _pull(self) -> Array:
        if np.ndim(self.at.pull) == 3:
            return np.asarray(self.at.pull)
        # NumPy broadcasts slowly along short rows.
        return np.ascontiguousarray(np.broadcast_to(self.at.pull, self.at.y.shape))

    @cached_property
    def _inverse(self) -> Array:
        turn = self.at.axes[1]
        return turn * self._column_scales() ** 2 @ turn.conj().T

    def _column_scales(self) -> Array:
        spread, curvature, _ = self._weighed()
        return (spread + curvature * self.at.axes[0]) ** -0.5

    def _weighed(self) -> tuple[float, float, list[float]]:
        if self._terms is None:
            calls, at = self._calls, self.at
            own, spread, curvature = self._signs(), 1.0, 0.0
            if at.rank:
                plain = 2 * calls.dual_times(at, own)
                spread = thin.norm(plain) / thin.norm(own)
            if at.rank and not calls.is_linear(at):
                bend = self._image(own) - calls.constraint.tangent(at.y, plain)
                curvature = thin.norm(bend) / thin.norm(own @ at.gram)
            spread = max(spread, calls.objective.precision * curvature * at.trace)
            rest = [self._rest_curvature(i) for i in range(len(at.rest))]
            self._terms = spread or 1.0, curvature, rest
        return self._terms

    def _signs(self) -> Array:
        y = self.at.y
        return self._calls.rng.choice([-1.0, 1.0], y.shape).astype(y.dtype)

    def _image(self, scaled: Array) -> Array:
        """A product with the Hessian in Y alone, in the rows' units."""
        at, units = self.at, 1.0 if self.at.units is None else self.at.units
        zeros = tuple(0 * x for x in at.rest_gradient)
        vector = self.tangent(flattened(units * scaled, zeros))
        return units * parted(self.times(vector), at)[0]

    def _rest_curvature(self, index: int) -> float:
        at, others = self.at, [0 * x for x in self.at.rest_gradient]
        others[index] = self._calls.rng.standard_normal(others[index].shape)
        vector = self.tangent(flattened(0 * at.y, tuple(others)))
        image = parted(self.times(vector), at)[1][index]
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

    def __init__(self, calls: Calls) -> None:
        self._calls, self._layout = calls, calls.layout
        self.manifold = calls.layout.manifold

    def point(self, at: Any) -> Any:
        return self._layout.join(at.y, at.rest)

    def evaluate(self, point: Any) -> FactorIterate:
        y, rest = self._layout.split(point)
        return self._calls.evaluate(y, tuple(map(np.asarray, rest)))

    def gradient(self, seen: Any) -> Any:
        return self._layout.join_vector(seen.own, seen.rest_gradient)

    def hessian(self, at: Any, vector: Any, regularization: Penalty) -> Any:
        image = FactorModel(self._calls, at).times(
            flattened(*self._layout.split(vector))
        )
        whole = self._layout.join_vector(*parted(image, at))
        return self.manifold.to_tangent_space(self.point(at), whole)

    def first_step(self, seen: Any, step: float) -> float:
        return step / (4 * thin.dot(seen.y, seen.y) or 1.0)
