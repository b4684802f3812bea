"""One fit at a given rank bound and penalty, by ``RankAdaptive``.

The penalty is the nuclear norm of Y = diag(a) X diag(b), where a and b grow with each
row's and column's count. The solver works on Y, for which this is an ordinary
completion problem with weights. With the pattern as features, Y = [I, F] Z [I, H]ᵀ and
the penalty is on Z. F is the pattern with each row divided by the root of its count,
times a and a weight, and H is the same for the columns.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.operators import Operator
from ...linalg.partial_svd import partial_svd
from ...manifolds import BoundedRank
from ...manifolds.points import Point, zero_point
from ...objective.builtin_problem import BuiltinProblem
from ...objective.layout import Layout
from ...optimizers import RankAdaptive, RankAdaptiveResult
from ...optimizers.base import run_with_effort
from ...solver.accuracy import ROUGH, Effort
from ..completion.cells import Cells
from ..completion.features import FeatureObjective, Features
from ..completion.loss_samples import LossSamples
from ..completion.losses import Loss
from ..completion.matrix_completion import CompletionObjective
from ..completion.observations import Observations
from ..completion.offsets import OffsetObjective, Offsets
from ..completion.samples import LocalSamples, Samples
from .baseline import Baseline, fit_baseline, reweighted_baseline
from .outcome import Factors

# Each count is raised by this share of the mean, so that short rows are not let loose.
_SMOOTHING = 0.1
# Data are ragged if this share of the rows, or columns, has at most two cells.
_RAGGED = 0.1
# A fit's tolerance, relative to its penalty, and its most steps: rough, then final.
_ROUGH, _FINAL = (0.1, 25), (0.01, 50)
# The offsets have their full ridge down to this share of the greatest penalty.
_FADING = 1 / 3


class Form(NamedTuple):
    """The terms of a model."""

    sides: tuple[bool, bool]
    """Whether rows, and whether columns, have offsets."""
    pattern_weight: float = 0.0
    """The weight of the observed pattern as features."""
    loss: Loss | None = None
    """None for least squares."""


class Fit(NamedTuple):
    """The solver's point, and the matrix that it stands for."""

    point: Point
    factors: Factors


def is_ragged(data: Cells) -> bool:
    """Whether so many rows are nearly empty that only shrinkage can fit them."""
    return any(np.mean(count <= 2) > _RAGGED for count in data.counts())


