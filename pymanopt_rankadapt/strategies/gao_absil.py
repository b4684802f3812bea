"""The method of Gao and Absil (2022)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .. import _checks
from ..linalg import thin
from ..objective.iterate import Iterate
from ..solver import rank_changes
from ..solver.inner.barzilai_borwein import BarzilaiBorwein
from ..solver.moves import Jump, Moves, Solve
from ..solver.run import Run
from ..solver.status import Status
from .steps import objective
from .strategy import RunView, Strategy, state_of

# Steps in a row that must meet ε_f. A nonmonotone search makes single flat ones.
_FLAT_STEPS = 3


def rank_at_largest_gap(s: np.ndarray, threshold: float) -> int:
    """Rule (16): the rank at the largest relative gap, if that is over Δ."""
    gaps = 1 - s[1:] / s[:-1]
    return int(np.argmax(gaps)) + 1 if gaps.max(initial=0) > threshold else len(s)


@dataclass(frozen=True, kw_only=True)
class GaoAbsil(Strategy):
    """The Riemannian rank-adaptive method of Gao and Absil, their Algorithms 1 to 4.

    Without a start it begins at rank k, from the best approximation of −∇f(0). After
    each inner solve it cuts at the largest gap of the singular values, or else steps
    along the top of the normal part N. The three ``*_tolerance`` rules are the
    paper's for completion; other costs stop on the run's own tolerance.

    Attributes:
        increase_threshold: ε. The rank grows if the best rank-(k − r) part of N is
            more than ε times the fixed-rank gradient.
        increase_by: l, the rank added at a time.
        gap_threshold: Δ, the relative gap above which the rank is cut.
        inner_iterations: j_max, the most steps of one inner solve.
        max_reductions: How often the rank may be cut. Their published runs cut once;
            more would cut a decaying spectrum again after each increase.
        gradient_tolerance: ε_g, on the fixed-rank gradient over ‖X‖, at rank k.
        residual_tolerance: ε_Ω, on the residual over the norm of the data.
        change_tolerance: ε_f, on the relative change of the residual in each of three
            steps in a row.

    Raises:
        ValueError: If a parameter is out of range.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> strategy = GaoAbsil(gap_threshold=0.5)
        >>> RankAdaptive(strategy=strategy, verbosity=0).run(problem).rank
        2
    """

    _general_only = "gao-absil"

    increase_threshold: float = 10.0
    increase_by: int = 1
    gap_threshold: float = 0.1
    inner_iterations: int = 100
    max_reductions: int = 1
    gradient_tolerance: float = 1e-12
    residual_tolerance: float = 1e-12
    change_tolerance: float = 1e-4

    def __post_init__(self) -> None:
        _checks.number("increase_threshold", self.increase_threshold, 0, strict=True)
        _checks.integer("increase_by", self.increase_by, 1)
        _checks.fraction("gap_threshold", self.gap_threshold)
        _checks.integer("inner_iterations", self.inner_iterations, 1)
        _checks.integer("max_reductions", self.max_reductions, 0)
        for name in ("gradient_tolerance", "residual_tolerance", "change_tolerance"):
            _checks.number(name, getattr(self, name), 0)

    def _inner(self) -> BarzilaiBorwein:
        return BarzilaiBorwein(max_iterations=math.inf, max_cost_evaluations=math.inf)

    def _opening(self, run: Run, has_start: bool) -> Moves[None]:
        if (
            not has_start
            and run.origin is not None
            and run.accuracy.gradient_scale > run.threshold
        ):
            yield from self._spectral_start(run, run.origin)
        yield from self._reduce(run)

    def _spectral_start(self, run: Run, origin: Iterate) -> Moves[None]:
        descent = run.spectrum(run.max_rank, 1e-4, origin).descent(run.max_rank)
        if not len(descent.s):
            return
        # (17) takes a unit step, which has no meaning for weights or another cost.
        if run.min_rank or objective(run).has_unit_weights:
            start: Iterate | None = run.evaluate(descent)
        else:
            start = rank_changes.increased(run, origin, descent)
        if start is not None and start.cost < math.inf:
            yield Jump(start)

    def _reduce(self, run: Run) -> Moves[bool]:
        rank = rank_at_largest_gap(run.current.point.s, self.gap_threshold)
        history = run.monitor.history
        cuts = sum(new.rank < old.rank for old, new in pairwise(history))
        if rank == run.current.rank or cuts >= self.max_reductions:
            return False
        if (cut := rank_changes.truncated(run, rank)).cost == math.inf:
            return False
        yield Jump(cut)
        return True

    def moves(self, run: RunView) -> Moves[Status]:
        """Yield the moves of this method."""
        return self._search(state_of(run))

    def _search(self, run: Run) -> Moves[Status]:
        while True:
            rules = _Rules(self, run)
            yield Solve(rules.end_the_solve, self.inner_iterations)
            threshold, is_stationary = run.threshold, run.is_stationary()
            if not is_stationary and run.threshold < threshold / 2:
                continue  # the scales here are finer than those that the solve knew
            if is_stationary and not rules.ask_for_more:
                return Status.STOPPING_RULE
            if not is_stationary and (yield from self._reduce(run)):
                continue
            # Near the end, a dip of the nonmonotone gradient would pass for a stall.
            if (rules.fired or not is_stationary) and (raised := self._increase(run)):
                yield Jump(raised)
            elif rules.fired or run.state.stalled:
                return (
                    Status.STOPPING_RULE
                    if rules.paper_only and rules.fired
                    else Status.STALLED
                )

    def _increase(self, run: Run) -> Iterate | None:
        iterate, spare = run.current, run.spare
        if not spare:
            return None
        top = run.spectrum(spare, 0.01)
        if top.norm(spare) <= self.increase_threshold * iterate.gradient_norm:
            return None
        return rank_changes.increased(
            run, iterate, top.descent(min(self.increase_by, spare))
        )


class _Rules:
    """The stopping rules, as they stand during one inner solve."""

    def __init__(self, settings: GaoAbsil, run: Run) -> None:
        self._settings, self._run = settings, run
        self._data = run.origin.residual if run.origin and not run.penalty else None
        # A tolerance that the user gave replaces the paper's.
        self.paper_only = bool(self._data) and run.accuracy.goal.is_default
        self._residuals: list[float] = []
        self.fired = self._fits = False

    def end_the_solve(self, iterate: Iterate) -> bool:
        settings, run = self._settings, self._run
        # Low enough that the increase test settles stationarity either way.
        margin = 2 * (1 + settings.increase_threshold) if run.spare else 1
        self.fired = (
            not self.paper_only and iterate.gradient_norm <= run.threshold / margin
        )
        if self._data and iterate.residual is not None:
            self._residuals.append(iterate.residual)
            recent = self._residuals[-1 - _FLAT_STEPS :]
            is_flat = len(recent) > _FLAT_STEPS and all(
                abs(new - old) < settings.change_tolerance * old
                for old, new in pairwise(recent)
            )
            self._fits = iterate.residual <= settings.residual_tolerance * self._data
            # Below rank k the gradient also vanishes at ranks that are too low.
            has_rule = objective(run).has_unit_weights and not run.spare
            size = thin.norm(iterate.point.s) if has_rule else 0.0
            is_small = iterate.gradient_norm <= settings.gradient_tolerance * size
            self.fired |= self.paper_only and (self._fits or is_small or is_flat)
        return self.fired

    @property
    def ask_for_more(self) -> bool:
        """Whether they would go on from a point that the run finds stationary."""
        is_over = self._fits or (self.fired and not self._run.spare)
        return self.paper_only and not is_over
