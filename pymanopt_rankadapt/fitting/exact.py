"""Least squares with a growing rank, which recovers data of exactly low rank."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import blocks, thin
from ..observations.container import Observations
from .fitter import Fit, Fitter, Form, is_ragged
from .folding import Folding
from .narrow import is_narrow
from .outcome import Factors, Outcome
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


class Growth(NamedTuple):
    """What least squares came to."""

    exact: Outcome | None
    best: Fit | None
    """The iterate on the training part that predicted best."""


def grow(
    data: Observations,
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
    is_hopeless = is_ragged(data) and not is_narrow(data)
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

    is_watched = not is_tiny and split.is_held.any()
    budget = _MAX_EVALUATIONS if is_watched else 4 * _PATIENCE
    fit, result = fitter.fit(
        max_rank, 0.0, best, watch if is_watched else None, max_cost_evaluations=budget
    )
    noise = max(_EXACT * fitter.mean_square, rounding**2)
    if result.cost > noise * fitter.size:
        return Growth(None, best if is_watched else None)
    trained = _with_short_rows(fit.factors, data if is_tiny else split.training, form)
    losses = split.losses(trained.predict(*split.cells))
    if is_watched and not _predicts(split, losses, fit, noise, is_narrow(data)):
        return Growth(None, best)
    if data.size < _SMALL and _confirmed_share(fit.factors, data, form) < _DETERMINED:
        return Growth(None, best if is_watched else None)
    error = split.error(losses) if len(losses) else math.sqrt(result.cost / data.size)
    path.add(0.0, fit.factors.rank, error)
    if not is_tiny:
        whole = fitter.on(data)
        fit, result = whole.fit(
            max(fit.factors.rank, 1), 0.0, fit, is_tight=True, max_iterations=1000
        )
        if result.cost > noise * data.size:
            return Growth(None, best)  # a held-out cell does not fit
    factors = _with_short_rows(fit.factors, data, form)
    return Growth(Outcome(factors, "exact", 0.0, error), fit)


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


def _with_short_rows(factors: Factors, data: Observations, form: Form) -> Factors:
    """Give rows with too few cells to be determined their most likely values."""
    if not (factors.rank and is_narrow(data)):
        return factors
    table, ones = data.dense(), np.full(len(factors.right), form.sides[0])
    basis = np.column_stack([factors.right, ones])
    span = np.linalg.qr(basis[:, : factors.rank + form.sides[0]])[0]
    grams = blocks.unpacked(
        ~np.isnan(table) @ blocks.packed_squares(span), span.shape[1]
    )
    is_short = np.linalg.eigvalsh(grams.T)[:, 0] < _UNSEEN
    if is_short.all() or not is_short.any():
        return factors
    rows = Folding(factors, data, 0.0, ~is_short).rows(table[is_short])
    found = np.linalg.lstsq(basis, (rows - factors.column_offsets).T, rcond=None)[0].T
    left, offsets = factors.left.copy(), factors.row_offsets.copy()
    left[is_short], offsets[is_short] = found[:, :-1], found[:, -1]
    return factors._replace(left=left, row_offsets=offsets)
