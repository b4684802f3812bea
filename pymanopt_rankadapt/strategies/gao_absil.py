"""The method of Gao and Absil (2022).

It minimizes f(X) over the m × n matrices of rank at most k, and was made for matrix
completion. At X, of rank r with singular values sᵢ, let g be the fixed-rank gradient,
and Nⱼ the best rank-j approximation of the gradient's normal part. Each pass descends
at rank r by Barzilai–Borwein steps, and then may change the rank.

- If the largest relative gap (sᵢ − sᵢ₊₁) / sᵢ is over Δ, X is truncated there.
- Otherwise, if ‖Nₖ₋ᵣ‖ > ε ‖g‖, a line search along −Nₗ raises the rank by l.

The numbers of equations and algorithms are the paper's.
"""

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
from .steps import objective_of
from .strategy import RunView, Strategy, state_of

# Steps in a row that must meet ε_f. A nonmonotone search makes single flat ones. Tuned.
_FLAT_STEPS = 3
# The relative residual of the singular triplets that make the start. Tuned.
_START_TOLERANCE = 1e-4
# The relative residual of the singular triplets behind a rank increase. Tuned.
_INCREASE_TOLERANCE = 0.01


def rank_at_largest_gap(s: np.ndarray, threshold: float) -> int:
    """Rule (16): return the rank at the largest relative gap in the singular values.

    If no gap is over Δ = ``threshold``, the rank stays ``len(s)``.
    """
    gaps = 1 - s[1:] / s[:-1]
    if gaps.max(initial=0) > threshold:
        return int(np.argmax(gaps)) + 1
    return len(s)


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
        """Go to the paper's start if none is given, and cut at the largest gap."""
        is_gradient_large = run.accuracy.gradient_scale > run.threshold
        if not has_start and run.origin is not None and is_gradient_large:
            yield from self._spectral_start(run, run.origin)
        yield from self._reduce(run)

    def _spectral_start(self, run: Run, origin: Iterate) -> Moves[None]:
        """Rule (17): go from zero along the best rank-k approximation of −∇f(0)."""
        spectrum = run.spectrum(run.max_rank, _START_TOLERANCE, origin)
        descent = spectrum.descent(run.max_rank)
        if not len(descent.s):
            return
        # (17) takes a unit step, which has no meaning for weights or another cost.
        if run.min_rank or objective_of(run).has_unit_weights:
            start: Iterate | None = run.evaluate(descent)
        else:
            start = rank_changes.increased(run, origin, descent)
        if start is not None and start.cost < math.inf:
            yield Jump(start)

    def _reduce(self, run: Run) -> Moves[bool]:
        """Cut X by rule (16), if a cut is still allowed. Return whether it was cut."""
        rank = rank_at_largest_gap(run.current.point.s, self.gap_threshold)
        steps = pairwise(run.monitor.history)
        reductions = sum(1 for old, new in steps if new.rank < old.rank)
        if rank == run.current.rank or reductions >= self.max_reductions:
            return False
        cut = rank_changes.truncated(run, rank)
        if cut.cost == math.inf:
            return False
        yield Jump(cut)
        return True

    def moves(self, run: RunView) -> Moves[Status]:
        """Yield the moves of this method."""
        return self._search(state_of(run))

    def _search(self, run: Run) -> Moves[Status]:
        """Algorithm 1: alternate between fixed-rank solves and changes of rank."""
        while True:
            rules = _Rules(self, run)
            yield Solve(rules.end_the_solve, max_steps=self.inner_iterations)
            old_threshold = run.threshold
            is_stationary = run.is_stationary()
            if is_stationary:
                if not rules.ask_for_more:
                    return Status.STOPPING_RULE
            else:
                if run.threshold < old_threshold / 2:
                    continue  # the scales here are finer than those that the solve knew
                was_cut = yield from self._reduce(run)
                if was_cut:
                    continue

            # Near the end, a dip of the nonmonotone gradient would pass for a stall.
            if rules.fired or not is_stationary:
                raised = self._increase(run)
                if raised is not None:
                    yield Jump(raised)
                    continue
            if rules.fired and rules.follow_the_paper:
                return Status.STOPPING_RULE
            if rules.fired or run.state.stalled:
                return Status.STALLED

    def _increase(self, run: Run) -> Iterate | None:
        """Rule (12): return an iterate of higher rank if ‖Nₖ₋ᵣ‖ > ε ‖g‖, else None."""
        iterate = run.current
        spare = run.spare
        if not spare:
            return None
        spectrum = run.spectrum(spare, _INCREASE_TOLERANCE)
        if spectrum.norm(spare) <= self.increase_threshold * iterate.gradient_norm:
            return None
        descent = spectrum.descent(min(self.increase_by, spare))
        return rank_changes.increased(run, iterate, descent)


class _Rules:
    """The stopping rules of one inner solve, and what they have seen of it.

    The paper's three rules apply to a cost that fits data without a penalty, unless the
    user gave a tolerance. Otherwise the rule is a bound on ‖g‖ by the run's threshold.
    """

    def __init__(self, settings: GaoAbsil, run: Run) -> None:
        self._settings = settings
        self._run = run
        self._data_norm: float | None = None
        """The residual at X = 0, if the cost fits data and has no penalty."""
        if run.origin and not run.penalty:
            self._data_norm = run.origin.residual
        self.follow_the_paper = bool(self._data_norm) and run.accuracy.goal.is_default
        """Whether the paper's rules apply, in place of the run's threshold."""
        self.fired = False
        """Whether the last iterate met a rule that applies."""
        self._fits_the_data = False
        """Whether the last iterate met the rule on the residual, ε_Ω."""
        self._residuals: list[float] = []

    def end_the_solve(self, iterate: Iterate) -> bool:
        """Take note of an iterate, and return whether it meets a rule that applies."""
        settings = self._settings
        run = self._run
        self.fired = False
        if not self.follow_the_paper:
            # Low enough that the increase test settles stationarity either way.
            margin = 2 * (1 + settings.increase_threshold) if run.spare else 1
            self.fired = iterate.gradient_norm <= run.threshold / margin
        elif self._data_norm and iterate.residual is not None:
            self._residuals.append(iterate.residual)
            max_residual = settings.residual_tolerance * self._data_norm
            self._fits_the_data = iterate.residual <= max_residual
            is_small = self._is_gradient_small(iterate)
            self.fired = self._fits_the_data or is_small or self._is_residual_flat()
        return self.fired

    @property
    def ask_for_more(self) -> bool:
        """Whether the rules would go on from a point that the run finds stationary."""
        is_over = self._fits_the_data or (self.fired and not self._run.spare)
        return self.follow_the_paper and not is_over

    def _is_gradient_small(self, iterate: Iterate) -> bool:
        """Whether ‖g‖ ≤ ε_g ‖X‖, at rank k and for unit weights, or else g = 0."""
        run = self._run
        # Below rank k the gradient also vanishes at ranks that are too low.
        has_rule = objective_of(run).has_unit_weights and not run.spare
        matrix_norm = thin.norm(iterate.point.s) if has_rule else 0.0
        return iterate.gradient_norm <= self._settings.gradient_tolerance * matrix_norm

    def _is_residual_flat(self) -> bool:
        """Whether each of the last few steps changed the residual by under ε_f."""
        if len(self._residuals) <= _FLAT_STEPS:
            return False
        tolerance = self._settings.change_tolerance
        steps = pairwise(self._residuals[-1 - _FLAT_STEPS :])
        return all(abs(new - old) < tolerance * old for old, new in steps)
