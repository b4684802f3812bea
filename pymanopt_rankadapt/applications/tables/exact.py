"""Least squares with a growing rank, which recovers data of exactly low rank."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...manifolds.points import from_product
from ..completion.cells import Cells, whole
from ..completion.observations import Observations
from .fitter import Fit, Fitter, Form, is_ragged
from .narrow import is_narrow
from .outcome import Factors, Outcome
from .spread import constant
from .validation import Path, Split

# Iterations for which the fit may fail to predict better, by this factor. With plenty
# of observations for each unknown, exact data would show progress much sooner.
_PATIENCE, _SHORT_PATIENCE, PLENTY, _PROGRESS = 120, 15, 3.0, 0.98
# Ranks for which it may fail to, and the evaluations in all.
_EXTRA_RANKS, _MAX_EVALUATIONS = 5, 4000
# Fewer observations than this cannot spare any. Their surplus is then the proof.
TINY = 100
# Below this many, a few held-out cells can be exact by luck, so each cell is examined.
_SMALL = 600
# A mean square error below this share of the data's own is that of an exact fit.
_EXACT = 1e-14
# The share of a narrow table's held-out cells that an exact fit must predict. A few
# linear relations among the columns also make it singular, but say little of the rest.
_DETERMINED = 0.8
# A row with this many cells for each unknown magnifies squared errors by at most this.
_PLENTIFUL, _AMPLIFIED = 2, 1e8
# A row is not determined if its cells see some factor with under this share of it.
_UNSEEN = 1e-10
# The share by which a fit is disturbed, and the errors of an exact fit by which a cell
# must then stay off to count as moved.
_NUDGE, _MOVED = 0.03, 100.0


class Growth(NamedTuple):
    """What least squares came to."""

    exact: Outcome | None
    best: Fit | None
    """The iterate on the training part that predicted best."""


def grow(
    data: Cells,
    split: Split,
    fitter: Fitter,
    max_rank: int,
    rounding: float,
    path: Path,
) -> Growth:
    """Let the rank grow on the training part, and fit all the data if that is exact."""
    is_tiny, form = data.size < TINY, fitter.form
    if is_tiny:
        fitter = fitter.on(data)
    while max_rank and fitter.redundancy(max_rank) <= 1:
        max_rank -= 1
    if fitter.redundancy(max_rank) <= 1 or not max_rank:
        return Growth(None, None)
    is_hopeless = is_ragged(data) and not is_narrow(data, True)
    best, least, deadline = fitter.empty(), math.inf, (_PATIENCE, max_rank)

    def watch(fit: Fit, iteration: int) -> bool:
        nonlocal best, least, deadline
        # The median ignores rows that holding out has left undetermined.
        loss = float(np.median(split.losses(fit.factors.predict(*split.cells))))
        if loss < _PROGRESS * least:
            rank = fit.factors.rank
            is_quick = is_hopeless or fitter.redundancy(rank + 1) > PLENTY
            patience = _SHORT_PATIENCE if is_quick else _PATIENCE
            best, least = fit, loss
            deadline = iteration + patience, rank + _EXTRA_RANKS
        return iteration > deadline[0] or fit.factors.rank > deadline[1]

    is_watched = not is_tiny and split.size > 0
    budget = _MAX_EVALUATIONS if is_watched else 4 * _PATIENCE
    fit, result = fitter.fit(
        max_rank, 0.0, best, watch if is_watched else None, max_cost_evaluations=budget
    )
    noise = max(_EXACT * fitter.mean_square, rounding**2)
    if result.cost > noise * fitter.size:
        return Growth(None, best if is_watched else None)
    losses = split.losses(fit.factors.predict(*split.cells))
    is_table = is_narrow(data, True)
    while is_watched and not _predicts(split, losses, fit, noise, is_table):
        # A surplus component fits exactly too, and spoils the predictions.
        if (rank := fit.factors.rank - 1) < 1:
            return Growth(None, best)
        fit, result = fitter.fit(rank, 0.0, fit, max_iterations=4 * _PATIENCE)
        if result.cost > noise * fitter.size:
            return Growth(None, best)
        losses = split.losses(fit.factors.predict(*split.cells))
    if (
        data.size < _SMALL
        and _confirmed_share(fit.factors, whole(data), form) < _DETERMINED
    ):
        return Growth(None, best if is_watched else None)
    error = math.sqrt(result.cost / data.size)
    if split.size:  # cells that the data do not determine are reported apart
        error = split.error(losses * (losses <= _AMPLIFIED * noise))
    path.add(0.0, fit.factors.rank, error)
    if not is_tiny:
        fit, cost = _solved(fitter := fitter.on(data), fit)
        if cost > noise * data.size:
            return Growth(None, best)  # a held-out cell does not fit
    freedom = _freedom(fitter, fit, noise) if data.size < math.prod(data.shape) else ()
    spread = constant(data.shape, error / float(np.mean(split.units)))
    return Growth(
        Outcome(fit.factors, "exact", 0.0, error, spread, freedom=freedom), fit
    )


def _solved(fitter: Fitter, start: Fit, is_tight: bool = True) -> tuple[Fit, float]:
    rank = max(start.factors.rank, 1)
    fit, result = fitter.fit(rank, 0.0, start, is_tight=is_tight, max_iterations=1000)
    return fit, result.cost


def _freedom(fitter: Fitter, fit: Fit, noise: float) -> tuple[Factors, ...]:
    """Disturb the fit and solve again. What does not come back was not determined."""
    (u, s, vt), old, rng = fit.point, fit.factors, np.random.default_rng(0)
    least, found = _MOVED * math.sqrt(noise), []
    for _ in range(2 * bool(len(s))):  # one change could pass through zero at a cell
        left, right = (
            x + _NUDGE * rng.standard_normal(x.shape) / len(x) ** 0.5 for x in (u, vt.T)
        )
        start = fit._replace(point=from_product(left * s, right))
        new, cost = _solved(fitter, start, is_tight=False)
        if cost > noise * fitter.size:
            break
        change = new.factors.minus(old, least)
        if change.bound() <= 1:
            break
        found.append(change)
    return tuple(found)


def _predicts(
    split: Split, losses: Array, fit: Fit, noise: float, is_table: bool
) -> bool:
    """Whether held-out cells are exact: most, and all where the data are plenty.

    One wrong value is fitted by one more rank, which spoils only a few other cells.
    """
    enough = _PLENTIFUL * (fit.factors.rank + 1)
    rows, cols = (
        count[index] >= enough
        for count, index in zip(split.training.counts(), split.cells)
    )
    return bool(
        np.quantile(losses, _DETERMINED if is_table else 0.5) <= noise
        and losses[rows & cols].max(initial=0) <= _AMPLIFIED * noise
    )


def _confirmed_share(factors: Factors, data: Observations, form: Form) -> float:
    """The share of the cells that the others would determine, to first order."""
    rows, cols = data.pattern.rows, data.pattern.cols
    parts = []
    for index, other, has_offsets in (
        (rows, factors.right[cols], form.sides[0]),
        (cols, factors.left[rows], form.sides[1]),
    ):
        other = np.column_stack(
            [other / np.linalg.norm(other, axis=0), np.full(len(other), has_offsets)]
        )
        owners = index[:, None] == np.unique(index)
        parts.append((owners[:, :, None] * other[:, None]).reshape(len(index), -1))
    u, s, _ = thin.svd(np.hstack(parts))
    leverages = np.sum(u[:, s > _UNSEEN**0.5 * s[0]] ** 2, axis=1)
    return float(np.mean(leverages < 1 - _UNSEEN**0.5))
