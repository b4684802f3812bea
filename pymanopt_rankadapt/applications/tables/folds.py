"""Cross-validation for Gaussian rows, on gaps like the table's own.

Whole rows are held out. Where gaps are scattered, each cell of such a row is predicted
from the others. Where they are not, the row borrows the gaps of others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from .gaps import Gaps
from .gaussian import Table, row_work

# Rows are dealt into folds: many if the table is small, so that little is held out.
_FOLDS, _MANY_FOLDS, _FEW_ROWS, _LITTLE_WORK = 5, 10, 200, 1e4
# The work of one EM step on all folds. Beyond it folds are left out, and then rows.
_WORK = 4e5
# The rows that a search uses: at least this many for each column, and at most.
_ROWS_PER_COLUMN, _MAX_ROWS = 15, 5000
# The gaps that a held-out row borrows in turn.
_LOANS = 4
# The shares of the time before a final gap from which forecasts are tried.
_ORIGINS = np.array([0.85, 0.7, 0.55, 0.4])


class Fold(NamedTuple):
    """Rows to train on, and others to be judged by."""

    training: Table
    held: Table
    """The held-out rows as a model may see them."""
    rows: Array
    """The place of each in the table."""
    is_scored: Array
    values: Array
    """The true values of the cells that are scored."""


def folds_of(values: Array, gaps: Gaps) -> list[Fold]:
    """Deal out the rows of a standardized table. Nothing here is left to chance."""
    (m, n), is_missing = values.shape, np.isnan(values)
    per_row = row_work(is_missing.sum(axis=1), n) / m
    size = int(min(max(_WORK / per_row, _ROWS_PER_COLUMN * n), _MAX_ROWS, m))
    is_small = m < _FEW_ROWS and m * per_row < _LITTLE_WORK
    count = min(_MANY_FOLDS if is_small else _FOLDS, m)
    if gaps.is_down:  # neighbouring rows are alike, and go missing together
        sample = _evenly(m, size)
        parts = _in_order(is_missing[sample], count)
    else:  # each fold gets its share of the large rows and of the small
        sizes = np.nansum(values**2, axis=1) / np.maximum(n - is_missing.sum(axis=1), 1)
        sample = np.argsort(sizes.astype(np.float32), kind="stable")[_evenly(m, size)]
        parts = _in_turn(size, count, 1)
    loans = _loans(is_missing, size) if any(gaps) else None
    folds = []
    for is_trained, is_held in parts[: math.ceil(_WORK / (per_row * size))]:
        rows = sample[is_held]
        seen, is_scored = values[rows], ~is_missing[rows]
        if loans is not None:
            rows, lent = np.repeat(rows, loans.shape[1]), loans[is_held].reshape(-1, n)
            is_scored = lent & ~is_missing[rows]
            rows, is_scored = (x[is_scored.any(axis=1)] for x in (rows, is_scored))
            seen = np.where(is_scored, np.nan, values[rows])
        training, truth = Table(values[sample[is_trained]]), values[rows][is_scored]
        folds.append(Fold(training, Table(seen), rows, is_scored, truth))
    if any(gaps) and not any(len(fold.values) for fold in folds):
        return folds_of(values, Gaps())
    return folds


def _evenly(total: int, count: int) -> Array:
    return (2 * np.arange(count) + 1) * total // (2 * count)


def _in_turn(size: int, count: int, run: int) -> list[tuple[Array, Array]]:
    """Masks of the rows to train on and to hold out, which are dealt in runs."""
    turns = np.arange(size) // run % count
    return [(turns != turn, turns == turn) for turn in np.unique(turns)]


def _in_order(is_missing: Array, count: int) -> list[tuple[Array, Array]]:
    """The same for rows in time. Gaps at an end are also tried as forecasts."""
    m, times = len(is_missing), np.arange(len(is_missing))
    ends = np.flatnonzero(np.diff(np.pad(is_missing.T, ((0, 0), (1, 1))).ravel()))
    lengths = ends[1::2] - ends[::2]
    run = int(lengths @ lengths / max(lengths.sum(), 1))  # that a typical gap lies in
    parts = _in_turn(m, count, max(min(run, m // count), 1))
    for places in times, times[::-1]:
        at_end = np.logical_and.accumulate(is_missing[places[::-1]]).sum()
        if 2 * at_end > lengths.sum() and m - run >= 2 * _FOLDS:
            starts = ((m - run) * _ORIGINS).astype(int)
            return [
                (places < x, (places >= x) & (places < x + run)) for x in starts
            ] + parts
    return parts


def _loans(is_missing: Array, borrowers: int) -> Array | None:
    """For each borrower, the gaps of a few rows that are spread over all with gaps."""
    lenders = is_missing[is_missing.any(axis=1)]
    if not len(lenders):
        return None
    lenders = lenders[np.lexsort(lenders.T)]
    count = min(_LOANS, len(np.unique(lenders, axis=0)))
    # Multiples of the golden ratio fill an interval evenly.
    starts = np.arange(borrowers)[:, None] * (math.sqrt(5) - 1) / 2 % 1
    return lenders[((starts + np.arange(count)) * len(lenders) / count).astype(int)]
