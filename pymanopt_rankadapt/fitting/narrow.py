"""The search for narrow tables: Gaussian rows, judged by cross-validation.

Whole rows are held out, and each of their cells is predicted from the others. So
every observed cell can be scored, on as many neighbours as a missing cell has.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from .choices import Choices
from .columns import Columns, moments, plausible_range
from .gaussian import Gaussian, Table, improved, independent, row_work
from .outcome import Factors, Outcome
from .validation import Estimator, Path, Report, excess, is_close, simplest

# A row costs the cube of its missing cells, and the table is held dense.
_MAX_COLUMNS, _LEAST_DENSITY = 200, 0.1
# Rows are dealt into folds: many if the table is small, so that little is held out.
_FOLDS, _MANY_FOLDS, _FEW_ROWS, _LITTLE_WORK = 5, 10, 200, 1e4
# The work of one EM step on all folds. Beyond it folds are left out, and then rows.
_WORK = 4e5
# The rows that a search uses: at least this many for each column, and at most.
_ROWS_PER_COLUMN, _MAX_ROWS = 15, 5000
# The prior's weight in pseudo-rows: at first for each column, its ratio, its least.
_FIRST_PRIOR, _RATIO, _LEAST_PRIOR = 4.0, 3.0, 1e-4
# EM steps for one candidate, which starts from the last.
_STEPS = 4
# The final fit's EM steps: at least, at most, and the work that more may take.
_FINAL_STEPS, _FINAL_WORK = (2, 12), 2e6
# The ratio of the ranks that are tried first.
_RANK_RATIO = 1.5
# A search goes on while it gains this share of the loss.
_GAIN = 1e-3


def is_narrow(data: Observations) -> bool:
    """Whether the rows are short enough, and full enough, for this search."""
    m, n = data.shape
    return m > 1 and 1 < n <= _MAX_COLUMNS and data.size >= _LEAST_DENSITY * m * n


class Candidate(NamedTuple):
    """One setting, fitted on each fold."""

    models: list[Gaussian]
    rank: int
    prior: float
    squares: Array
    """The squared error of each cell scored, in its column's standard deviations."""
    losses: Array
    """Their sums by row. The cells of one row do not err independently."""
    loss: float
    error: float


class _Fold(NamedTuple):
    training: Table
    held: Table
    bounds: Array


