"""The Hessian with respect to Y, from differences of the gradient, and its scaling."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...objective.semidefinite import FactorEvaluation, flattened, parted
from .run import SemidefiniteRun

# Sweeps of equilibration, and the random columns in each.
_SWEEPS, _COLUMNS = 3, 12
# Rows whose scales are within this factor of each other are left alone.
_EVEN = 4.0


class Model:
    """The second derivatives at a point, on vectors as ``flattened`` has them."""

    def __init__(self, run: SemidefiniteRun, at: FactorEvaluation) -> None:
        self._run, self.at = run, at
        self._constraint = run.objective.variety.constraint
        self.size = math.hypot(at.trace**0.5, *map(thin.norm, at.rest)) or 1.0

    @cached_property
    def _pull(self) -> Array:
        # NumPy broadcasts slowly along short rows.
        return np.ascontiguousarray(np.broadcast_to(self.at.pull, self.at.y.shape))

    def tangent(self, flat: Array) -> Array:
        """A vector, without what leaves the constraint set or another factor."""
        own, others = parted(flat, self.at)
        if not others:
            return thin.as_reals(self._constraint.tangent(self.at.y, own))
        rest = zip(self._run.layout.others, self.at.rest, others)
        return flattened(
            self._constraint.tangent(self.at.y, own),
            tuple(m.to_tangent_space(*x) for m, *x in rest),
        )

    def times(self, flat: Array) -> Array:
        """A product with the Riemannian Hessian, which counts as an evaluation."""
        run, at = self._run, self.at
        own, others = parted(flat, at)
        run.monitor.spend_evaluation()
        if run.test_linearity(at):
            change = run.objective.linear_derivative(own)
        else:
            step = run.objective.precision**0.5 * self.size / (thin.norm(flat) or 1.0)
            parts = zip(run.layout.others, at.rest, others)
            rest = tuple(m.retraction(x, step * part) for m, x, part in parts)
            slopes, others = run.objective.derivative(at.y + step * own, rest)
            change = (slopes - at.slopes) / step
            others = tuple((a - b) / step for a, b in zip(others, at.rest_gradient))
        change -= self._pull * own
        return self.tangent(flattened(change, others))

    def length(self, flat: Array) -> float:
        """The size of a step, as a change of X and of the rest."""
        own, others = parted(flat, self.at)
        overlap = self.at.y.conj().T @ own
        square = thin.dot(own @ self.at.gram, own) + thin.dot(overlap, overlap.conj().T)
        return math.hypot(math.sqrt(2 * abs(square)), *map(thin.norm, others))


class Scaling:
    """A preconditioner: a scale for each row of Y, and an r×r matrix for all of them.

    The Hessian is about 2 S Z + κ Z YᴴY, for the curvature κ of the cost in X. Two
    random products weigh the terms. Dividing by the second keeps small components from
    slowing the run, and the first keeps that division from blowing up.
    """

    def __init__(self, run: SemidefiniteRun) -> None:
        self._run = run
        self._rows: Array | None = None
        self._weight = 0.0
        self._rest_scales: list[float] = []

    def learn(self, model: Model, by_row: bool) -> None:
        """Weigh the terms at a point, and if asked equilibrate the rows."""
        run, at = self._run, model.at
        if run.objective.given_preconditioner:
            return
        self._weight, self._rest_scales = 0.0, [1.0] * len(at.rest)
        if not run.is_linear and at.rank:
            own = self._signs(model)
            plain = 2 * run.dual_matrix(at)(own)
            plain = run.objective.variety.constraint.tangent(at.y, plain)
            image = self._own_product(model, own)
            curvature = thin.norm(image - plain) / (thin.norm(own @ at.gram) or 1.0)
            floor = run.objective.precision * curvature * at.trace
            spread = thin.norm(plain) / (thin.norm(own) or 1.0)
            self._weight = curvature / (max(spread, floor) or 1.0)
            self._scale_rest(model, max(spread, floor))
        if by_row and at.rank:
            self._equilibrate(model)

    def inverse(self, model: Model) -> Array | None:
        """The r×r matrix at a point, or None for the identity."""
        if not self._weight:
            return None
        return np.linalg.inv(self._weight * model.at.gram + np.eye(model.at.rank))

    def apply(self, model: Model, inverse: Array | None, flat: Array) -> Array:
        """Precondition a tangent vector."""
        run, at = self._run, model.at
        is_plain = inverse is None and self._rows is None and not at.rest
        if is_plain and not run.objective.given_preconditioner:
            return flat
        own, others = parted(flat, at)
        if given := run.objective.given_preconditioner:
            layout = run.layout
            whole = given(layout.join(at.y, at.rest), layout.join_vector(own, others))
            return model.tangent(flattened(*layout.split(whole)))
        own = own if inverse is None else own @ inverse
        own = own if self._rows is None else self._rows**2 * own
        others = tuple(scale * x for scale, x in zip(self._rest_scales, others))
        return model.tangent(flattened(own, others))

    def _signs(self, model: Model) -> Array:
        y = model.at.y
        signs = self._run.rng.choice([-1.0, 1.0], y.shape).astype(y.dtype)
        return self._run.objective.variety.constraint.tangent(y, signs)

    @staticmethod
    def _own_product(model: Model, own: Array) -> Array:
        zeros = tuple(0 * x for x in model.at.rest_gradient)
        return parted(model.times(flattened(own, zeros)), model.at)[0]

    def _scale_rest(self, model: Model, unit: float) -> None:
        at = model.at
        for index, part in enumerate(at.rest_gradient):
            others = [0 * x for x in at.rest_gradient]
            others[index] = self._run.rng.standard_normal(part.shape)
            flat = model.tangent(flattened(0 * at.y, tuple(others)))
            if size := thin.norm(parted(model.times(flat), at)[1][index]):
                self._rest_scales[index] = unit * thin.norm(flat) / size

    def _equilibrate(self, model: Model) -> None:
        """Find a diagonal D that gives D H D rows of like size."""
        at, inverse = model.at, self.inverse(model)
        rows = np.ones((len(at.y), 1)) if self._rows is None else self._rows
        tangent = self._run.objective.variety.constraint.tangent
        for _ in range(_SWEEPS if self._rows is None else 1):
            squares = np.zeros_like(rows)
            for _ in range(-(-_COLUMNS // at.rank)):
                own = rows * self._signs(model)
                own = tangent(at.y, own if inverse is None else own @ inverse)
                image = rows * self._own_product(model, own)
                squares += np.sum(np.abs(image) ** 2, axis=1, keepdims=True)
            if not 0 < squares.max() < math.inf:
                return
            typical = np.median(squares[squares > 0])
            rows = rows * np.where(squares > 0, squares / typical, 1) ** -0.25
        low, high = np.quantile(rows, [0.0, 0.9])
        self._rows = rows if high > _EVEN**0.5 * low else None
