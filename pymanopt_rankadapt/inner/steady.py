"""The long last stretch of a completion, by conjugate gradients on plain factors.

Once steps are small beside the least singular value, the singular vectors barely turn.
Then X = L Rᵀ can be moved in L and R with no retraction, and a step costs one pass over
the data and a dozen over the factors. The SVD of an iterate is found only on demand.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg.blas import daxpy

from .._checks import Array
from ..engine.moves import Visit
from ..engine.run import Run
from ..linalg import thin
from ..manifolds.points import Point
from ..objective.interface import Evaluation, Objective, Penalty, is_zero
from ..observations.kernels.pattern import aligned, padded_width

Pair = tuple[Array, Array]

# The most that the factors may move in all, over the least singular value. Until then
# they are orthonormal enough to give the gradient's norm to within about this share.
_DRIFT = 0.1
SHORT = _DRIFT / 4
"""The step, over the least singular value, from which the rest will fit in that."""


class _Deferred(Evaluation):
    """An evaluation at L Rᵀ, with L / s and R nearly orthonormal."""

    is_steady = True

    def __init__(
        self,
        objective: Objective,
        s: Array,
        factors: Pair,
        gradients: Pair,
        square: float,
    ) -> None:
        self._objective, self._s = objective, s
        self._factors, self._gradients = (
            [part[:, : len(s)] for part in pair] for pair in (factors, gradients)
        )
        (left, _), (gv, gtus) = self._factors, self._gradients
        core = left.conj().T @ gv / s[:, None]
        across = thin.dot(gradients[0], gradients[0]) - thin.dot(core, core)
        down = (gtus.conj().T @ gtus).diagonal().real @ s**-2
        vars(self).update(
            rest=(),
            rest_gradient=(),
            curvature=0.0,
            cost=square / 2,
            residual=math.sqrt(square),
            gradient_norm=math.sqrt(abs(across + down)),
        )

    @property
    def rank(self) -> int:
        return len(self._s)

    @cached_property
    def point(self) -> Point:
        return self._exact.point

    @cached_property
    def gv(self) -> Array:
        return self._exact.gv

    @cached_property
    def gtu(self) -> Array:
        return self._exact.gtu

    @cached_property
    def core(self) -> Array:
        return self._exact.core

    def regularized(self, penalty: Penalty) -> Evaluation:
        return self if is_zero(penalty) else self._exact.regularized(penalty)

    def settle(self) -> None:
        """Make the gradient's norm exact."""
        vars(self)["gradient_norm"] = self._exact.gradient_norm

    @cached_property
    def _exact(self) -> Evaluation:
        (left, right), (gv, gtus), s = self._factors, self._gradients, self._s
        a = thin.inverse_cholesky(left.conj().T @ left / s / s[:, None])
        b = thin.inverse_cholesky(right.conj().T @ right)
        if a is None or b is None:
            raise thin.NotFinite
        p, values, qt = thin.svd(a[0] * s @ b[0].conj().T)
        to_u, to_v = a[1] @ p / s[:, None], b[1] @ qt.conj().T
        point = Point(left @ to_u, values, (right @ to_v).conj().T)
        return self._objective.from_sides(
            point, (), self.cost, (gv @ to_v, gtus @ to_u, ()), residual=self.residual
        )


class SteadyDescent:
    """Descends from one iterate, for as long as the factors stay near its own."""

    def __init__(self, run: Run, row_scales: Pair) -> None:
        """``row_scales`` is the preconditioner, for the rows of both sides."""
        self._run, self.last = run, run.current
        at, self._samples = run.current, run.objective.least_squares()
        u, self._s, vt = at.point
        s, reals = self._s, u.itemsize // 8
        width = padded_width(reals * len(s)) // reals
        self._like = np.empty((0, width), u.dtype)
        self._center = self._padded(u * s), self._padded(vt.conj().T)
        self._gradient = self._padded(at.gv), self._padded(at.gtu * s)
        rows, cols = (scale[:, :1] for scale in row_scales)
        self._scales = self._padded(rows + 0 * s), self._padded(cols / s**2)
        self._direction = tuple(-d * g for d, g in zip(self._scales, self._gradient))
        self._square = -_dot(self._gradient, self._direction)
        self._step, self._drift = 1.0, 0.0
        self._curvature = min(1 / scale.mean() for scale in row_scales)

    def solve(self, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False to hand back."""
        try:
            while (new := self._advance()) is not None:
                self.last = new
                if visit(new, new):
                    return True
            return False
        finally:
            if isinstance(self.last, _Deferred):
                self.last.settle()

    def _advance(self) -> Evaluation | None:
        """Evaluate near the minimum on the line, and move the centre to the minimum."""
        run, step, square = self._run, self._step, self._square
        if not square > 0:
            return None
        self._drift += step * math.sqrt(square / self._curvature) / self._s[-1]
        if self._drift > _DRIFT:
            return None
        left, right = map(self._padded, self._center)
        _add((left, right), step, self._direction)
        run.monitor.spend_evaluation()
        total, gv, gtus = self._samples.least_squares(left, right)
        found = np.ascontiguousarray(gv), np.ascontiguousarray(gtus)
        rise = _dot(found, self._direction) + square
        if not (rise > 0 and total / 2 <= self.last.cost + run.rounding(self.last)):
            self._square = 0.0
            return None
        # On a quadratic, the gradient at the minimum follows from the two known.
        share = square / rise
        _add(self._center, share * step, self._direction)
        for part in self._gradient:
            part *= 1 - share
        _add(self._gradient, share, found)
        scaled = tuple(d * g for d, g in zip(self._scales, self._gradient))
        self._square, self._step = _dot(self._gradient, scaled), share * step
        for part in self._direction:
            part *= self._square / square
        _add(self._direction, -1.0, scaled)
        return _Deferred(run.objective, self._s, (left, right), found, total)

    def _padded(self, factor: Array) -> Array:
        like = self._like
        reals = aligned(len(factor), like.shape[1] * like.itemsize // 8, np.empty)
        result = reals.view(like.dtype)
        result[:, : factor.shape[1]], result[:, factor.shape[1] :] = factor, 0
        return result


def _dot(a: tuple[Array, ...], b: tuple[Array, ...]) -> float:
    return sum(map(thin.dot, a, b))


def _add(totals: tuple[Array, ...], factor: float, parts: tuple[Array, ...]) -> None:
    """Add a multiple in place, in one pass."""
    for total, part in zip(totals, parts):
        daxpy(thin.as_reals(part), thin.as_reals(total), a=factor)
