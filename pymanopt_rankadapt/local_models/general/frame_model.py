"""Coordinates on the general matrices of one rank.

A step is A Vᵀ + U Bᵀ, and the gradient in these coordinates is (G V, Gᵀ U). The
singular vectors can turn quickly among themselves, so A and B refer to frames that
turn as little as possible. Vectors then need no transport at all.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...manifolds.points import from_product
from ...manifolds.retraction import TangentLine, positive
from ...objective.iterate import Penalty, is_zero
from ...objective.matrix_objective import Evaluation, Preconditioner, Sides
from ..local_model import REFRESH, FirstOrderModel, LocalModel
from .counted_objective import CountedObjective
from .difference_hessian import Hessian
from .entrywise_least_squares import EntrywiseLeastSquares
from .learned_preconditioner import LearnedScaling


class FrameModel(LocalModel):
    """The cost near an evaluation, in frames that follow a descent."""

    iterate: Evaluation
    regularized: Evaluation

    def __init__(
        self,
        counted: CountedObjective,
        iterate: Evaluation,
        regularization: Penalty,
        step: float,
        scaling: LearnedScaling,
        least_squares: EntrywiseLeastSquares,
    ) -> None:
        self._least_squares = least_squares
        self._counted, self._regularization, self._step = counted, regularization, step
        self._penalty = counted.penalty(iterate) + regularization
        self._scaling, self._age, self._length = scaling, 0, np.inf
        self._given = counted.objective.preconditioner(iterate, self._penalty)
        self.is_preconditioner_scaled = bool(self._given and self._given.is_scaled)
        self.is_preconditioner_expensive = (
            bool(self._given) and not counted.objective.is_builtin
        )
        self.scale = 1.0 if self._given else step
        self._is_learned = False
        self.pairs = 4 if iterate.residual is None else 1
        sizes = [
            iterate.gv.nbytes // 8,
            iterate.gtu.nbytes // 8,
            *(x.size for x in iterate.other_factors),
        ]
        ends = np.cumsum(sizes).tolist()
        self._parts = [slice(end - size, end) for size, end in zip(sizes, ends)]
        self._place(iterate, np.eye(iterate.rank), np.eye(iterate.rank))

    def line(self, direction: Array) -> Callable[[float], FrameModel]:
        iterate, (a, b, other_factors) = self.iterate, self._views(direction)
        line = TangentLine(iterate.point, a, b, (self._turn_u, self._turn_v))

        def moved(step: float) -> FrameModel:
            point, overlap_u, overlap_v = line.near(step)
            point = point._replace(s=positive(point.s, iterate.point.s.max(initial=0)))
            others = self._counted.layout.retract_others(
                iterate.other_factors, other_factors, step
            )
            new = copy.copy(self)
            vars(new).pop("_hessian", None)
            new._age, new._length = self._age + 1, step * line.length
            new._place(
                self._counted.evaluate(point, others),
                _rotation(overlap_u @ self._turn_u),
                _rotation(overlap_v @ self._turn_v),
            )
            return new

        return moved

    def successor(self) -> FirstOrderModel:
        iterate, objective = self.iterate, self._counted.objective
        if self._age % REFRESH == 0 and self._age and not self._is_learned:
            self._given = objective.preconditioner(iterate, self._penalty)
        scales = self._given.row_scales if self._given else None
        if not (scales and is_zero(self._penalty)):
            return self
        factored = self._least_squares.factored_model(
            iterate, scales, self._length, self._afresh
        )
        return factored or self

    def tangent(self, vector: Array) -> Array:
        # The retraction sees to the constraint set.
        iterate, others = self.iterate, self._counted.layout.other_manifolds
        for manifold, x, part in zip(
            others, iterate.other_factors, self._views(vector)[2]
        ):
            part[...] = manifold.to_tangent_space(x, part)
        return vector

    def precondition(self, vector: Array) -> Array:
        given, (u, s, _) = self._given, self.iterate.point
        # A term λ·sum(s) adds λ/s to the curvature of turning a singular vector.
        stiffness = self._step * self._penalty / s
        is_stiff = stiffness.max(initial=0) > 0.5
        if given is None and not is_stiff:
            return vector
        a, b, other_factors = self._views(vector)
        if given and given.row_scales and not is_stiff:
            a *= given.row_scales[0]
            b *= given.row_scales[1]
            return vector
        sides = a @ self._turn_v.conj().T, b @ self._turn_u.conj().T, other_factors
        softness = 1 / (1 + stiffness)
        if given is None:
            a, b, other_factors = sides[0] * softness, sides[1] * softness, sides[2]
        else:
            a, b, other_factors = given.apply(self.iterate, sides)
        if is_stiff and (given is None or given.is_scaled):
            # It adds none to changing a singular value, so restore that freedom.
            core = u.conj().T @ sides[0]
            freedom = np.sqrt(np.maximum(1 - 2 * softness, 0))
            core = (core + core.conj().T) * (freedom * freedom[:, None] / 2)
            a = a + u @ (core if given is None else self._step * core)
        return self._flat((a, b, other_factors))

    # Second-order steps are taken from a new model, whose frames are U and V.

    def horizontal(self, vector: Array) -> Array:
        (u, _, vt), (a, b, other_factors) = (
            self.iterate.point,
            self._hessian.tangent(vector),
        )
        excess = (u.conj().T @ a - (vt @ b).conj().T) / 2
        return self._hessian.flat(
            (a - u @ excess, b + (excess @ vt).conj().T, other_factors)
        )

    def times(self, vector: Array, is_exact: bool) -> Array:
        return self._hessian.times(vector, is_exact)

    def length(self, vector: Array) -> float:
        return self._hessian.length(self._hessian.tangent(vector))

    def build_preconditioner(self, like: Any = None) -> None:
        if self._given is None:
            if like is None:
                self._scaling.learn(self._hessian)
            self._given, self._penalty = Preconditioner(self._scaling.apply, False), 0.0
            self._is_learned, self.scale = True, 1.0

    def retract(self, vector: Array) -> Evaluation:
        """Move both factors. If that rises, try the other ways to share the step.

        They differ in second order. One keeps each row of X that the step leaves
        alone, and the other each column, which matters where those are stiff.
        """
        (u, s, vt), (a, b, other_factors) = (
            self.iterate.point,
            self._hessian.tangent(vector),
        )
        v, others = (
            vt.conj().T,
            self._counted.layout.retract_others(
                self.iterate.other_factors, other_factors, 1.0
            ),
        )

        def moved(a: Array, b: Array) -> Evaluation:
            point = from_product(u + a / s, v * s + b)
            point = point._replace(s=positive(point.s, s.max(initial=0)))
            return self._counted.evaluate(point, others)

        if (trial := moved(a, b)).cost <= self.iterate.cost:
            return trial
        across, down = u.conj().T @ a, vt @ b
        by_rows = moved(a + u @ down.conj().T, b - v @ down)
        by_columns = moved(a - u @ across, b + v @ across.conj().T)
        return min(trial, by_rows, by_columns, key=lambda x: x.cost)

    @cached_property
    def _hessian(self) -> Hessian:
        return self._counted.hessian(self.iterate, self._regularization, self._step)

    def _afresh(self, iterate: Evaluation) -> FrameModel:
        return FrameModel(
            self._counted, iterate, 0.0, self._step, self._scaling, self._least_squares
        )

    def _place(self, iterate: Evaluation, turn_u: Array, turn_v: Array) -> None:
        """The turns lead from the singular vectors to the frames."""
        if iterate.cost == np.inf:
            raise thin.NotFinite
        self.iterate, self.regularized = (
            iterate,
            iterate.regularized(self._regularization),
        )
        self._turn_u, self._turn_v = turn_u, turn_v
        self.gradient = self._flat(
            (self.regularized.gv, self.regularized.gtu, iterate.other_gradients)
        )

    def _flat(self, sides: Sides) -> Array:
        a, b, other_factors = sides
        flat = np.empty(self._parts[-1].stop)
        np.matmul(a, self._turn_v, out=thin.shaped_like(flat[self._parts[0]], a))
        np.matmul(b, self._turn_u, out=thin.shaped_like(flat[self._parts[1]], b))
        for part, array in zip(self._parts[2:], other_factors):
            flat[part] = np.ravel(array)
        return flat

    def _views(self, flat: Array) -> Sides:
        likes = self.iterate.gv, self.iterate.gtu, *self.iterate.other_factors
        a, b, *other_factors = (
            thin.shaped_like(flat[x], like) for x, like in zip(self._parts, likes)
        )
        return a, b, tuple(other_factors)


def _rotation(matrix: Array) -> Array:
    """The nearest orthogonal matrix, to the little accuracy that is needed."""
    if thin.dot(matrix, matrix) > len(matrix) - 0.05:
        return thin.polished(matrix)
    u, _, vt = thin.svd(matrix)
    return u @ vt
