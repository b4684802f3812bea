"""Cheaper coordinates for the long last stretch of a completion.

Once steps are small beside the least singular value, the singular vectors barely turn.
Then X = L Rᵀ can be moved in L and R with no retraction, and the SVD of an iterate is
found only on demand.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array
from ...kernels.pattern import aligned, padded_width
from ...linalg import thin
from ...local_models.general.counted_objective import CountedObjective
from ...local_models.local_model import FirstOrderModel
from ...manifolds.points import Point
from ...objective.iterate import Iterate, Penalty, is_zero
from ...objective.matrix_objective import Evaluation, Objective
from .samples import Samples

Pair = tuple[Array, Array]

# The most that the factors may move in all, over the least singular value. Until then
# they are orthonormal enough to give the gradient's norm to within about this share.
_DRIFT = 0.1
SHORT = _DRIFT / 4
"""The step, over the least singular value, from which the rest will fit in that."""


class Deferred(Iterate):
    """An evaluation at L Rᵀ, with L / s and R nearly orthonormal."""

    other_factors = other_gradients = ()

    def __init__(
        self, objective: Objective, s: Array, factors: Pair, slopes: Pair, square: float
    ) -> None:
        self._objective, self._s = objective, s
        self._factors, self._gradients = (
            [part[:, : len(s)] for part in pair] for pair in (factors, slopes)
        )
        (left, _), (gv, gtus) = self._factors, self._gradients
        self._core = left.conj().T @ gv / s[:, None]
        across = thin.dot(slopes[0], slopes[0]) - thin.dot(self._core, self._core)
        down = (gtus.conj().T @ gtus).diagonal().real @ s**-2
        self.cost, self.residual = square / 2, math.sqrt(square)
        self.gradient_norm = math.sqrt(abs(across + down))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.exact, name)

    @property
    def rank(self) -> int:
        return len(self._s)

    @property
    def singular_values(self) -> Array:
        return self.exact.singular_values if "exact" in vars(self) else self._s.copy()

    @property
    def slopes(self) -> Array:
        return self._core.diagonal().real

    @property
    def gradient_parts(self) -> tuple[Array, ...]:
        return self.exact.gradient_parts

    def regularized(self, penalty: Penalty) -> Iterate:
        return self if is_zero(penalty) else self.exact.regularized(penalty)

    @cached_property
    def exact(self) -> Evaluation:
        (left, right), (gv, gtus), s = self._factors, self._gradients, self._s
        a = thin.inverse_cholesky(left.conj().T @ left / s / s[:, None])
        b = thin.inverse_cholesky(right.conj().T @ right)
        if a is None or b is None:
            raise thin.NotFinite
        p, values, qt = thin.svd(a[0] * s @ b[0].conj().T)
        to_u, to_v = a[1] @ p / s[:, None], b[1] @ qt.conj().T
        point = Point(left @ to_u, values, (right @ to_v).conj().T)
        exact = self._objective.from_sides(
            point, (), self.cost, (gv @ to_v, gtus @ to_u, ()), residual=self.residual
        )
        self.gradient_norm = exact.gradient_norm
        return exact


class FactoredModel(FirstOrderModel):
    """L and R, end to end and at the width in which the kernels take them."""

    is_preconditioner_scaled, pairs = True, 1

    def __init__(
        self,
        counted: CountedObjective,
        samples: Samples,
        iterate: Evaluation,
        row_scales: Pair,
        afresh: Callable[[Evaluation], FirstOrderModel],
    ) -> None:
        """``row_scales`` is the preconditioner, for the rows of both sides."""
        self._counted, self._afresh, self.iterate = counted, afresh, iterate
        self._samples = samples
        u, self._s, vt = iterate.point
        s, reals = self._s, u.itemsize // 8
        self._like = np.empty((0, padded_width(reals * len(s)) // reals), u.dtype)
        self._rows = len(u), vt.shape[1]
        self._place = self._joined(u * s, vt.conj().T)
        self.regularized, self.gradient = (
            iterate,
            self._joined(iterate.gv, iterate.gtu * s),
        )
        both = 1 + 1j if reals > 1 else 1  # the real and the imaginary parts
        rows, cols = (scale[:, :1] * both for scale in row_scales)
        self._scales = self._joined(rows + 0 * s, cols / s**2)
        self._curvature = min(1 / scale.mean() for scale in row_scales)
        self._drift = 0.0

    def line(self, direction: Array) -> Callable[[float], FactoredModel]:
        def moved(step: float) -> FactoredModel:
            new, objective = copy.copy(self), self._counted.objective
            new._place = self._empty()
            np.add(
                self._place, direction if step == 1 else step * direction, new._place
            )
            factors = self._views(new._place)
            self._counted.budget.spend_evaluation()
            square, gv, gtus = self._samples.least_squares(*factors)
            if not math.isfinite(square):
                raise thin.NotFinite
            new.gradient = self._joined(gv, gtus)
            slopes = self._views(new.gradient)
            new.iterate = new.regularized = Deferred(
                objective, self._s, factors, slopes, square
            )
            # A step that gains this much is about this long.
            gain = abs(self.iterate.cost - new.iterate.cost)
            new._drift += math.sqrt(2 * gain / self._curvature) / self._s[-1]
            return new

        return moved

    def precondition(self, vector: Array) -> Array:
        vector *= self._scales
        return vector

    def successor(self) -> FirstOrderModel:
        if self._drift <= _DRIFT:
            return self
        assert isinstance(self.iterate, Deferred)
        return self._afresh(self.iterate)  # type: ignore[arg-type]

    def _empty(self) -> Array:
        reals = self._like.shape[1] * self._like.itemsize // 8
        return aligned(sum(self._rows), reals, np.empty).reshape(-1)

    def _views(self, flat: Array) -> Pair:
        whole = flat.view(self._like.dtype).reshape(sum(self._rows), -1)
        return whole[: self._rows[0]], whole[self._rows[0] :]

    def _joined(self, *sides: Array) -> Array:
        flat = self._empty()
        for view, side in zip(self._views(flat), sides):
            view[:, : side.shape[1]], view[:, side.shape[1] :] = side, 0
        return flat
