"""One fit at a given rank bound and penalty, by ``RankAdaptive``.

The penalty is the nuclear norm of Y = diag(a) X diag(b), where a and b grow with the
square root of each row's and column's count. The solver works on Y, for which this is
an ordinary completion problem with weights.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg.partial_svd import partial_svd
from ..manifolds import BoundedRank
from ..manifolds.points import Point, zero_point
from ..objective.layout import Layout
from ..observations.container import Observations
from ..observations.kernels.pattern import gathered_entries
from ..observations.samples import LocalSamples
from ..optimizers import RankAdaptive, RankAdaptiveResult
from ..problems.builtin import BuiltinProblem
from ..problems.matrix_completion import CompletionObjective
from ..problems.offsets import OffsetObjective, Offsets
from .baseline import fit_baseline


class Fit(NamedTuple):
    """A fitted matrix: Y, to be divided by the scales, plus a mean and offsets."""

    point: Point
    scales: tuple[Array, Array]
    mean: float
    offsets: tuple[Array, Array]

    @property
    def rank(self) -> int:
        return len(self.point.s)

    def factors(self) -> tuple[Array, Array]:
        """Return ``left, right`` with ``left @ right.T`` the low-rank part X."""
        (u, s, vt), (a, b) = self.point, self.scales
        return u * s / a[:, None], vt.T / b[:, None]

    def predict(self, rows: Array, cols: Array) -> Array:
        low_rank = gathered_entries(rows, cols, *self.factors())
        return low_rank + self.mean + self.offsets[0][rows] + self.offsets[1][cols]


def count_scales(data: Observations) -> tuple[Array, Array]:
    """The scales a and b: smoothed for short rows, and one where all are alike."""
    a, b = (np.sqrt((count / count.mean() + 0.1) / 1.1) for count in data.counts())
    return a, b


class Fitter:
    """Fits one set of observations. ``sides`` says if rows and columns have offsets."""

    def __init__(
        self,
        data: Observations,
        scales: tuple[Array, Array],
        sides: tuple[bool, bool],
        seed: int,
        share: float = 1.0,
    ) -> None:
        self.sides, self._scales, self._seed = sides, scales, seed
        # Penalties are quoted for all the data. They balance the noise, whose
        # spectral norm goes with the square root of the share that is used.
        self._unit = share**0.5
        self._baseline = fit_baseline(data, sides)
        rows, cols = data.pattern.rows, data.pattern.cols
        factors = scales[0][rows] * scales[1][cols]
        values = factors * (data.values - self.empty().predict(rows, cols))
        self.is_ragged = any(np.mean(count <= 2) > 0.1 for count in data.counts())
        """Whether so many rows are nearly empty that only shrinkage can fit them."""
        self.size, self.mean_square = data.size, float(np.mean((values / factors) ** 2))
        if np.abs(values).max() <= 1e-11 * np.abs(data.values).max():
            values = 0 * values  # the offsets explain all but rounding
        weights = (1 if data.weights is None else data.weights) / factors**2
        self._samples = LocalSamples(
            Observations(data.pattern, values, weights), data.rounding(factors)
        )
        self.rounding = data.rounding() ** 2 / data.size
        """The mean square of the data's own rounding errors."""

    def redundancy(self, rank: int) -> float:
        """Observations per unknown."""
        width = max(rank + any(self.sides), 1)
        return self.size / max((sum(self._samples.shape) - width) * width, 1)

    def accuracy(self, penalty: float, rough: bool = False) -> dict[str, Any]:
        """The solver's options for a final fit, or for one that is only compared."""
        share = min(penalty / self.max_penalty, 1) if self.max_penalty else 0.0
        if rough:
            return {"tolerance": 0.1 * share or 1e-4, "max_iterations": 25}
        return {
            "tolerance": 0.01 * share or None,
            "max_iterations": 50 if share else 1000,
        }

    def empty(self) -> Fit:
        """The fit of rank zero."""
        point = zero_point(*map(len, self._scales))
        return Fit(point, self._scales, self._baseline.mean, self._baseline.offsets)

    @cached_property
    def max_penalty(self) -> float:
        """The least penalty under which the low-rank part is empty."""
        gradient = self._samples.weighted(*self.empty().factors(), misfit=True)
        top = partial_svd(
            gradient, 1, np.random.default_rng(self._seed), tolerance=1e-3
        )
        return float(top.values[0]) / self._unit

    def fit(
        self,
        max_rank: int,
        penalty: float,
        start: Fit,
        watch: Callable[[Fit, Any], bool] | None = None,
        **options: Any,
    ) -> tuple[Fit, RankAdaptiveResult]:
        """Solve from ``start``. ``watch`` sees each iterate, and may end the solve."""
        mean, removed, ridges = self._baseline
        # The offsets' ridges fade with the penalty, so that exact data are fit exactly.
        fade = min(1.0, 3 * penalty / self.max_penalty) if self.max_penalty else 1.0
        ridges = fade * ridges[0], fade * ridges[1]
        initial: Any = start.point.truncated(max_rank)
        objective: CompletionObjective
        if any(self.sides):
            rows, cols = map(Offsets, self._scales, removed, ridges, self.sides)
            objective = OffsetObjective(
                self._samples, max_rank, penalty * self._unit, (rows, cols)
            )
            units, shift = objective.units, (start.mean - mean) / sum(self.sides)
            initial = [initial] + [
                (new + shift - old) / np.where(unit, unit, np.inf)
                for new, old, unit in zip(start.offsets, removed, units)
            ]
        else:
            layout = Layout(BoundedRank(*self._samples.shape, max_rank))
            objective = CompletionObjective(self._samples, layout, penalty * self._unit)
        objective.warns = objective.checks_curvature = False

        def as_fit(whole: Any) -> Fit:
            point, rest = objective.layout.split(whole)
            offsets = removed
            if rest:
                offsets = (
                    removed[0] + units[0] * rest[0],
                    removed[1] + units[1] * rest[1],
                )
            return Fit(point, self._scales, mean, offsets)

        def callback(state: Any) -> bool:
            return watch is not None and watch(as_fit(state.point), state)

        optimizer = RankAdaptive(
            verbosity=0,
            seed=self._seed,
            callback=callback if watch else None,
            **options,
        )
        result = optimizer.run(BuiltinProblem(objective), initial_point=initial)
        return as_fit(result.point), result
