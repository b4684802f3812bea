"""The search over rank and penalty, judged on held-out entries."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from .fitter import Fit, Fitter
from .model import PathStep

# The ratio of neighbouring penalties on the path, and of neighbouring rank bounds.
_RATIO = 0.7
# Below this share of the largest penalty, least squares takes over.
_LEAST_PENALTY = 1e-3
# Iterations, and ranks, for which least squares may fail to predict better.
_PATIENCE = 120
_EXTRA_RANKS = 5


class Candidate(NamedTuple):
    """A fit to the training part, with the settings that would repeat it."""

    fit: Fit
    sides: tuple[bool, bool]
    max_rank: int
    penalty: float
    losses: Array
    """The weighted squared errors on the held-out part."""

    @property
    def loss(self) -> float:
        return float(self.losses.mean()) if len(self.losses) else math.nan

    def excess(self, other: Candidate) -> float:
        """By how many standard errors this predicts worse than another."""
        gaps = self.losses - other.losses
        spread = gaps.std() / math.sqrt(len(gaps)) if len(gaps) else 0.0
        return float(gaps.mean() / spread) if spread else 0.0


class Selection:
    """Tries fits on the training part, and keeps the record."""

    def __init__(
        self,
        fitter: Fitter,
        held_out: Observations,
        report: Callable[[PathStep], None],
    ) -> None:
        self.fitter, self._held_out, self._report = fitter, held_out, report
        self._cells = held_out.pattern.rows, held_out.pattern.cols
        weights = held_out.weights
        self._weights = (
            1.0 if weights is None or not len(weights) else weights / weights.mean()
        )
        self.path: list[PathStep] = []
        self._kept: list[Candidate] = []

    def empty(self) -> Candidate:
        """Offsets alone."""
        fitter = self.fitter
        return self._add(fitter, fitter.empty(), 0, fitter.max_penalty)

    def attempt(self, max_rank: int, penalty: float, start: Fit) -> Candidate:
        """A fit that is accurate enough to be compared with others."""
        options = self.fitter.accuracy(penalty, rough=True)
        fit, _ = self.fitter.fit(max_rank, penalty, start, **options)
        return self._add(self.fitter, fit, max_rank, penalty)

    def least_squares(self, fitter: Fitter, max_rank: int) -> Candidate | None:
        """Let the rank grow with no penalty. Return the fit if it proves exact."""
        patience = _PATIENCE // 6 if fitter.is_ragged else _PATIENCE
        last, best, deadline = fitter.empty(), math.inf, (patience, max_rank)

        def watch(fit: Fit, state: Any) -> bool:
            nonlocal last, best, deadline
            if fit.rank > last.rank > 0:
                self._add(fitter, last, last.rank, 0.0)
            last, losses = fit, self._losses(fit)
            # The median ignores rows that holding out has left undetermined.
            if len(losses) and (loss := float(np.median(losses))) < 0.98 * best:
                best = loss
                deadline = state.iteration + patience, fit.rank + _EXTRA_RANKS
            return state.iteration > deadline[0] or fit.rank > deadline[1]

        fit, result = fitter.fit(max_rank, 0.0, last, watch, max_iterations=3000)
        candidate = self._add(fitter, fit, fit.rank, 0.0)
        noise = max(1e-14 * fitter.mean_square, fitter.rounding)
        if len(candidate.losses) < 5:
            is_exact = result.cost <= noise and fitter.redundancy(fit.rank) > 1
        else:
            is_exact = (
                result.cost <= noise * fitter.size
                and np.median(candidate.losses) <= noise
            )
        return candidate if is_exact else None

    def penalty_path(self, max_rank: int, start: Candidate) -> Candidate:
        """Lower the penalty, and so raise the rank, for as long as that helps."""
        best = last = start
        top, gain = self.fitter.max_penalty, 0.0
        while last.loss and last.penalty > _LEAST_PENALTY * top:
            new = self.attempt(max_rank, _RATIO * last.penalty, last.fit)
            # The first steps may gain little too, but only because they fit little.
            gain, last_gain = 1 - new.loss / last.loss, gain
            is_level = gain < min(0.01, last_gain / 2) and last_gain > 0.005
            is_worse = new.loss > 1.001 * best.loss and (
                new.excess(best) > 1 or last.loss > best.loss
            )
            best, last = min(best, new, key=lambda x: x.loss), new
            if is_level or is_worse:
                break
        return best

    def refine(self, best: Candidate, may_cut: bool) -> None:
        """Search near the path's best. A lower rank often needs less shrinkage."""
        if not best.fit.rank:
            return
        tried: set[tuple[int, int]] = set()
        top, highest = self.fitter.max_penalty, best.fit.rank

        def improve(change: Callable[[int, float], tuple[int, float]]) -> bool:
            nonlocal best
            before = best
            while True:
                rank, penalty = change(best.fit.rank, best.penalty)
                key = rank, round(math.log(penalty / top, _RATIO))
                is_valid = 0 < rank <= highest and _LEAST_PENALTY * top < penalty < top
                if key in tried or not is_valid:
                    return best is not before
                tried.add(key)
                new = self.attempt(rank, penalty, best.fit)
                if new.loss >= best.loss:
                    return best is not before
                best = new

        while may_cut and improve(lambda r, p: (min(round(_RATIO * r), r - 1), p)):
            if not improve(lambda r, p: (r, _RATIO * p)):
                improve(lambda r, p: (r, p / _RATIO))
            improve(lambda r, p: (max(round(r / _RATIO**0.5), r + 1), p))

    def choice(self, rank: int | None = None) -> Candidate:
        """The lowest rank that predicts within a standard error of the best."""
        kept = self._kept
        if rank is not None:
            highest = max(x.fit.rank for x in kept)
            kept = [x for x in kept if x.fit.rank == min(rank, highest)]
        best = min(kept, key=lambda x: x.loss)
        close = [x for x in kept if x is best or x.excess(best) <= 1]
        return min(close, key=lambda x: (x.fit.rank, x.loss))

    def _losses(self, fit: Fit) -> Array:
        return self._weights * (fit.predict(*self._cells) - self._held_out.values) ** 2

    def _add(
        self, fitter: Fitter, fit: Fit, max_rank: int, penalty: float
    ) -> Candidate:
        new = Candidate(fit, fitter.sides, max_rank, penalty, self._losses(fit))
        self.path.append(PathStep(penalty, fit.rank, math.sqrt(new.loss)))
        self._report(self.path[-1])
        # Fits are large. One that a fit of its own rank beats is never chosen.
        rivals = [x for x in self._kept if x.fit.rank == fit.rank]
        if not any(x.loss <= new.loss for x in rivals):
            self._kept = [x for x in self._kept if x.fit.rank != fit.rank] + [new]
        return new
