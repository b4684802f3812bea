"""Step 5 of the default method: by how much, and along what, the rank grows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...engine.run import COMPARED, Run
from ...linalg import thin
from ...objective.iterate import Iterate
from ...objective.normal import Spectrum

# The ratio of neighbouring slopes that counts as a gap.
_GAP = 1.08
# Far below the top, a direction is only as good as the current factors are.
_RELIABLE = 0.3
# The slopes looked at: so many times the last block, and at most the second number.
_WINDOW, _WIDEST = 4, 48
# The nuclear-norm term of a cautious increase, over the slope of the new component.
_REGULARIZATION = 0.1


class Increase(NamedTuple):
    """A point of higher rank, with the regularization under which to go on from it."""

    to: Iterate
    regularization: float
    slope: float
    """How steeply the first new component lowers the cost."""
    next_top: float
    """The top of what is left of the normal part."""


def block_at_gap(values: Array, limit: int) -> int:
    """How many values stand above the widest gap, or zero if there is no gap."""
    ratios = values[:-1] / np.maximum(values[1:], thin.EPS * values[0])
    ratios = np.where(values[:-1] > _RELIABLE * values[0], ratios, 0)[:limit]
    return int(np.argmax(ratios)) + 1 if ratios.max(initial=0) > _GAP else 0


class RankIncrease:
    """Looks at the normal part, and proposes increases."""

    def __init__(self, run: Run) -> None:
        self._run, self._window = run, _WINDOW

    def spectrum(self) -> Spectrum:
        """The top of the normal part: rough, but wide enough to show a gap."""
        run, at = self._run, self._run.current
        count = self._window = min(self._window, run.spare)
        if not run.variety.sheds_surplus(at):
            count = count if at.rank and count > 2 else 1
            # Warm vectors would outrun the fresh ones, and fake a gap behind them.
            return run.spectrum(count, COMPARED, is_rough=True, is_warm=count == 1)
        if at.rank and at.gradient_norm <= run.threshold:
            return run.accurate_spectrum()
        # The excess may be a sliver of a penalty, and as small as the gradient.
        share = at.gradient_norm / run.penalty if at.rank and run.penalty else 1.0
        if share < COMPARED**3:
            return run.spectrum(1, COMPARED * share**0.5)
        return run.spectrum(count, COMPARED * min(share, 0.25) ** 0.5, is_rough=True)

    def propose(self, top: Spectrum) -> Increase | None:
        """Search along the leading directions. None if that gains nothing."""
        run, at = self._run, self._run.current
        sheds = run.variety.sheds_surplus(at)
        if not (at.rank or sheds):
            self._window = min(_WIDEST, run.spare)
        excess, directions = run.variety.block(at, top, self._window, self._shows_gap)
        limit, weight = min(self._window, run.spare, len(excess)), 0.0
        if sheds:
            limit = min(limit, max(at.rank, _WINDOW))
            size = int(np.count_nonzero(excess[:limit] > COMPARED * excess[0]))
        else:
            size = block_at_gap(excess, limit)
        has_gap = size > 0 and not sheds
        # With no gap in sight, many components must still be missing.
        is_sure, size = size > 0, size or max(1, min(limit // 2, at.rank // 4))
        if not len((descent := directions(size)).s):
            return None
        if not (is_sure or run.min_rank):
            weight = _REGULARIZATION * float(descent.s[-1])
        net = descent._replace(s=descent.s - weight)
        if (raised := run.raised(at, net, weight)) is None:
            return None
        self._window = (
            2 if has_gap else min(max(_WINDOW * size // (1 + sheds), _WINDOW), _WIDEST)
        )
        ratio = excess[min(size, len(excess) - 1)] / excess[size - 1]
        next_top = max(ratio, COMPARED**2) * descent.s[-1]
        return Increase(raised, weight, descent.s[0], next_top)

    def _shows_gap(self, values: Array, residuals: Array) -> bool:
        """Whether there is a gap, and no value is still climbing towards it."""
        size = block_at_gap(values, self._window)
        return (
            size > 0
            and residuals.max() <= 2 * COMPARED * values[0]
            and (values - residuals)[:size].min() > values[size]
        )
