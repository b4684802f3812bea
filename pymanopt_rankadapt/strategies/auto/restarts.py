"""Steps 2 and 7 of the default method: trials of other ranks and other starts.

A surplus rank can fit sampled data exactly, and a local minimum can pass for the need
of one. No derivative shows either.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from ...linalg import thin
from ...manifolds.points import widened
from ...solver import rank_changes
from ...solver.accuracy import COMPARED, SLACK
from ...solver.lower_points import PERTURBATION, descend_from_perturbation
from ...solver.moves import Moves
from ...solver.run import ROUGH_TOLERANCE, Run
from .fixed_rank_solve import solve_at_rank

# The tries of one rank at the end. They may take this many times the work of the run
# so far, or this many evaluations.
_TRIES, _WORK_RATIO, _LEAST_WORK = 3, 4, 5000
# Misfits within this share of each other are one minimum, once solved.
_SAME = 1e-6
# A ratio of neighbouring components that marks a rank as likely. The current rank
# counts as one.
_GAP = 0.5
# Curvatures within this ratio are those of a cost that sees all directions alike.
_ISOMETRY = 1.3


class Restarts:
    """Chooses the trials of a run, and keeps those that do better."""

    def __init__(self, run: Run) -> None:
        self._run, self._rank = run, 0
        self._tries: Counter[int] = Counter()
        """The trials of each rank since the run came to ``_rank``."""
        self._outgrown: set[int] = set()
        """Ranks that won at the end. If the run leaves one, it was too low."""
        self._start, self._work = run.monitor.work, 0.0
        self._tried_at: dict[int, float] = {}
        self._has_swollen = False
        """Whether a lower rank met the cost only by far larger entries, unseen."""
        self._norm, self._fitted = 0.0, 0
        """The last rank seen to fit single-precision data to their rounding."""

    def on_the_way(self) -> Moves[bool]:
        """Step 2. Return whether a trial won."""
        run, iterate = self._run, self._run.current
        if run.penalty or not (
            run.effort.is_checked and run.state.is_second_order_phase and iterate.rank
        ):
            return False
        if self._fits_the_data():
            # A surplus rank fits the rounding so slowly that the end may never come.
            is_new, self._fitted = iterate.rank != self._fitted, iterate.rank
            return is_new and iterate.rank > 1 and (yield from self._lower_ranks())
        if iterate.gradient_norm <= run.threshold or run.accuracy.has_vanished(
            run.current
        ):
            return False
        last, self._norm = self._norm, iterate.gradient_norm
        if iterate.rank == self._rank and SLACK * iterate.gradient_norm < last:
            return False  # it is not slow just now
        if iterate.rank != self._rank:
            self._rank = iterate.rank
            self._tries.clear()
            if run.variety.least_squares.misfit(iterate) is None:
                return False  # second-order steps come first, since trials are dear
        while 2 * self._work < run.monitor.work - self._start and (rank := self._due()):
            target = iterate.cost - (
                self._margin(_SAME) if rank == iterate.rank else 0.0
            )
            if (yield from self._try(rank, target)) <= target:
                return True
        return False

    def _due(self) -> int:
        """The rank to try on the way, or zero."""
        run, iterate = self._run, self._run.current
        if (
            run.variety.least_squares.misfit(iterate) is not None
        ):  # whose trials are cheap, and often win
            return self._next_rank(iterate.rank)
        if run.variety.shrinks_excess_rank(iterate):
            rank = self._widest_gap(_GAP**2)
        else:
            rank = iterate.rank > 1 and self._next_rank(iterate.rank - 1)
        work = run.monitor.work - self._start
        if work < _WORK_RATIO * self._tried_at.get(rank, 0):
            return 0
        self._tried_at[rank] = work
        return rank

    def at_the_end(self) -> Moves[bool]:
        """Step 7. Return whether a trial won, so that the run must go on."""
        run, iterate = self._run, self._run.current
        if run.penalty or not (iterate.rank and run.effort.is_checked):
            return False
        if run.variety.shrinks_excess_rank(iterate):
            rank = self._widest_gap(
                _GAP**2 if run.state.is_second_order_phase else PERTURBATION
            )
            if not rank or rank in self._outgrown:
                return False
            self._outgrown.add(rank)
            run.begin_second_order_phase()
            target = iterate.cost + run.accuracy.negligible(run.current)
            return (yield from solve_at_rank(run, rank, target, False)) <= target
        if not (
            run.spare
            or run.accuracy.has_vanished(run.current)
            or self._fits_the_data()
            or run.spectrum(1, ROUGH_TOLERANCE, is_rough=True).top
            <= SLACK * run.threshold
        ):
            return (yield from self._other_starts())
        if iterate.rank == 1 or (
            not run.state.is_second_order_phase and self._is_isometric()
        ):
            return False
        is_level = rank_changes.truncated(
            run, iterate.rank - 1
        ).cost <= iterate.cost + run.accuracy.rounding(run.current)
        if is_level and not run.accuracy.has_vanished(run.current):
            return False  # the cost cannot tell, as the energy of an equation cannot
        return (yield from self._lower_ranks())

    def _other_starts(self) -> Moves[bool]:
        """At the bound k, solve afresh until the least cost has been met twice."""
        run, iterate = self._run, self._run.current
        if (
            not run.state.is_second_order_phase
            or run.variety.least_squares.misfit(iterate) is None
        ):
            return False
        # A trial is cut short, and so may end a little above a minimum that it shares.
        target, same = (
            iterate.cost - self._margin(_SAME),
            iterate.cost + self._margin(SLACK * _SAME),
        )
        for _ in range(_TRIES):
            if (
                cost := (yield from solve_at_rank(run, iterate.rank, target, True))
            ) <= same:
                return cost <= target
        return False

    def _lower_ranks(self) -> Moves[bool]:
        """Try one lower rank, or all of them if the minimum is not unique."""
        run, iterate, s = self._run, self._run.current, self._run.current.point.s
        run.begin_second_order_phase()  # so that the trials take second-order steps
        rounding = thin.SINGLE_EPS**2 * run.accuracy.least_gradient_scale * thin.norm(s)
        target = iterate.cost + max(
            run.accuracy.negligible(run.current),
            rounding,
            run.variety.least_squares.data_rounding(),
        )
        self._tries.clear()
        self._tries.update(dict.fromkeys(self._outgrown, _TRIES))
        other = yield from descend_from_perturbation(run)
        is_tied = other is not None and other.cost <= target and not run.accuracy.floor
        run.state.is_undetermined = is_tied or self._has_swollen
        limit = run.monitor.work + max(_WORK_RATIO * run.monitor.work, _LEAST_WORK)
        rank = self._next_rank(iterate.rank - 1)
        if other is None and s[rank] > PERTURBATION * s[rank - 1]:
            rank = iterate.rank - 1
        while self._tries[rank] < _TRIES and run.monitor.work < limit:
            if (yield from self._try(rank, target)) <= target:
                self._outgrown.add(rank)
                self._has_swollen = (
                    is_tied and COMPARED * run.current.size > iterate.size
                )
                run.state.is_undetermined = self._has_swollen
                return True
            if other is None:
                break
            rank = self._next_rank(iterate.rank - 1)
        return False

    def _is_isometric(self) -> bool:
        """Whether the cost curves alike along each component and a random direction.

        So it does where the data determine a matrix of this rank. A component that only
        interpolates them is drawn to the cells that are seen, or away from them.
        """
        run, iterate = self._run, self._run.current
        if run.min_rank:  # the constraint set bends every direction
            return False
        u, s, vt = point = iterate.point
        if iterate.rank < min(run.variety.shape):
            new = run.variety.random_point(1)
            left = thin.orthonormalize(new.u, u, run.rng, True)
            right = thin.orthonormalize(new.vt.conj().T, vt.conj().T, run.rng, True)
            point = widened(point, left, np.zeros(1), right)
        rises = run.evaluate(
            point._replace(s=point.s + PERTURBATION * s[0])
        ).slopes.copy()
        rises[: iterate.rank] -= iterate.slopes
        return bool(rises.max() < _ISOMETRY * rises.min())

    def _fits_the_data(self) -> bool:
        """Whether only the rounding of single-precision data is left."""
        run = self._run
        misfit = (
            run.variety.least_squares.misfit(run.current)
            if run.state.is_second_order_phase
            else None
        )
        if misfit is None or misfit > run.variety.least_squares.data_rounding():
            return False
        return run.spectrum(1, ROUGH_TOLERANCE, is_rough=True).rounding == math.inf

    def _margin(self, share: float) -> float:
        run = self._run
        return share * (
            run.variety.least_squares.misfit(run.current) or 0.0
        ) + run.accuracy.rounding(run.current)

    def _widest_gap(self, ratio: float) -> int:
        """The rank at the widest gap, if that is wider than the ratio, or else zero."""
        s = self._run.current.singular_values
        ratios = s[1:] / s[:-1]
        return int(np.argmin(ratios)) + 1 if ratios.min(initial=1) < ratio else 0

    def _next_rank(self, highest: int) -> int:
        """Of the ranks that have been tried least, the one at the widest gap."""
        s = self._run.current.singular_values
        ratios = np.append(s[1:] / s[:-1], _GAP)
        return min(range(1, highest + 1), key=lambda r: (self._tries[r], ratios[r - 1]))

    def _try(self, rank: int, target: float) -> Moves[float]:
        """Start from a truncation and from a random point in turn."""
        run = self._run
        is_random = self._tries[rank] % 2 and not run.variety.shrinks_excess_rank(
            run.current
        )
        self._tries[rank] += 1
        begun = run.monitor.work
        cost = yield from solve_at_rank(run, rank, target, bool(is_random))
        self._work += max(run.monitor.work - begun, 1)
        return cost
