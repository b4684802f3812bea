"""Step 5 of the default method: by how much, and along what, the rank grows.

The slopes σ₁ ≥ σ₂ ≥ … are the singular values of the gradient's normal part N, less any
penalty. An increase by l is a line search from X, of rank r, along −Σ σᵢ uᵢ vᵢᴴ over
the l leading triplets of N, or along better directions if the variety has them.

Where descent shrinks excess rank by itself, too large an l does little harm, and l
counts the slopes above σ₁ / 10. Elsewhere l is from the first rule that applies:

- a block increase takes all that stands out of the noise (``block_increase.py``);
- if the slopes have a gap, l counts those above the widest;
- if N is nearly of rank one and the user gave a preconditioner, l = 1;
- otherwise the increase is cautious: l is about r / 4, and the search goes on under a
  temporary regularizer of weight σₗ / 10.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...objective.iterate import Iterate
from ...objective.normal import Spectrum
from ...solver import rank_changes
from ...solver.run import ROUGH_TOLERANCE, Run
from .block_increase import MAX_BLOCK, SPAN_TOLERANCE, choose_block

# The ratio of neighbouring slopes that counts as a gap. Tuned.
_GAP = 1.08
# A gap counts only after a slope of over this share of σ₁. Far below the top, a
# direction is only as good as the current factors are. Tuned.
_RELIABLE_SLOPE = 0.3
# A gap is believed once all residuals are within this share of σ₁. Tuned.
_GAP_RESIDUAL = 0.2

# The window is the number of slopes that are examined. This is the usual least. Tuned.
_MIN_WINDOW = 4
# The next window is this many times the last increase. Tuned.
_WINDOW_FACTOR = 4
# The window after an increase up to a gap, which has likely completed the rank. With no
# wider a window, only σ₁ is computed at first. Tuned.
_WINDOW_AFTER_GAP = 2

# Where excess rank shrinks, the slopes above this share of σ₁ are added. Tuned.
_SIGNIFICANT_SLOPE = 0.1
# There, an increase may be this many times the rank. Tuned.
_GROWTH_FACTOR = 3
# In that bound, a lower rank counts as this one. Tuned.
_MIN_GROWTH_BASE = 4

# A cautious increase adds one component for this many that X has. Tuned.
_CAUTIOUS_DIVISOR = 4
# The weight of its regularizer, over the slope of its weakest component. Tuned.
_REGULARIZATION = 0.1

# N counts as of rank one if σ₂ is below this share of σ₁. Tuned.
_RANK_ONE_RATIO = 0.1
# After a preconditioned rank-one update, it still does up to this share. Tuned.
_STILL_RANK_ONE_RATIO = 0.5

# Below this ratio of ‖g‖ to the penalty, a rough spectrum cannot show a slope. Tuned.
_SMALL_GRADIENT = 0.1**3
# The residual that is then asked, over the square root of that ratio. Tuned.
_RESIDUAL_FACTOR = 0.1
# Above it, the residual that is asked falls as this power of the ratio. Tuned.
_RESIDUAL_EXPONENT = 0.75
# The next σ₁ is expected to be at least this share of the last slope added. Tuned.
_MIN_NEXT_SLOPE = 0.1**2


class Increase(NamedTuple):
    """A point of higher rank, with the regularization under which to go on from it."""

    to: Iterate
    regularization: float
    slope: float
    """How steeply the first new component lowers the cost."""
    next_slope: float
    """An estimate of σ₁ at the new point."""


class _Size(NamedTuple):
    """The number of components to add, and the grounds for it."""

    components: int
    is_at_gap: bool = False
    """Whether they are those above a gap in the slopes."""
    is_cautious: bool = False
    """Whether the slopes gave no guidance, so that the number is a guess."""


def count_above_gap(slopes: Array, limit: int) -> int:
    """Return the l ≤ ``limit`` with the largest σₗ / σₗ₊₁, or zero if none is a gap."""
    ratios = slopes[:-1] / np.maximum(slopes[1:], thin.EPS * slopes[0])
    is_reliable = slopes[:-1] > _RELIABLE_SLOPE * slopes[0]
    ratios = np.where(is_reliable, ratios, 0)[:limit]
    if ratios.max(initial=0) > _GAP:
        return int(np.argmax(ratios)) + 1
    return 0


class RankIncrease:
    """Examines the normal part, and proposes the rank increases of one run."""

    def __init__(self, run: Run) -> None:
        self._run = run
        # On a constraint set an excess component is slow to vanish.
        self._growth_factor = 1 if run.min_rank else _GROWTH_FACTOR
        self._window = _MIN_WINDOW
        """The number of slopes to examine for the next increase."""
        if run.variety.shrinks_excess_rank(run.current):
            self._window *= self._growth_factor
        self.is_adding_blocks = False
        """Whether the last attempt at a block increase succeeded."""
        self.is_preconditioned = False
        """Whether N was last nearly of rank one, and the user's preconditioner gave
        the new component its direction."""

    def spectrum(self) -> Spectrum:
        """Return the leading triplets of N, as many and as accurate as step 5 needs."""
        run = self._run
        iterate = run.current
        self._window = min(self._window, run.spare)
        if self.is_adding_blocks:
            count = min(run.spare, MAX_BLOCK)
            return run.spectrum(count, SPAN_TOLERANCE, is_rough=True)
        if self.is_preconditioned:
            return run.spectrum(1, SPAN_TOLERANCE, is_rough=True)
        if run.variety.shrinks_excess_rank(iterate):
            return self._spectrum_to_match_gradient()
        if iterate.rank and self._window > _WINDOW_AFTER_GAP:
            # Warm vectors would outrun the fresh ones, and fake a gap behind them.
            return run.spectrum(
                self._window, ROUGH_TOLERANCE, is_rough=True, is_warm=False
            )
        return run.spectrum(1, ROUGH_TOLERANCE, is_rough=True)

    def _spectrum_to_match_gradient(self) -> Spectrum:
        """Return the leading triplets, accurately enough to show a slope of ‖g‖.

        Under a penalty, such a slope is a small difference of two large numbers.
        """
        run = self._run
        iterate = run.current
        if iterate.rank and iterate.gradient_norm <= run.threshold:
            return run.accurate_spectrum()
        relative_gradient = 1.0
        if iterate.rank and run.penalty:
            relative_gradient = iterate.gradient_norm / run.penalty
        if relative_gradient < _SMALL_GRADIENT:
            # A Ritz value errs by about the square of its residual.
            return run.spectrum(1, _RESIDUAL_FACTOR * relative_gradient**0.5)
        tolerance = SPAN_TOLERANCE * min(relative_gradient, 1) ** _RESIDUAL_EXPONENT
        return run.spectrum(self._window, tolerance, is_rough=True)

    def propose(self, spectrum: Spectrum) -> Increase | None:
        """Choose new components, and search along them. Return None if that fails."""
        run = self._run
        iterate = run.current
        shrinks_excess_rank = run.variety.shrinks_excess_rank(iterate)
        if not (shrinks_excess_rank or self.is_preconditioned):
            block_increase = self._block_increase(spectrum)
            if block_increase is not None:
                return block_increase

        if not (iterate.rank or shrinks_excess_rank):
            self._window = min(MAX_BLOCK, run.spare)
        slopes, leading_components = run.variety.increase_hints.new_components(
            iterate, spectrum, self._window, self._shows_gap
        )
        self.is_preconditioned = (
            self._is_rank_one(spectrum)
            and not shrinks_excess_rank
            and run.variety.increase_hints.is_preconditioned(iterate)
        )
        size = self._choose_size(slopes, shrinks_excess_rank)
        descent = leading_components(size.components)
        if not len(descent.s):
            return None

        regularization = 0.0
        if size.is_cautious and not run.min_rank:
            regularization = _REGULARIZATION * float(descent.s[-1])
        net_descent = descent._replace(s=descent.s - regularization)
        raised = rank_changes.increased(run, iterate, net_descent, regularization)
        if raised is None:
            return None

        self._window = _next_window(size, shrinks_excess_rank)
        if self.is_preconditioned:
            # Such a component lowers the cost much, though its slope is far below σ₁.
            return Increase(
                raised, regularization, spectrum.largest_excess, spectrum.largest_excess
            )
        next_slope = _next_slope_ratio(slopes, size.components) * descent.s[-1]
        return Increase(raised, regularization, descent.s[0], next_slope)

    def _block_increase(self, spectrum: Spectrum) -> Increase | None:
        """Add all components that are surely missing, or return None if too few are."""
        run = self._run
        self.is_adding_blocks = False
        block = choose_block(run, spectrum)
        if block is None:
            return None
        size, spectrum = block
        descent = spectrum.descent(size)
        raised = rank_changes.increased(run, run.current, descent)
        if raised is None:
            return None
        self.is_adding_blocks = True
        next_slope = spectrum.excess[min(size, len(spectrum.excess) - 1)]
        return Increase(
            raised, regularization=0.0, slope=descent.s[0], next_slope=next_slope
        )

    def _choose_size(self, slopes: Array, shrinks_excess_rank: bool) -> _Size:
        """Choose the number of components to add, where no block increase applies."""
        rank = self._run.current.rank
        limit = min(self._window, self._run.spare, len(slopes))
        if shrinks_excess_rank:
            limit = min(limit, max(rank, _MIN_GROWTH_BASE) * self._growth_factor)
            is_significant = slopes[:limit] > _SIGNIFICANT_SLOPE * slopes[0]
            count = int(np.count_nonzero(is_significant))
            if count > 0:
                return _Size(count)
        else:
            count = count_above_gap(slopes, limit)
            if count > 0:
                return _Size(count, is_at_gap=True)
            if self.is_preconditioned:
                return _Size(components=1)
        # With no gap in sight, many components must still be missing.
        count = max(1, min(limit // 2, rank // _CAUTIOUS_DIVISOR))
        return _Size(count, is_cautious=True)

    def _is_rank_one(self, spectrum: Spectrum) -> bool:
        """Whether σ₂ is far below σ₁. A σ₂ that was not computed counts as zero."""
        ratio = _STILL_RANK_ONE_RATIO if self.is_preconditioned else _RANK_ONE_RATIO
        second_slope = spectrum.excess[1:2].sum()
        return second_slope < ratio * spectrum.largest_excess

    def _shows_gap(self, values: Array, residuals: Array) -> bool:
        """Whether Ritz values have a gap that is too wide for their errors to close."""
        count = count_above_gap(values, self._window)
        return (
            count > 0
            and residuals.max() <= _GAP_RESIDUAL * values[0]
            and (values - residuals)[:count].min() > values[count]
        )


def _next_window(size: _Size, shrinks_excess_rank: bool) -> int:
    """Return the number of slopes to examine after an increase of this size."""
    if size.is_at_gap:
        return _WINDOW_AFTER_GAP
    window = _WINDOW_FACTOR * size.components
    if shrinks_excess_rank:
        window //= 2
    return min(max(window, _MIN_WINDOW), MAX_BLOCK)


def _next_slope_ratio(slopes: Array, count: int) -> float:
    """Estimate σₗ₊₁ / σₗ for l = ``count``. It is one if σₗ₊₁ is not known."""
    following_slope = slopes[min(count, len(slopes) - 1)]
    return max(following_slope / slopes[count - 1], _MIN_NEXT_SLOPE)
