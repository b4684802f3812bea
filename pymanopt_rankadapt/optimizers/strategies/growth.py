"""By how much, and along what, the default strategy raises the rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg.partial_svd import partial_svd
from ...manifolds.points import Point
from ...problem.normal import Spectrum, Whitened
from ...problem.objective import Evaluation
from ..run import Run
from ..steps import normal_step

# The ratio of neighbouring singular values that counts as a gap.
_GAP = 1.08
# The widest window in which to look for the first gap.
_MAX_WINDOW = 61
# The nuclear-norm term of a cautious increase, over the slope of the new component.
_DAMPING = 0.1
# With fewer observations per unknown than this, plain growth is known to overfit.
_FEW_SAMPLES = 2.75


class Increase(NamedTuple):
    """A point of higher rank, with the damping under which to go on from it."""

    to: Evaluation
    damping: float
    slope: float
    """How steeply the first new component lowers the cost."""
    next_level: float
    """The top of what is left of the normal part."""


def block_at_gap(values: Array, limit: int) -> int:
    """How many values stand above the widest gap, or zero if there is no gap."""
    ratios = values[:-1] / np.maximum(values[1:], 1e-16 * values[0])
    # Far below the top, a direction is only as good as the current factors are.
    ratios = np.where(values[:-1] > 0.3 * values[0], ratios, 0)[:limit]
    return int(np.argmax(ratios)) + 1 if ratios.max(initial=0) > _GAP else 0


class Growth:
    """Looks at the normal part, and proposes increases."""

    def __init__(self, run: Run) -> None:
        self._run, self._window = run, 4
        self.step = run.step
        """The step of the last increase tried."""

    def look(self) -> Spectrum:
        """The top of the normal part: rough, but wide enough to show a gap."""
        run = self._run
        if (
            run.penalty
            and run.current.rank > 0
            and run.current.gradient_norm <= run.threshold
        ):
            return run.decisive_spectrum()
        self._window = min(self._window, run.spare)
        if run.penalty:
            # The excess may be a sliver of the penalty, and as small as the gradient.
            share = run.current.gradient_norm / run.penalty if run.current.rank else 1
            tolerance = min(0.1 * share**0.5, 0.05)
            count = self._window if tolerance > 0.003 else 1
            return run.spectrum(
                count, tolerance, extra=4, max_steps=4 if count > 1 else 30
            )
        if run.current.rank:
            count = self._window if self._window > 2 else 1
            # Warm vectors would outrun the fresh ones, and fake a gap behind them.
            return run.spectrum(count, 0.1, warm=count == 1, extra=3, max_steps=5)
        return run.first_look()

    def propose(self, top: Spectrum) -> Increase | None:
        """Search along the leading directions. None if that gains nothing."""
        run, excess = self._run, top.excess
        is_crowded = excess[1:2].sum() > 0.5 * excess[0]
        directions: Callable[[int], Point] = top.descent
        if is_crowded and not run.penalty:
            excess, directions = self._look_closer() or (excess, directions)
        size, is_sure = self._block(excess)
        descent = directions(size)
        while len(descent.s):
            share = 0 if is_sure or run.constraint.codimension else _DAMPING
            damping = share * float(descent.s[-1])
            damped = descent._replace(s=descent.s - damping)
            raised = normal_step(run, run.current, damped, damping)
            if raised is None:
                break
            self.step = run.step
            keep = self._worthwhile(damped, raised.damped(damping))
            if keep.all():
                is_flat = run.penalty or not block_at_gap(excess, self._window)
                self._window = min(4 * size, _MAX_WINDOW) if is_flat else 2
                ratio = excess[min(size, len(excess) - 1)] / excess[size - 1]
                return Increase(
                    raised, damping, descent.s[0], max(ratio, 0.01) * descent.s[-1]
                )
            descent = descent.select(keep)
        return None

    def _look_closer(self) -> tuple[Array, Callable[[int], Point]] | None:
        """Values and directions that tell a plateau of signal from the noise."""
        run, at = self._run, self._run.current
        operator = run.normal_part(at).operator
        magnitudes = run.objective.magnitudes(at)
        if at.rank and magnitudes is None:
            return None
        view = Whitened(operator, at.point, magnitudes)
        first = (21, _MAX_WINDOW) if run.spare > 48 else (48,)
        for window in (self._window,) if at.rank else first:
            self._window = min(window, run.spare)
            top = partial_svd(
                view.operator,
                self._window,
                run.rng,
                extra=3,
                tolerance=0.05,
                max_steps=5,
                is_enough=self._shows_gap,
            )
            if self._window == run.spare or block_at_gap(top.values, self._window):
                break
        return top.values, lambda size: view.descent(top.leading(size), run.rng)

    def _shows_gap(self, values: Array, residuals: Array) -> bool:
        """Whether there is a gap, and no value is still climbing towards it."""
        size = block_at_gap(values, self._window)
        return (
            size > 0
            and residuals.max() <= 0.2 * values[0]
            and (values - residuals)[:size].min() > values[size]
        )

    def _block(self, excess: Array) -> tuple[int, bool]:
        """How many directions to add, and whether they need no damping."""
        run, rank = self._run, self._run.current.rank
        limit = min(self._window, run.spare, len(excess))
        if run.penalty:  # which itself removes any that were one too many
            return int(np.count_nonzero(excess[:limit] > 0.1 * excess[0])), True
        size = block_at_gap(excess, limit)
        is_sure = size > 2 or (size > 0 and excess[size - 1] > 2 * excess[size])
        # With no gap in sight, many components must still be missing.
        size = size or max(1, min(limit // 2, rank // 4))
        # Short rows mislead at any rank, so judge them as if the rank were five.
        least = min(5, *run.layout.variety.shape)
        redundancy = run.objective.redundancy(max(rank + size, least))
        if redundancy is None:
            return size, is_sure
        if redundancy < _FEW_SAMPLES:
            return (max(1, size // 2) if rank + size > 10 else 1), False
        return size, is_sure or (size == 1 and excess[0] > _GAP * excess[1:2].sum())

    def _worthwhile(self, descent: Point, raised: Evaluation) -> Array:
        """Mark the directions that gain about as much as the best of their block.

        Sampling noise in one heavy row can stand as high in the spectrum as a true
        component, but the cost curves up along it much faster.
        """
        run = self._run
        if len(descent.s) == 1 or run.penalty or run.constraint.codimension:
            return np.ones(len(descent.s), dtype=bool)
        across, down = raised.point.u.T @ descent.u, raised.point.vt @ descent.vt.T
        slopes = np.sum(across * (raised.core @ down), axis=0)
        curvatures = 1 + slopes / descent.s
        return curvatures <= 2 * max(float(curvatures.min()), 0.25)