class NarrowSearch:
    """Chooses the rank and the prior for standardized data."""

    def __init__(
        self,
        data: Observations,
        columns: Columns,
        choices: Choices,
        report: Report,
        path: Path,
    ) -> None:
        (m, n), rng = data.shape, np.random.default_rng(choices.seed)
        self._choices, self._path = choices, path
        self._means, self._spreads = moments(data)
        units = np.where(self._spreads > 0, self._spreads, 1.0)
        self._values = (data.dense() - self._means) / units
        zeros = (-columns.centres / columns.units - self._means) / units
        per_row = row_work(n - data.counts()[0], n) / m
        count = min(max(_WORK / per_row, _ROWS_PER_COLUMN * n), _MAX_ROWS)
        sample = rng.permutation(m)[: int(count)]
        is_small = m < _FEW_ROWS and m * per_row < _LITTLE_WORK
        parts = np.array_split(sample, min(_MANY_FOLDS if is_small else _FOLDS, m))
        parts = parts[: math.ceil(_WORK / (per_row * len(sample)))]
        self._folds = [
            self._fold(np.setdiff1d(sample, part), part, zeros) for part in parts
        ]
        held = np.concatenate(parts)
        self._rows, cols = np.nonzero(~np.isnan(self._values[held]))
        self._cells = held[self._rows], cols
        # If the data only suggest a common unit, errors count halfway between the two.
        power = 0 if columns.is_scaled else 2 if choices.scale is False else 1
        self._weights = units[cols] ** power
        reported = report._replace(units=report.units * self._spreads)
        self._error = Estimator(cols, reported, rng)
        self._tried: list[Candidate] = []
        self._highest = min(choices.rank_bound((n, n)), n - 1)
        self.best = self._search()

    def loss_quantile(self, share: float) -> float:
        """A quantile of the best candidate's squared errors, relative to variances."""
        return float(np.quantile(self.best.squares, share))

    def is_beaten(self, cells: tuple[Array, Array], losses: Array, rank: int) -> bool:
        """Whether a fit with these squared errors is better, or as good and simpler.

        It must be so in the data's unit, and in each column's own.
        """
        table = np.full(self._values.shape, np.nan)
        table[self._cells] = self.best.squares
        variances = self._spreads[cells[1]] ** 2
        both = ~np.isnan(table[cells]) & (variances > 0)
        ours, theirs = table[cells][both], losses[both] / variances[both]
        is_simpler = rank < self.best.rank
        return all(
            is_close(weights * theirs, weights * ours)
            if is_simpler
            else excess(weights * theirs, weights * ours) < -1
            for weights in (1.0, variances[both])
        )

    def outcome(self) -> Outcome:
        """Fit the best setting to all rows, by going on from one fold's fit."""
        best, table = self.best, Table(self._values)
        steps = int(np.clip(_FINAL_WORK / table.work, *_FINAL_STEPS))
        model = improved(table, best.models[0], best.rank, best.prior, steps)
        left = table.filled(model) @ (model.precision @ model.loadings)
        spreads = self._spreads
        units = np.where(spreads > 0, spreads, 1.0)
        model = Gaussian(
            self._means + spreads * model.mean,
            spreads[:, None] * model.loadings,
            units**2 * model.noise,
        )
        factors = Factors(left, model.loadings, np.zeros(len(left)), model.mean)
        return Outcome(factors, "gaussian", best.prior, best.error, model)

    def _fold(self, training: Array, held: Array, zeros: Array) -> _Fold:
        table = Table(self._values[training])
        seen = (x[~np.isnan(x)] for x in table.values.T)
        bounds = [
            plausible_range(x, zero) if len(x) else (0, 0)
            for x, zero in zip(seen, zeros)
        ]
        return _Fold(table, Table(self._values[held]), np.transpose(bounds))

    def _search(self) -> Candidate:
        n, fixed = self._values.shape[1], self._choices.rank
        start = [independent(n)] * len(self._folds)
        empty = self._attempt(start, 0, _FIRST_PRIOR * n, steps=1)
        if not self._highest:
            return empty
        first = self._attempt(empty.models, self._highest, empty.prior)
        full = self._descend(first, 1 / _RATIO, patience=2)
        if fixed is not None:
            return full
        if self._highest > 1:
            low = self._best_rank(full)
            if low.loss < (1 + 100 * _GAIN) * full.loss:
                for ratio in 1 / _RATIO, _RATIO:
                    if (tuned := self._descend(low, ratio, patience=1)) is not low:
                        break
                self._shed(tuned)
        return simplest(self._tried)

    def _descend(self, best: Candidate, ratio: float, patience: int) -> Candidate:
        """Move the prior by this ratio, until it has failed to gain so many times."""
        last, failures = best, 0
        while failures < patience and last.prior > _LEAST_PRIOR:
            last = self._attempt(last.models, last.rank, ratio * last.prior)
            failures = 0 if last.loss < (1 - _GAIN) * best.loss else failures + 1
            best = min(best, last, key=lambda x: x.loss)
        return best

    def _shed(self, best: Candidate) -> None:
        """Under its tuned prior, a rank may do no better than those just below."""
        last = best
        while last.rank > 1 and is_close(last.losses, best.losses):
            last = self._attempt(
                last.models, last.rank - 1 - last.rank // 8, last.prior
            )

    def _best_rank(self, full: Candidate) -> Candidate:
        """Try ranks below the highest: far apart at first, then around the best."""
        found: dict[int, Candidate] = {}
        # A low rank is a prior of its own, and needs less of the other.
        prior = min(full.prior, math.sqrt(full.prior))

        def loss(rank: int) -> float:
            if rank not in found:
                found[rank] = self._attempt(full.models, rank, prior)
            return found[rank].loss

        rank = best = 1
        # Past half the columns, a low rank has nearly as many unknowns as any.
        while rank < self._highest and 2 * rank <= self._values.shape[1] + 1:
            best = min(best, rank, key=loss)
            if rank > _RANK_RATIO * best + 1:
                break
            rank = max(round(_RANK_RATIO * rank), rank + 1)
        if loss(best) < (1 + 100 * _GAIN) * full.loss:
            best = _bisected(loss, best, self._highest)
        return found[best]

    def _attempt(
        self, start: list[Gaussian], rank: int, prior: float, steps: int = _STEPS
    ) -> Candidate:
        models, parts = [], []
        for (training, held, bounds), model in zip(self._folds, start):
            models.append(improved(training, model, rank, prior, steps))
            errors = np.clip(held.left_out(models[-1]), *bounds) - held.values
            parts.append(errors[~held.is_missing] ** 2)
        squares = np.concatenate(parts)
        losses = np.bincount(self._rows, self._weights * squares)
        error = self._error(squares)
        self._path.add(prior, rank, error)
        new = Candidate(models, rank, prior, squares, losses, losses.mean(), error)
        self._tried.append(new)
        return new


def _bisected(loss: Callable[[int], float], best: int, highest: int) -> int:
    """Narrow in on the best rank, from one of those that were tried first."""
    step = best // 4
    while step:
        near = (x for x in (best, best - step, best + step) if 0 < x < highest)
        best, step = min(near, key=loss), step // 2
    return best
