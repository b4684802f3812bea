"""Error bars: a model's own variances, set right on held-out cells."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ..completion.cells import Cells, sums
from ..completion.losses import Huber
from ..completion.observations import Observations
from .columns import moments
from .gaussian import Predictions
from .outcome import Factors, Spread
from .validation import Split

# The typical level counts as this many cells of each row or column.
_PRIOR_CELLS = 4.0
# Degrees of freedom to try, for rows whose noise has a size of its own.
_FREEDOMS = 4.0 ** np.arange(-2, 6)
# A few runs of rows cannot show that there are fewer than this.
_MILD = 64
# Draws of the missing cells' errors, and the most cells in one.
_DRAWS, _MOST_DRAWN = 101, 10_000
# Steps of the regression of squared errors. It has then settled to a percent.
_STEPS = 15


class Calibration:
    """Turns the variances of Gaussian rows into those of real ones.

    As under Student's distribution, a row whose known cells stray far from the model
    has larger errors too. Each column then has a factor.
    """

    def __init__(
        self, held: Predictions, squares: Array, cols: Array, n: int, is_few: bool
    ) -> None:
        """The arrays are for held-out cells. ``is_few`` if they are in a few runs."""
        ratios = (held.distances / np.maximum(held.counts, 1))[held.distances > 0]
        self._typical = float(np.median(ratios)) if len(ratios) else 1.0
        counts = np.bincount(cols, None, n)

        def attempt(freedom: float) -> tuple[float, float, Array]:
            self._freedom, self._factors = freedom, np.ones(n)
            variances = self.variances(held, cols)
            totals = np.bincount(cols, squares / variances, n)
            level = np.median((totals / np.maximum(counts, 1))[counts > 0])
            factors = (totals + _PRIOR_CELLS * level) / (counts + _PRIOR_CELLS)
            variances = variances * (factors := factors + thin.EPS**2)[cols]
            return float(np.log(variances).sum()), freedom, factors

        best = min(
            map(attempt, _FREEDOMS[is_few * _MILD <= _FREEDOMS]), key=lambda x: x[0]
        )
        _, self._freedom, self._factors = best
        ratios = squares / self.variances(held, cols)
        order = np.lexsort((ratios, cols))
        self._ratios = np.concatenate([ratios[order], np.sort(ratios)])
        # A column with few held-out cells draws on those of all.
        is_own = counts >= _PRIOR_CELLS**2
        self._starts = np.where(is_own, counts.cumsum() - counts, len(cols))
        self._counts = np.where(is_own, counts, len(cols))

    def variances(self, found: Predictions, cols: Array | slice) -> Array:
        sizes = self._freedom + found.distances / self._typical
        sizes /= self._freedom + found.counts
        return found.variances * sizes * self._factors[cols]

    def typical_error(self, variances: Array, cols: Array, owners: Array) -> float:
        """The root-mean-square error to expect on cells with these variances.

        With heavy tails the mean hangs on cells that these will mostly not match, so
        this is a median over draws. Cells with one owner err together.
        """
        step = len(cols) // _MOST_DRAWN + 1
        variances, cols = variances[::step], cols[::step]
        owners = np.unique(owners[::step], return_inverse=True)[1]
        ranks = np.random.default_rng(0).random((_DRAWS, owners.max() + 1))[:, owners]
        places = self._starts[cols] + (ranks * self._counts[cols]).astype(int)
        return math.sqrt(np.median(self._ratios[places] @ variances) / len(cols))


def by_row_and_column(
    split: Split, factors: Factors, losses: Array, counts: tuple[Array, Array]
) -> Spread:
    """Regress a fit's held-out losses on each row's and column's residuals and count.

    ``counts`` are those of all the data.
    """
    trained = split.training.counts()
    cap = split.loss.threshold if isinstance(split.loss, Huber) else math.inf
    if not losses.any():
        return constant(split.training.shape, 0.0 if len(losses) else math.nan)
    levels = [np.ones(len(x)) for x in counts]

    def squares(block: Observations) -> list[Array]:
        sizes = np.minimum(np.abs(factors.residuals(block)), cap)
        return [block.masses * sizes**2 / levels[1][block.cols]]

    for side in 1, 0:
        (totals,), count = sums(split.training, squares)[side], trained[side]
        level = np.median((totals / np.maximum(count, 1))[count > 0]) or 1.0
        levels[side] = (totals / level + _PRIOR_CELLS) / (count + _PRIOR_CELLS)

    def features(side: int, count: Array) -> Array:
        return np.column_stack([np.log(levels[side]), (count + 1.0) ** -0.5])

    design = np.hstack([features(i, trained[i])[split.cells[i]] for i in (0, 1)])
    design -= (centres := design.mean(axis=0))
    # Fisher's scoring for a gamma regression, drawn toward the residuals' own levels.
    slopes = start = np.array([1.0, 0.0, 1.0, 0.0])
    information = design.T @ design + _PRIOR_CELLS * np.eye(4)
    for _ in range(_STEPS):
        ratios = losses * np.exp(-design @ slopes)
        pull = design.T @ (ratios / ratios.mean() - 1) + _PRIOR_CELLS * (start - slopes)
        slopes = slopes + np.linalg.solve(information, pull) / 2
    level = np.mean(losses * np.exp(-design @ slopes)) / np.exp(centres @ slopes)
    rows, cols = (
        np.exp(features(i, counts[i]) @ slopes[2 * i : 2 * i + 2] / 2) for i in (0, 1)
    )
    return Spread(rows, math.sqrt(level) * cols)


def dispersion(split: Split, factors: Factors) -> Spread:
    """For signs and counts: the deviation, over the one that the mean implies."""
    loss, ratio = split.loss, 1.0
    if split.size and loss and loss.name != "logistic":
        means = loss.mean(factors.predict(*split.cells))
        ratio = float(np.mean((split.values - means) ** 2 / np.maximum(means, 1)))
        ratio = max(ratio / np.mean(np.minimum(means, 1)), 1.0)
    return constant(split.training.shape, math.sqrt(ratio))


def constant(shape: tuple[int, int], deviation: float) -> Spread:
    return Spread(np.ones(shape[0]), np.full(shape[1], deviation))


def column_deviations(data: Cells) -> Array:
    """Each column's standard deviation, and last that of all cells.

    A column with few cells has at least their share of the last.
    """
    (means, spreads), counts = moments(data), data.counts()[1]
    centre = np.average(means, weights=counts)
    whole = np.average(spreads**2 + (means - centre) ** 2, weights=counts)
    lent = np.maximum(1 - counts / _PRIOR_CELLS**2, 0) / counts * whole
    return np.sqrt(np.append(spreads**2 + lent, whole))