class Fitter:
    """Fits one form to all the data, or to a part of them."""

    def __init__(
        self,
        data: Cells,
        form: Form,
        seed: int,
        part: Cells | None = None,
        rounding: float = 0.0,
        baseline: Baseline | None = None,
    ) -> None:
        """``rounding`` is the typical rounding error of a value."""
        self._data, self._part, self._rounding = data, (part := part or data), rounding
        self.form, self._seed, self.size = form, seed, part.size
        # Features lend to short rows what long ones know, so the penalty is flatter.
        power = 0.25 if form.pattern_weight else 0.5
        self._scales = a, b = [
            ((count / count.mean() + _SMOOTHING) / (1 + _SMOOTHING)) ** power
            for count in data.counts()
        ]
        self._features = self._pattern_features(part) if form.pattern_weight else None
        # Penalties are quoted for all the data. They balance the noise, whose
        # spectral norm goes with the square root of the share that is used.
        self._unit = (part.size / data.size) ** 0.5
        self._samples: Samples
        if loss := form.loss:
            self.baseline = baseline or reweighted_baseline(part, form.sides, loss)
            rows, cols = self.empty().factors[2:]
            self._samples = part.samples(
                lambda x: LossSamples(x, loss, [a[x.span], b], (rows[x.span], cols))
            )
            return
        self.baseline = baseline or fit_baseline(part, form.sides)
        offsets = self.empty().factors
        squares, misfits, values = np.transpose(part.gathered(partial(_sizes, offsets)))
        self.mean_square = float(squares.sum() / part.size)
        is_left = (
            misfits.max() > 1e-11 * values.max()
        )  # else all is offsets, or rounding
        is_visible = rounding**2 > thin.EPS**1.5 * self.mean_square

        def scaled(block: Observations) -> LocalSamples:
            factors = a[block.rows] * b[block.cols]
            residual = is_left * factors * offsets.residuals(block)
            return LocalSamples(
                block.reweighted(residual, block.masses / factors**2),
                is_visible * rounding * thin.norm(factors),
            )

        self._samples = part.samples(scaled)

    def on(self, part: Cells) -> Fitter:
        """The same form, for other observations out of the same data."""
        return Fitter(self._data, self.form, self._seed, part, self._rounding)

    def without_offsets(self) -> Fitter:
        """The same observations, fitted by the low-rank part alone."""
        return Fitter(
            self._data, self.form._replace(sides=(False, False)), self._seed, self._part
        )

    def with_pattern(self, weight: float) -> Fitter:
        """The same observations, with this weight on their pattern."""
        form = self.form._replace(pattern_weight=weight)
        return Fitter(self._data, form, self._seed, self._part, 0.0, self.baseline)

    def redundancy(self, rank: int) -> float:
        """Observations per unknown."""
        (m, n), (by_row, by_column) = self._samples.shape, self.form.sides
        unknowns = (m + n - rank) * rank + by_row * (m - rank) + by_column * (n - rank)
        return self.size / max(unknowns - by_row * by_column, 1)

    def accuracy(self, penalty: float, is_rough: bool) -> dict[str, Any]:
        """The solver's options for a final fit, or for one that is only compared."""
        share = min(penalty / self.max_penalty, 1) if self.max_penalty else 0.0
        tolerance, steps = _ROUGH if is_rough else _FINAL
        if not share:
            return {"tolerance": 1e-3 * tolerance, "max_iterations": 4 * steps}
        return {"tolerance": tolerance * share, "max_iterations": steps}

    def empty(self) -> Fit:
        """The fit of rank zero."""
        sizes = [len(scale) for scale in self._scales]
        if self._features:
            sizes = [side.size for side in self._features]
        return self._fit(zero_point(sizes[0], sizes[1]), self.baseline.offsets)

    @cached_property
    def max_penalty(self) -> float:
        """The least penalty under which the low-rank part is empty."""
        objective = self._objective(1, 0.0, (0.0, 0.0))
        rng = np.random.default_rng(self._seed)
        at = objective.evaluate(*objective.layout.origin(rng))
        top = partial_svd(objective.normal_part(at).operator, 1, rng, tolerance=0.03)
        return float(top.values[0]) / self._unit

    def fit(
        self,
        max_rank: int,
        penalty: float,
        start: Fit,
        watch: Callable[[Fit, int], bool] | None = None,
        is_tight: bool = False,
        **options: Any,
    ) -> tuple[Fit, RankAdaptiveResult]:
        """Solve from ``start``. ``watch`` sees each iterate, and may end the solve."""
        mean, removed, ridges = self.baseline
        # The offsets' ridges fade with the penalty, so that exact data are fit exactly.
        fade = penalty and min(1.0, penalty / (_FADING * self.max_penalty or penalty))
        objective = self._objective(
            max_rank, penalty, (fade * ridges[0], fade * ridges[1])
        )
        is_rough = not is_tight and bool(any(self.form.sides) or penalty)
        initial: Any = start.point.truncated(max_rank)
        units: list[Array] = getattr(objective, "units", [])
        if units:
            offsets = start.factors.row_offsets, start.factors.column_offsets - mean
            initial = [initial] + [
                (new - old) / np.where(unit, unit, np.inf)
                for new, old, unit in zip(offsets, removed, units)
            ]

        def as_fit(whole: Any) -> Fit:
            point, rest = objective.layout.split(whole)
            moved = [old + unit * x for old, unit, x in zip(removed, units, rest)]
            return self._fit(point, moved or removed)

        def callback(state: Any) -> bool:
            return watch is not None and watch(as_fit(state.point), state.iteration)

        optimizer = RankAdaptive(
            verbosity=0,
            seed=self._seed,
            callback=callback if watch else None,
            **options,
        )
        result = run_with_effort(
            optimizer,
            BuiltinProblem(objective),
            initial,
            ROUGH if is_rough else Effort(),
        )
        return as_fit(result.point), result

    def _fit(self, point: Point, offsets: Any) -> Fit:
        left, right = point.u * point.s, point.vt.T
        if self._features:
            left, right = self._features[0](left), self._features[1](right)
        left, right = (
            x / scale[:, None] for x, scale in zip((left, right), self._scales)
        )
        rows, cols = offsets
        return Fit(point, Factors(left, right, rows, cols + self.baseline.mean))

    def _objective(
        self, max_rank: int, penalty: float, ridges: tuple[float, float]
    ) -> CompletionObjective:
        samples, penalty, sides = self._samples, penalty * self._unit, self.form.sides
        rows, cols = map(Offsets, self._scales, self.baseline.offsets, ridges, sides)
        objective: CompletionObjective
        if self._features:
            objective = FeatureObjective(
                samples, max_rank, penalty, (rows, cols), self._features
            )
        elif any(sides):
            objective = OffsetObjective(samples, max_rank, penalty, (rows, cols))
        else:
            layout = Layout(BoundedRank(*samples.shape, max_rank))
            objective = CompletionObjective(samples, layout, penalty)
        objective.warns = False
        return objective

    def _pattern_features(self, part: Cells) -> tuple[Features, Features]:
        ones = part.samples(lambda x: LocalSamples(x.reweighted(x.values, None), 0.0))
        pattern = ones.weights()
        turned = Operator(pattern.shape[::-1], pattern.rmatmat, pattern.matmat)
        rows, cols = (
            Features(x, self.form.pattern_weight * scale / np.maximum(count, 1) ** 0.5)
            for x, count, scale in zip((pattern, turned), part.counts(), self._scales)
        )
        return rows, cols


def _sizes(fit: Factors, block: Observations) -> tuple[float, float, float]:
    """The sum of the squared residuals, the largest of them, and the largest value."""
    residual = fit.residuals(block)
    misfit, value = (np.abs(x).max(initial=0) for x in (residual, block.values))
    return thin.dot(residual, residual), misfit, value
