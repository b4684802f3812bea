"""Rounds of fits by the solver, between which the noise and the rank are judged."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._checks import Array
from ...kernels.pattern import gathered_entries
from ...linalg import thin
from ...manifolds.points import Point, from_product, zero_point
from ...objective.builtin_problem import BuiltinProblem
from ...optimizers import RankAdaptive, RankAdaptiveResult
from ...optimizers.base import run_with_effort
from ...solver.accuracy import ROUGH, Effort
from ...solver.status import Status
from . import noise
from .huber_objective import TrimmedHuber, residuals

# Huber's threshold, in deviations of the noise.
_THRESHOLD = 1.0
# The same in the last fit, which is so wide that it gives least squares.
_FINAL_THRESHOLD = 100
# A residual counts only if it is this many times the level of rounding.
_FLOOR_MARGIN = 100
# The least share of the trusted cells that is taken to be left over for the noise.
_LEAST_FREEDOM = 0.01
# A round's steps, and its gradient over that which the noise alone would leave.
_STEPS, _SHARE = 12, 0.03
# The rounds after which the search gives up.
_ROUNDS = 150
# The noise has settled if a round leaves this share of it. Below the second, it is
# falling so fast that no component can be missing.
_SETTLED, _FALLING = 0.95, 0.3
# With more unknowns for each trusted cell, any could be fitted and the rest blamed.
_MOST_USED = 0.7
# The residuals behind an estimate of the noise.
_SAMPLE = 100_000
# Residuals under this share of the matrix's typical entry are not worth more rounds.
_EXACT = 1e-11
# The most by which the noise falls in a round, unless every trusted cell's does more.
_FASTEST = 8
# A row is lone if it has this many times its share of the components, and one over it
# of a whole one. The search goes back for such rows at most so often.
_LEVERAGE, _RESTARTS = 4.0, 5
# The share of the cells that count as the largest.
_LARGEST = 0.1
# The nats that it takes to say where an outlier is.
_PLACE = 3.0


class Search:
    """Holds a fit, the level of its noise, and the cells that it trusts."""

    def __init__(
        self, data: Array, is_seen: Array, precision: float, max_rank: int
    ) -> None:
        """The data are zero where they are not seen."""
        self._data, self._is_seen, self._max_rank = data, is_seen, max_rank
        self._rng, self._count = np.random.default_rng(0), int(is_seen.sum())
        self._lengths = is_seen.sum(axis=1), is_seen.sum(axis=0)
        self._least = max(_EXACT, precision)
        self.point, self.is_trusted = zero_point(*data.shape), is_seen
        self.is_outlier = np.zeros(data.shape, dtype=bool)
        self.noise, self.is_limited = 0.0, False
        # Zeros that pile up, as in counts, would pass for an exact fit.
        is_telling = data != 0 if 3 * np.count_nonzero(data) > self._count else is_seen
        self._sample = np.flatnonzero(is_telling)
        if len(self._sample) > _SAMPLE:
            self._sample = np.sort(self._rng.choice(self._sample, _SAMPLE))
        if data.any():
            sizes = np.abs(data.ravel()[self._sample])
            self.noise = float(
                np.median(sizes[sizes > 0]) if sizes.any() else np.ptp(data)
            )
        self._first, self._restarts, self._is_kept = self.noise, 0, is_seen

    def run(self, report: Callable[[int, float], None], is_fresh: bool = True) -> bool:
        """Return whether the fit has converged."""
        fall, calm = 1.0, 0
        if self.noise and is_fresh:
            self._judge(may_trim=False)
        for _ in range(_ROUNDS if self.noise else 0):
            rank, before = len(self.point.s), self.noise
            is_changed = fall > _FALLING and self._grow()
            self._fit(_THRESHOLD, _SHARE, _STEPS, ROUGH)
            self._judge(may_trim=not is_changed)
            is_changed |= self._prune()
            report(len(self.point.s), self.noise)
            fall = self.noise / before if before else 0.0
            calm = (calm + 1) * (fall > _SETTLED and len(self.point.s) == rank)
            if calm == 2 or (self.noise <= self._floor and not is_changed):
                return self._finish()
        return not self.noise

    def resume(self, point: Point, report: Callable[[int, float], None]) -> bool:
        """``run``, from a fit that is nearly right."""
        self.point = point
        for _ in range(_ROUNDS):  # the noise is only let fall by steps
            before = self.noise
            self._judge(may_trim=True)
            if self.noise > _SETTLED * before or self.noise <= self._floor:
                break
        return self.run(report, is_fresh=False)

    def crowding(self) -> float:
        """How many times their share of the outliers the largest fitted cells hold."""
        (u, s, vt), is_outlier = self.point, self.is_outlier.ravel()[self._sample]
        rows, cols = np.divmod(self._sample, self._data.shape[1])
        sizes = np.abs(gathered_entries(rows, cols, u * s, vt.T))
        count = np.sum(is_outlier[sizes > np.quantile(sizes, 1 - _LARGEST)])
        return float(count / (_LARGEST * is_outlier.sum() + 1))

    def length(self) -> float:
        """About the nats that it takes to write the data down by way of this fit."""
        noise = max(self.noise, _FLOOR_MARGIN * self._floor)
        numbers = self._unknowns(len(self.point.s)) + int(self.is_outlier.sum())
        each = math.log(1 + self._first / noise) + _PLACE
        return self._count * math.log(noise) + numbers * each

    @property
    def _floor(self) -> float:
        return self._least * thin.norm(self.point.s) / math.sqrt(self._data.size)

    def _unknowns(self, rank: int) -> int:
        return rank * (sum(self._data.shape) - rank)

    def _used(self, rank: int) -> float:
        """The unknowns for each trusted cell."""
        return self._unknowns(rank) / max(int(np.count_nonzero(self._is_kept)), 1)

    def _grow(self) -> bool:
        point, rank = self.point, len(self.point.s)
        if rank == min(self._data.shape):
            return False
        threshold = _THRESHOLD * self.noise
        # Errors of one sign would look like a component.
        gradient = TrimmedHuber(self._data, self._is_kept, threshold, 1).gradient(point)
        share = np.count_nonzero((np.abs(gradient) < 1) & self._is_kept) / gradient.size
        if self._used(rank + 1) > _MOST_USED and rank:
            return False
        new = noise.new_components(
            gradient, point, max(self._max_rank - rank, 1), self._rng
        )
        self.is_limited = len(new.s) > 0 and rank == self._max_rank
        if self.is_limited or not len(new.s):
            return False
        added = new.u * (
            new.s * threshold / max(share, self._count / gradient.size / 4)
        )
        self.point = from_product(
            np.hstack([point.u * point.s, added]), np.vstack([point.vt, new.vt]).T
        )
        return True

    def _prune(self) -> bool:
        """Drop the components that are no larger than one fitted to noise would be.

        One that only holds the errors of a few rows is as small, without those rows.
        """
        (u, s, vt), shape = self.point, self._data.shape
        share = np.count_nonzero(self.is_trusted) / self._data.size
        level = max(self.noise, self._floor * _FLOOR_MARGIN) / math.sqrt(share or 1)
        least = level * noise.edge(shape, len(s)) / noise.MARGIN
        rows, cols = (
            np.sum(x**2, axis=1, keepdims=True)
            < max(_LEVERAGE * len(s) / len(x), 1 / _LEVERAGE)
            for x in (u, vt.T)
        )
        if s.min(initial=math.inf) <= least:
            self.point = self.point.select(s > least)
        elif not (rows.all() and cols.all()):
            rest = from_product(rows * u * s, cols * vt.T)
            if np.sum(rest.s > least) < len(s) and self._restarts < _RESTARTS:
                self.point, self.is_trusted = rest.select(rest.s > least), self._is_seen
                self.noise, self._restarts = self._first / _FASTEST, self._restarts + 1
        return len(self.point.s) < len(s)

    def _fit(
        self, deviations: float, share: float, steps: int, effort: Effort
    ) -> RankAdaptiveResult | None:
        if not (rank := len(self.point.s)):
            return None
        level = max(self.noise, self._floor)
        objective = TrimmedHuber(self._data, self.is_trusted, deviations * level, rank)
        goal = (
            share
            * level
            * math.sqrt(self._unknowns(rank) * self._count / self._data.size)
        )
        optimizer = RankAdaptive(
            verbosity=0, min_gradient_norm=goal, max_iterations=steps
        )
        result = run_with_effort(
            optimizer, BuiltinProblem(objective), self.point, effort
        )
        self.point = result.point
        return result

    def _judge(self, may_trim: bool) -> None:
        """Measure the noise, and mark the cells beyond it."""
        sizes = np.empty(self._data.shape, np.float32)
        unit = max(self.noise, self._floor)
        for rows, band in residuals(self._data, self.point):
            np.minimum(np.abs(band, out=band), 1e30 * unit, out=band)
            np.multiply(band, 1 / unit, out=sizes[rows], casting="same_kind")
        sample = np.sort(sizes.ravel()[self._sample])
        found = noise.deviation(sample)
        cut = noise.cutoff(sample, found)
        used = self._unknowns(len(self.point.s)) / max(
            int(np.count_nonzero(self.is_trusted)), 1
        )
        found /= math.sqrt(max(1 - used, _LEAST_FREEDOM))
        # Some rows lag behind the typical one, and must not be given up as outliers.
        largest = float(sizes.max(where=self.is_trusted, initial=0))
        self.noise = unit * max(found, min(1 / _FASTEST, largest / cut))
        limit = max(cut * self.noise, _FLOOR_MARGIN * self._floor) / unit
        self.is_outlier = (sizes > limit) & self._is_seen
        # A row that is mostly off has not been fitted yet, or cannot be.
        rows, cols = (
            2 * self.is_outlier.sum(axis=1 - side) > self._lengths[side]
            for side in (0, 1)
        )
        self._is_kept = self._is_seen & (~self.is_outlier | rows[:, None] | cols)
        self.is_trusted = self._is_kept if may_trim else self._is_seen

    def _finish(self) -> bool:
        """Least squares on the cells that are not outliers, which is most accurate."""
        self.is_trusted = self._is_seen & ~self.is_outlier
        result = self._fit(
            _FINAL_THRESHOLD, _SHARE, 20 * _STEPS, Effort(is_checked=False)
        )
        if self.noise or self._floor:
            self._judge(may_trim=True)
        # An unchecked run has this status once it is stationary.
        is_stationary = result is None or result.status is Status.STOPPING_RULE
        is_determined = (
            self._used(len(self.point.s)) <= _MOST_USED or not self.is_outlier.any()
        )
        is_sparse = 2 * self.is_outlier.sum() < self._count
        return bool(is_stationary and is_determined and is_sparse)
