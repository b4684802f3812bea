"""Step 5 of the default method: by how much, and along what, the rank grows."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...objective.iterate import Iterate
from ...objective.normal import Spectrum
from ...solver import rank_changes, whitening
from ...solver.accuracy import COMPARED
from ...solver.run import ROUGH_TOLERANCE, Run

# The ratio of neighbouring slopes that counts as a gap.
_GAP = 1.08
# Far below the top, a direction is only as good as the current factors are.
_RELIABLE = 0.3
# The slopes looked at: so many times the last block, and at most the second number.
_WINDOW, _WIDEST = 4, 48
# The nuclear-norm term of a cautious increase, over the slope of the new component.
_REGULARIZATION = 0.1
# Where surplus is shed, a block may be this many times the rank.
_BOLD = 3
# A slope is taken for signal at the first multiple of the noise of sampling. N as a
# whole is, at the second.
_MARGIN, _CLEAR = 1.3, 2.6
# The accuracy of slopes of which only the span is needed.
_ROUGH = 0.3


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
        # On a constraint set a surplus component is slow to leave.
        self._run, self._boldness = run, 1 if run.min_rank else _BOLD
        self._window = _WINDOW
        if run.variety.shrinks_excess_rank(run.current):
            self._window *= self._boldness
        self.is_adding_blocks = False
        """Whether the last look showed many components that are surely needed."""
        self.is_preconditioned = False
        """Whether it showed one alone, to which a preconditioner gave its shape."""

    def spectrum(self) -> Spectrum:
        """The top of the normal part: rough, but wide enough to show a gap."""
        run, iterate = self._run, self._run.current
        count = self._window = min(self._window, run.spare)
        if self.is_adding_blocks:
            return run.spectrum(min(run.spare, _WIDEST), _ROUGH, is_rough=True)
        if self.is_preconditioned:
            return run.spectrum(1, _ROUGH, is_rough=True)
        if not run.variety.shrinks_excess_rank(iterate):
            count = count if iterate.rank and count > 2 else 1
            # Warm vectors would outrun the fresh ones, and fake a gap behind them.
            return run.spectrum(
                count, ROUGH_TOLERANCE, is_rough=True, is_warm=count == 1
            )
        if iterate.rank and iterate.gradient_norm <= run.threshold:
            return run.accurate_spectrum()
        # The excess may be a sliver of a penalty, and as small as the gradient.
        share = (
            iterate.gradient_norm / run.penalty if iterate.rank and run.penalty else 1.0
        )
        if share < COMPARED**3:
            return run.spectrum(1, COMPARED * share**0.5)
        return run.spectrum(count, _ROUGH * min(share, 1) ** 0.75, is_rough=True)

    def propose(self, top: Spectrum) -> Increase | None:
        """Search along the leading directions. None if that gains nothing."""
        run, iterate = self._run, self._run.current
        shrinks_excess_rank = run.variety.shrinks_excess_rank(iterate)
        if not (shrinks_excess_rank or self.is_preconditioned) and (
            leap := self._block_increase(top)
        ):
            return leap
        if not (iterate.rank or shrinks_excess_rank):
            self._window = min(_WIDEST, run.spare)
        excess, directions = run.variety.increase_hints.new_components(
            iterate, top, self._window, self._shows_gap
        )
        limit, weight = min(self._window, run.spare, len(excess)), 0.0
        if shrinks_excess_rank:
            limit = min(limit, max(iterate.rank, _WINDOW) * self._boldness)
            size = int(np.count_nonzero(excess[:limit] > COMPARED * excess[0]))
        else:
            size = block_at_gap(excess, limit)
        has_gap = size > 0 and not shrinks_excess_rank
        # With no gap in sight, many components must still be missing.
        is_alone = top.excess[1:2].sum() < top.top * (
            0.5 if self.is_preconditioned else COMPARED
        )
        self.is_preconditioned = (
            is_alone
            and not shrinks_excess_rank
            and run.variety.increase_hints.is_preconditioned(iterate)
        )
        size = size or int(self.is_preconditioned)
        is_sure, size = size > 0, size or max(1, min(limit // 2, iterate.rank // 4))
        if not len((descent := directions(size)).s):
            return None
        if not (is_sure or run.min_rank):
            weight = _REGULARIZATION * float(descent.s[-1])
        net = descent._replace(s=descent.s - weight)
        if (raised := rank_changes.increased(run, iterate, net, weight)) is None:
            return None
        self._window = (
            2
            if has_gap
            else min(max(_WINDOW * size // (1 + shrinks_excess_rank), _WINDOW), _WIDEST)
        )
        ratio = excess[min(size, len(excess) - 1)] / excess[size - 1]
        next_top = max(ratio, COMPARED**2) * descent.s[-1]
        if (
            self.is_preconditioned
        ):  # whose slope is far below the top, and whose gain is not
            return Increase(raised, weight, top.top, top.top)
        return Increase(raised, weight, descent.s[0], next_top)

    def _block_increase(self, top: Spectrum) -> Increase | None:
        """Add all that is surely missing, as far as the data determine it."""
        run, iterate, self.is_adding_blocks = self._run, self._run.current, False
        if run.spare < 2 or not top.top or run.min_rank:
            return None
        if (
            sampling := run.variety.increase_hints.sampling(
                iterate, whitening.typical_size(run)
            )
        ) is None:
            return None
        (m, n), (curvature_variance, norm) = run.variety.shape, sampling
        # The error at this rank leaves a normal part too, of about this norm.
        explained = max(math.sqrt(curvature_variance), 1) * iterate.gradient_norm
        # The edge of the spectrum of a random matrix with the energy of the noise.
        noise = (
            norm
            * math.sqrt(curvature_variance / (1 + curvature_variance))
            * (m**-0.5 + n**-0.5)
        )
        if norm < _CLEAR * explained or (top.top < _CLEAR * noise and not iterate.rank):
            return None
        floor = min(math.sqrt(curvature_variance), _RELIABLE) * top.top
        floor = max(floor, _MARGIN * noise, run.threshold)
        # Slopes beyond the energy of the signal are noise, as that of one heavy row is.
        signal = (norm**2 - explained**2) / (1 + curvature_variance)
        if top.top**2 + floor**2 > signal:
            return None
        most = min(run.spare, _WIDEST)
        if len(top.excess) < most and top.excess[-1] > floor / 2:
            top = run.spectrum(most, _ROUGH, is_rough=True)
        squares = top.excess**2
        seen = squares[(top.excess > floor) & (np.cumsum(squares) <= signal)]
        if len(seen) < 2:
            return None
        # What these leave of it, smaller ones must make up.
        left = max(signal / _MARGIN**2 - seen.sum(), 0)
        size = min(len(seen) + int(left / min(floor, top.top) ** 2), most)
        if not (
            raised := rank_changes.increased(run, iterate, descent := top.descent(size))
        ):
            return None
        self.is_adding_blocks = True
        return Increase(raised, 0.0, descent.s[0], top.excess[: size + 1][-1])

    def _shows_gap(self, values: Array, residuals: Array) -> bool:
        """Whether there is a gap, and no value is still climbing towards it."""
        size = block_at_gap(values, self._window)
        return (
            size > 0
            and residuals.max() <= 2 * COMPARED * values[0]
            and (values - residuals)[:size].min() > values[size]
        )
