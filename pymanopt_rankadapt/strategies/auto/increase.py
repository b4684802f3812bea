"""Step 5 of the default method: by how much, and along what, the rank grows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...engine.run import ROUGH, Run
from ...engine.steps import normal_step
from ...linalg import thin
from ...linalg.partial_svd import partial_svd
from ...manifolds.points import Point
from ...objective.interface import Evaluation
from ...objective.normal import Equilibrated, Spectrum

# The ratio of neighbouring singular values that counts as a gap.
_GAP = 1.08
# The widest window in which to look for the first gap.
_MAX_WINDOW = 61
# The nuclear-norm term of a cautious increase, over the slope of the new component.
_REGULARIZATION = 0.1
# Far below the top, a direction is only as good as the current factors are.
_RELIABLE = 0.3
# Values within this factor of each other form a cluster.
_CLUSTER = 2
# Under a penalty, directions with this share of the top excess join at once.
_PENALIZED_BLOCK = 0.1
# The first window, and its factor over the last block if that showed no gap.
_WINDOW = 4
# The windows tried at rank zero: one, unless k is so high that two are cheaper.
_ONE_WINDOW, _TWO_WINDOWS = (48,), (21, _MAX_WINDOW)
# A gap shows after a few Lanczos steps, to this accuracy, with these spare vectors.
_LANCZOS_STEPS, _LANCZOS_TOLERANCE, _LANCZOS_EXTRA = 5, 0.05, 3
# A gap is believed once no residual is over this share of the top value.
_SETTLED = 0.2
# A whole window is not worth a tolerance finer than this.
_FINE = 0.003
# The next top is taken to be at least this share of the last direction added.
_LEAST_NEXT = 0.01
# Alternating solves that shape a new component, under a preconditioner.
_SWEEPS = 4


class Increase(NamedTuple):
    """A point of higher rank, with the regularization under which to go on from it."""

    to: Evaluation
    regularization: float
    slope: float
    """How steeply the first new component lowers the cost."""
    next_top: float
    """The top of what is left of the normal part."""


def block_at_gap(values: Array, limit: int) -> int:
    """How many values stand above the widest gap, or zero if there is no gap."""
    ratios = values[:-1] / np.maximum(values[1:], 1e-16 * values[0])
    ratios = np.where(values[:-1] > _RELIABLE * values[0], ratios, 0)[:limit]
    return int(np.argmax(ratios)) + 1 if ratios.max(initial=0) > _GAP else 0


class RankIncrease:
    """Looks at the normal part, and proposes increases."""

    def __init__(self, run: Run) -> None:
        self._run, self._window = run, _WINDOW
        self.step = run.step
        """The step of the last increase tried."""

    @property
    def is_preconditioned(self) -> bool:
        """Whether the user's preconditioner shapes the increases too.

        That suits the energy of an equation, which is negative. A misfit, which is
        not, would get a surplus rank from such eager growth.
        """
        run, at = self._run, self._run.current
        if run.objective.is_builtin or run.penalty or at.rest or at.cost > 0:
            return False
        return run.objective.preconditioner(run.current, 0.0) is not None

    def spectrum(self) -> Spectrum:
        """The top of the normal part: rough, but wide enough to show a gap."""
        run = self._run
        if (
            run.penalty
            and run.current.rank > 0
            and run.current.gradient_norm <= run.threshold
        ):
            return run.accurate_spectrum()
        self._window = min(self._window, run.spare)
        if run.penalty:
            # The excess may be a sliver of the penalty, and as small as the gradient.
            share = run.current.gradient_norm / run.penalty if run.current.rank else 1
            tolerance = min(ROUGH * share**0.5, _LANCZOS_TOLERANCE)
            count = self._window if tolerance > _FINE else 1
            return run.spectrum(
                count, tolerance, extra=4, max_steps=4 if count > 1 else 30
            )
        if run.current.rank and self.is_preconditioned:  # which reshapes the direction
            return run.spectrum(1, 1.0, warm=False, extra=_LANCZOS_EXTRA, max_steps=2)
        if run.current.rank:
            count = self._window if self._window > 2 else 1
            # Warm vectors would outrun the fresh ones, and fake a gap behind them.
            return run.spectrum(
                count,
                ROUGH,
                warm=count == 1,
                extra=_LANCZOS_EXTRA,
                max_steps=_LANCZOS_STEPS,
            )
        return run.rough_spectrum()

    def propose(self, top: Spectrum) -> Increase | None:
        """Search along the leading directions. None if that gains nothing."""
        run, excess = self._run, top.excess
        is_clustered = excess[1:2].sum() > excess[0] / _CLUSTER
        directions: Callable[[int], Point] = top.descent
        if is_clustered and not run.penalty:
            excess, directions = self._equilibrated_spectrum() or (excess, directions)
        size, is_sure = self._block(excess)
        descent = directions(size)
        if is_shaped := self.is_preconditioned and len(descent.s):
            descent, is_sure = self._preconditioned(top, descent), True
        if not len(descent.s):
            return None
        share = 0 if is_sure or run.constraint.codimension else _REGULARIZATION
        weight = share * float(descent.s[-1])
        net = descent._replace(s=descent.s - weight)
        if (raised := normal_step(run, run.current, net, weight)) is None:
            return None
        self.step = run.step
        is_flat = run.penalty or not block_at_gap(excess, self._window)
        self._window = min(_WINDOW * size, _MAX_WINDOW) if is_flat else 2
        ratio = excess[min(size, len(excess) - 1)] / excess[size - 1]
        next_top = max(ratio, _LEAST_NEXT) * descent.s[-1]
        if is_shaped:
            return Increase(raised, weight, top.top, top.top)
        return Increase(raised, weight, descent.s[0], next_top)

    def _equilibrated_spectrum(self) -> tuple[Array, Callable[[int], Point]] | None:
        """Values and directions that tell a plateau of signal from the noise."""
        run, at = self._run, self._run.current
        operator = run.normal_part(at).operator
        magnitudes = run.objective.magnitudes(at)
        if at.rank and magnitudes is None:
            return None
        view = Equilibrated(operator, at.point, magnitudes)
        first = _TWO_WINDOWS if run.spare > _ONE_WINDOW[0] else _ONE_WINDOW
        for window in (self._window,) if at.rank else first:
            self._window = min(window, run.spare)
            top = partial_svd(
                view.operator,
                self._window,
                run.rng,
                extra=_LANCZOS_EXTRA,
                tolerance=_LANCZOS_TOLERANCE,
                max_steps=_LANCZOS_STEPS,
                is_enough=self._shows_gap,
            )
            if self._window == run.spare or block_at_gap(top.values, self._window):
                break
        return top.values, lambda size: view.descent(top.leading(size), run.rng)

    def _preconditioned(self, top: Spectrum, descent: Point) -> Point:
        """Turn new components towards those that gain most, by alternating solves.

        The top of N is the steepest direction. Where the cost is stiff, that is one of
        little gain. The preconditioner solves for each side with the other held fixed.
        """
        run, at = self._run, self._run.current
        given = run.objective.preconditioner(at, 0.0)
        assert given is not None
        model, bases = top.descent(len(top.excess)), (at.point.u, at.point.vt.conj().T)
        left, right = model.u * model.s, model.vt.conj().T
        u, v = descent.u, descent.vt.conj().T
        for _ in range(_SWEEPS):
            sides = left @ (right.conj().T @ v), right @ (left.conj().T @ u), ()
            alone = replace(at, point=Point(u, descent.s, v.conj().T))
            a, b, _ = given.apply(alone, sides)
            # Each side holds half the core. The other half belongs to it too.
            core = u.conj().T @ a
            u, v = (
                thin.orthonormalize(x, basis, run.rng)
                for x, basis in zip((a + u @ core, b + v @ core.conj().T), bases)
            )
        p, values, qt = thin.svd(u.conj().T @ run.normal_part(at).operator.matmat(v))
        count = int(np.count_nonzero(values > thin.EPS * descent.s[0]))
        found = Point(-u @ p, values, qt @ v.conj().T).truncated(count)
        return found if count else descent

    def _shows_gap(self, values: Array, residuals: Array) -> bool:
        """Whether there is a gap, and no value is still climbing towards it."""
        size = block_at_gap(values, self._window)
        return (
            size > 0
            and residuals.max() <= _SETTLED * values[0]
            and (values - residuals)[:size].min() > values[size]
        )

    def _block(self, excess: Array) -> tuple[int, bool]:
        """How many directions to add, and whether they need no regularization."""
        run, rank = self._run, self._run.current.rank
        limit = min(self._window, run.spare, len(excess))
        if run.penalty:  # which itself removes any that were one too many
            return int(
                np.count_nonzero(excess[:limit] > _PENALIZED_BLOCK * excess[0])
            ), True
        if size := block_at_gap(excess, limit):
            return size, True
        # With no gap in sight, many components must still be missing.
        return max(1, min(limit // 2, rank // 4)), False
