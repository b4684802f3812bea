"""Steps 2 and 7 of the default method: restarts at other ranks and from other points.

An excess rank can fit sampled data exactly, and a local minimum can pass for the need
of one. No derivative shows either. So the method solves again at a rank j ≤ r, from a
truncation of X or from a random point (``fixed_rank_solve.py``). A restart succeeds if
it reaches a target: about the present cost at a lower rank, or a clearly lower cost at
the same rank. Ranks are taken in the order of the ratios sⱼ₊₁ / sⱼ of X's singular
values, so that the widest gap comes first. A cost with a penalty gets no restarts.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from ...linalg import thin
from ...manifolds.points import widened
from ...objective.normal import Spectrum
from ...solver import rank_changes
from ...solver.lower_points import descend_from_perturbation
from ...solver.moves import Moves
from ...solver.run import ROUGH_TOLERANCE, Run
from .fixed_rank_solve import solve_at_rank

# Restarts on the way may take this share of the search's work. Tuned.
_WORK_SHARE = 0.5
# They wait while ‖g‖ falls by this factor from one descent to the next. Tuned.
_FAST_PROGRESS = 100
# Unless the cost is a sum of squares, a rank is tried again on the way only when the
# search's work has grown by this factor. Tuned.
_WORK_GROWTH = 4

# The most restarts at each lower rank, at the end. Tuned.
_MAX_ATTEMPTS = 3
# Together they may take this many times the work of the run so far. Tuned.
_FINAL_WORK_FACTOR = 4
# They may take this many evaluations in any case. Tuned.
_MIN_FINAL_WORK = 5000
# The most random starts at the rank bound, at the end. Tuned.
_MAX_RANDOM_STARTS = 3
# The rank bound is active if σ₁ is over this many times the threshold. Tuned.
_ACTIVE_BOUND = 100

# Misfits within this share of each other are one minimum, once solved. Tuned.
_SAME_MINIMUM = 1e-6
# A restart is cut short, and so may end this much above a minimum that it has. Tuned.
_SAME_MINIMUM_UNFINISHED = 100 * _SAME_MINIMUM
# A restart has inflated X if the old X has under this share of its size. Tuned.
_INFLATION = 0.1

# In the order of the ranks, the current one counts as having this sⱼ₊₁ / sⱼ. Tuned.
_CURRENT_RANK_RATIO = 0.5
# Where excess rank shrinks, only a rank with sⱼ₊₁ / sⱼ below this is tried. Tuned.
_CLEAR_GAP = 0.25
# Below this sⱼ₊₁ / sⱼ, a rank is worth a restart for its gap alone. Tuned.
_WIDE_GAP = 1e-3

# Curvatures within this ratio are those of a cost that sees all directions alike.
# Tuned.
_ISOMETRY = 1.3
# The step of the finite difference that measures them, relative to s₁. Tuned.
_CURVATURE_STEP = 1e-3


class Restarts:
    """Chooses the restarts of one run, and keeps those that succeed."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._rank = 0
        """The rank of X when restarts on the way were last considered."""
        self._gradient_norm = 0.0
        """The ‖g‖ at that time."""
        self._attempts: Counter[int] = Counter()
        """The restarts at each rank, counted anew at each rank of X and at the end."""
        self._final_ranks_tried: set[int] = set()
        """Ranks not to try again at the end. If the run left one, it was too low."""
        self._initial_work = run.monitor.work
        self._restart_work = 0.0
        """The work that ``_restart`` has taken."""
        self._work_at_attempt: dict[int, float] = {}
        """The search's work when each rank was last tried on the way."""
        self._has_inflated = False
        """Whether a lower rank met the cost only by far larger unobserved entries."""
        self._fitting_rank = 0
        """The last rank that fitted single-precision data to their rounding."""

    def on_the_way(self) -> Moves[bool]:
        """Step 2: restart in the second-order phase. Return whether one succeeded."""
        run = self._run
        iterate = run.current
        is_allowed = run.effort.is_checked and run.state.is_second_order_phase
        if run.penalty or not is_allowed or not iterate.rank:
            return False
        if self._fits_to_rounding():
            # An excess rank fits the rounding so slowly that the end may never come.
            is_new_rank = iterate.rank != self._fitting_rank
            self._fitting_rank = iterate.rank
            if is_new_rank and iterate.rank > 1:
                return (yield from self._try_lower_ranks())
            return False
        if iterate.gradient_norm <= run.threshold or run.accuracy.has_vanished(iterate):
            return False

        last_gradient_norm = self._gradient_norm
        self._gradient_norm = iterate.gradient_norm
        if iterate.rank != self._rank:
            self._rank = iterate.rank
            self._attempts.clear()
            if not self._is_least_squares():
                return False  # restarts are expensive, so second-order steps come first
        elif _FAST_PROGRESS * iterate.gradient_norm < last_gradient_norm:
            return False

        while self._restart_work < _WORK_SHARE * self._search_work:
            rank = self._rank_due()
            if not rank:
                break
            target = iterate.cost
            if rank == iterate.rank:
                target = iterate.cost - self._cost_margin(_SAME_MINIMUM)
            cost = yield from self._restart(rank, target)
            if cost <= target:
                return True
        return False

    def at_the_end(self) -> Moves[bool]:
        """Step 7: restart from a stationary point. Return whether one succeeded."""
        run = self._run
        iterate = run.current
        if run.penalty or not (iterate.rank and run.effort.is_checked):
            return False
        if run.variety.shrinks_excess_rank(iterate):
            return (yield from self._try_widest_gap())
        if self._is_rank_bound_active():
            return (yield from self._try_random_starts())
        if iterate.rank == 1:
            return False
        if not run.state.is_second_order_phase and self._is_isometric():
            return False

        truncated_cost = rank_changes.truncated(run, iterate.rank - 1).cost
        is_level = truncated_cost <= iterate.cost + run.accuracy.rounding(iterate)
        if is_level and not run.accuracy.has_vanished(iterate):
            # Rounding hides the last component, as in the energy of a linear equation.
            return False
        return (yield from self._try_lower_ranks())

    @property
    def _search_work(self) -> float:
        """The work since this search began, its restarts included."""
        return self._run.monitor.work - self._initial_work

    def _rank_due(self) -> int:
        """Return the rank at which to restart next on the way, or zero if none."""
        iterate = self._run.current
        if self._is_least_squares():
            # Its restarts are cheap, and often succeed.
            return self._next_rank(highest=iterate.rank)
        if self._run.variety.shrinks_excess_rank(iterate):
            rank = self._rank_at_widest_gap(_CLEAR_GAP)
        elif iterate.rank > 1:
            rank = self._next_rank(highest=iterate.rank - 1)
        else:
            rank = 0
        if self._search_work < _WORK_GROWTH * self._work_at_attempt.get(rank, 0):
            return 0
        self._work_at_attempt[rank] = self._search_work
        return rank

    def _try_widest_gap(self) -> Moves[bool]:
        """Restart once from X cut at a wide gap. Return whether that met its cost."""
        run = self._run
        max_ratio = _CLEAR_GAP if run.state.is_second_order_phase else _WIDE_GAP
        rank = self._rank_at_widest_gap(max_ratio)
        if not rank or rank in self._final_ranks_tried:
            return False
        self._final_ranks_tried.add(rank)
        run.begin_second_order_phase()
        target = run.current.cost + run.accuracy.negligible(run.current)
        cost = yield from solve_at_rank(run, rank, target, is_random=False)
        return cost <= target

    def _try_random_starts(self) -> Moves[bool]:
        """Solve afresh at the rank bound, until one start does as well as X.

        Return whether that start did better. Only a sum of squares in the second-order
        phase gets these restarts.
        """
        run = self._run
        iterate = run.current
        if not (run.state.is_second_order_phase and self._is_least_squares()):
            return False
        target = iterate.cost - self._cost_margin(_SAME_MINIMUM)
        highest_tie = iterate.cost + self._cost_margin(_SAME_MINIMUM_UNFINISHED)
        for _ in range(_MAX_RANDOM_STARTS):
            cost = yield from solve_at_rank(run, iterate.rank, target, is_random=True)
            if cost <= highest_tie:
                return cost <= target
        return False

    def _try_lower_ranks(self) -> Moves[bool]:
        """Restart at lower ranks, and return whether one of them met the cost of X.

        One rank is tried if descent from a perturbation of X leads back to X. Otherwise
        the minimum may not be unique, and all lower ranks are tried.
        """
        run = self._run
        iterate = run.current
        s = iterate.point.s
        run.begin_second_order_phase()  # so that the restarts take second-order steps
        target = self._highest_equal_cost()
        self._attempts.clear()
        self._attempts.update(dict.fromkeys(self._final_ranks_tried, _MAX_ATTEMPTS))

        neighbour = yield from descend_from_perturbation(run)
        is_isolated = neighbour is None
        is_tied = (
            neighbour is not None
            and neighbour.cost <= target
            and not run.accuracy.floor
        )
        run.state.is_undetermined = is_tied or self._has_inflated

        allowance = max(_FINAL_WORK_FACTOR * run.monitor.work, _MIN_FINAL_WORK)
        max_work = run.monitor.work + allowance
        rank = self._next_rank(highest=iterate.rank - 1)
        if is_isolated and s[rank] > _WIDE_GAP * s[rank - 1]:
            rank = iterate.rank - 1
        while self._attempts[rank] < _MAX_ATTEMPTS and run.monitor.work < max_work:
            cost = yield from self._restart(rank, target)
            if cost <= target:
                self._final_ranks_tried.add(rank)
                is_far_larger = _INFLATION * run.current.size > iterate.size
                self._has_inflated = is_tied and is_far_larger
                run.state.is_undetermined = self._has_inflated
                return True
            if is_isolated:
                break
            rank = self._next_rank(highest=iterate.rank - 1)
        return False

    def _restart(self, rank: int, target: float) -> Moves[float]:
        """Restart at this rank, and return the cost reached.

        Every second attempt has a random start, unless descent shrinks excess rank.
        """
        run = self._run
        is_random = False
        if self._attempts[rank] % 2 == 1:
            is_random = not run.variety.shrinks_excess_rank(run.current)
        self._attempts[rank] += 1
        work_before = run.monitor.work
        cost = yield from solve_at_rank(run, rank, target, is_random=is_random)
        self._restart_work += max(run.monitor.work - work_before, 1)
        return cost

    def _rank_at_widest_gap(self, max_ratio: float) -> int:
        """Return the j of least sⱼ₊₁ / sⱼ if that is below ``max_ratio``, else zero."""
        s = self._run.current.singular_values
        ratios = s[1:] / s[:-1]
        if ratios.min(initial=1) < max_ratio:
            return int(np.argmin(ratios)) + 1
        return 0

    def _next_rank(self, highest: int) -> int:
        """Of the least tried ranks up to ``highest``, return that of the widest gap."""
        s = self._run.current.singular_values
        ratios = np.append(s[1:] / s[:-1], _CURRENT_RANK_RATIO)
        ranks = range(1, highest + 1)
        return min(ranks, key=lambda rank: (self._attempts[rank], ratios[rank - 1]))

    def _is_least_squares(self) -> bool:
        """Whether the cost is known to be a sum of squares."""
        run = self._run
        return run.variety.least_squares.misfit(run.current) is not None

    def _is_rank_bound_active(self) -> bool:
        """Whether X has rank k, and a new component would clearly lower the cost."""
        run = self._run
        if run.spare or run.accuracy.has_vanished(run.current):
            return False
        if self._fits_to_rounding():
            return False
        is_negligible = (
            self._rough_spectrum().largest_excess <= _ACTIVE_BOUND * run.threshold
        )
        return not is_negligible

    def _is_isometric(self) -> bool:
        """Whether the cost curves alike along each component and a random direction.

        So it does where the data determine a matrix of this rank. A component that only
        interpolates them is drawn to the cells that are seen, or away from them.
        """
        run = self._run
        iterate = run.current
        if run.min_rank:  # the constraint set bends every direction
            return False
        point = iterate.point
        u, s, vt = point
        if iterate.rank < min(run.variety.shape):
            direction = run.variety.random_point(1)
            left = thin.orthonormalize(direction.u, u, run.rng, single_pass=True)
            right = thin.orthonormalize(
                direction.vt.conj().T, vt.conj().T, run.rng, single_pass=True
            )
            point = widened(point, left, np.zeros(1), right)
        shifted = run.evaluate(point._replace(s=point.s + _CURVATURE_STEP * s[0]))
        slope_changes = shifted.slopes.copy()
        slope_changes[: iterate.rank] -= iterate.slopes
        return bool(slope_changes.max() < _ISOMETRY * slope_changes.min())

    def _fits_to_rounding(self) -> bool:
        """Whether the misfit is only the rounding of single-precision data.

        This is examined in the second-order phase alone.
        """
        run = self._run
        if not run.state.is_second_order_phase:
            return False
        misfit = run.variety.least_squares.misfit(run.current)
        if misfit is None or misfit > run.variety.least_squares.data_rounding():
            return False
        return self._rough_spectrum().rounding == math.inf

    def _rough_spectrum(self) -> Spectrum:
        """Return a rough estimate of the leading triplet of the normal part."""
        return self._run.spectrum(1, ROUGH_TOLERANCE, is_rough=True)

    def _cost_margin(self, misfit_share: float) -> float:
        """Return this share of the misfit, if any, plus the rounding of the cost."""
        run = self._run
        misfit = run.variety.least_squares.misfit(run.current) or 0.0
        return misfit_share * misfit + run.accuracy.rounding(run.current)

    def _highest_equal_cost(self) -> float:
        """Return the highest cost that counts as equal to the current one.

        It allows for the run's tolerance, and for data in single precision.
        """
        run = self._run
        iterate = run.current
        gradient_scale = run.accuracy.least_gradient_scale
        matrix_norm = thin.norm(iterate.point.s)
        return iterate.cost + max(
            run.accuracy.negligible(iterate),
            thin.SINGLE_EPS**2 * gradient_scale * matrix_norm,
            run.variety.least_squares.data_rounding(),
        )
