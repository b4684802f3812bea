"""The search for narrow tables: Gaussian rows, judged by cross-validation."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..completion.cells import Cells, some_rows
from ..completion.observations import Observations
from .choices import Choices
from .columns import moments
from .folds import folds_of
from .gaps import Gaps, is_table
from .gaussian import (
    Gaussian,
    Predictions,
    Prior,
    Table,
    blended,
    improved,
    independent,
    is_series,
)
from .outcome import Factors, Outcome, Spread
from .spread import Calibration
from .validation import Path, excess, is_close, simplest

# A step costs the cube of the columns. Past half of these, that is repaid only if the
# table is tall, or its gaps have shapes.
_MAX_COLUMNS = 200
TALL = 3
"""A table is tall if it has this many rows for each column."""
# The cells that are held dense at most. Further rows would teach nothing.
MAX_CELLS = 2_000_000
# The prior's weight in pseudo-rows: at first for each column, its ratio, its least.
_FIRST_PRIOR, _RATIO, _LEAST_PRIOR = 4.0, 3.0, 1e-4
# EM steps for one candidate, which starts from the last.
_STEPS = 4
# The final fit's EM steps: at least, at most, and the work that more may take.
_FINAL_STEPS, _FINAL_WORK, _MOST_STEPS = (2, 12), 2e6, 200
# The ratio of the ranks that are tried first.
_RANK_RATIO = 1.5
# A search goes on while it gains this share of the loss.
_GAIN = 1e-3
# Series are taken as such unless that is worse by this factor, or so many standard
# errors. Few rows show little, and the plain model fails worse where it fails.
_FAR, _CLEAR = 2.0, 1.5


def is_narrow(data: Cells, has_shapes: bool = False, is_turned: bool = False) -> bool:
    """Whether the rows, or else columns, are short and full enough for this search."""
    m, n = data.shape[::-1] if is_turned else data.shape
    widest = _MAX_COLUMNS if has_shapes or m >= TALL * n else _MAX_COLUMNS / 2
    is_held = not is_turned or m * n <= MAX_CELLS
    return m > 1 and 1 < n <= widest and is_held and is_table(data)


class Candidate(NamedTuple):
    """One setting, fitted on each fold."""

    models: list[Gaussian]
    rank: int
    prior: Prior
    squares: Array
    """The squared error of each cell scored, in its column's standard deviations."""
    losses: Array
    """Their sums by row. The cells of one row do not err independently."""
    loss: float
    parts: tuple[tuple[Any, float], ...] = ()
    """For an average of candidates: each, with its share."""


class NarrowSearch:
    """Chooses the rank and the prior for standardized data."""

    def __init__(
        self,
        data: Cells,
        gaps: Gaps,
        choices: Choices,
        path: Path,
        bounds: Array,
        units: Array,
        is_scaled: bool,
    ) -> None:
        """``bounds`` clip each column, and ``units`` are its size in reports."""
        self._data, self._gaps, self._choices, self._path = data, gaps, choices, path
        self._means, self._spreads = moments(data)
        self._scales = scales = np.where(self._spreads > 0, self._spreads, 1.0)
        self._chosen, table = some_rows(data, MAX_CELLS)
        self._values = (table - self._means) / scales
        self._folds = folds_of(self._values, gaps)
        rows, cols = zip(*(np.nonzero(x.is_scored) for x in self._folds))
        self._rows = np.concatenate([x.rows[i] for x, i in zip(self._folds, rows)])
        self._cols = np.concatenate(cols)
        self._owners = self._rows
        if gaps.is_down:  # a whole run of rows errs together
            self._owners = np.repeat(np.arange(len(cols)), list(map(len, cols)))
        self._truth = np.concatenate([x.values for x in self._folds])
        self._bounds = ((bounds - self._means) / scales)[:, self._cols]
        self._units = units * self._spreads
        # If the data only suggest a common unit, errors count halfway between the two.
        power = 0 if is_scaled else 2 if choices.scale is False else 1
        self._weights = scales[self._cols] ** power
        self._tried: list[Candidate] = []
        n = data.shape[1]
        self._highest = min(choices.rank_bound((n, n)), n - 1)
        self.best = self._search()

    def loss_quantile(self, share: float) -> float:
        """A quantile of a candidate's squared errors over variances, at its least."""
        return min(float(np.quantile(x.squares, share)) for x in self._tried)

    def outcome(self) -> Outcome:
        """Fit the best setting to all rows, by going on from one fold's fit."""
        best, table, (m, n) = self.best, Table(self._values), self._data.shape
        steps = int(np.clip(_FINAL_WORK / table.work, *_FINAL_STEPS))
        if any(self._gaps):  # long gaps slow EM, as its own fills confirm it
            steps = int(np.clip(_FINAL_WORK / table.work, steps, _MOST_STEPS))
        finals = [
            (improved(table, x.models[0], x.rank, x.prior, steps), share)
            for x, share in best.parts or [(best, 1.0)]
        ]
        final = blended(finals, best.rank) if best.parts else finals[0][0]
        calibration = Calibration(
            self._held(best.models), best.squares, self._cols, n, self._gaps.is_down
        )
        # A row seems to fit a model that was trained on it, so another one judges it.
        judges, models = np.full(m, -1), [*best.models, final]
        if self._gaps.is_down:
            judges[:] = 0
        for number, fold in list(enumerate(self._folds))[::-1]:
            judges[self._chosen[fold.rows]] = number
        means, scales, spreads = self._means, self._scales, self._spreads

        def read(block: Observations) -> tuple[Array, Array]:
            values, own = (block.dense() - means) / scales, judges[block.span]
            variances = np.empty(values.shape, np.float32)
            for number in np.unique(own):
                found = Table(values[own == number]).predictions(models[number])
                variances[own == number] = calibration.variances(found, slice(None))
            left = Table(values).filled(final) @ (final.precision @ final.loadings)
            return left, np.sqrt(variances)

        left, deviations = map(np.vstack, zip(*self._data.gathered(read)))
        rows, cols = np.nonzero(table.is_missing | ~table.is_missing.any())
        error = calibration.typical_error(
            (deviations[self._chosen[rows], cols] * self._units[cols]) ** 2,
            cols,
            rows if self._gaps.is_along else np.arange(len(rows)),
        )
        self._path.add(best.prior.rows, best.rank, error)
        model = Gaussian(
            means + spreads * final.mean,
            spreads[:, None] * final.loadings,
            scales**2 * final.noise,
        )
        factors = Factors(left, model.loadings, np.zeros(m), model.mean)
        spread = Spread(np.ones(m), spreads, deviations)
        return Outcome(factors, "gaussian", best.prior.rows, error, spread, model)

    def _search(self) -> Candidate:
        n, fixed = self._values.shape[1], self._choices.rank
        start, rows = [independent(n)] * len(self._folds), _FIRST_PRIOR * n
        empty = self._attempt(start, 0, Prior(rows), steps=1)
        if not self._highest:
            return empty
        # A low rank would invent the covariance of columns never seen together.
        is_seen = 1.0 * ~np.isnan(self._values)
        is_linked = (is_seen.T @ is_seen + np.eye(n)) > 0
        is_known = not any(self._gaps) or is_linked.all()
        prior = Prior(rows, False, None if is_known else is_linked)
        plain = self._attempt(empty.models, self._highest, prior)
        plain = self._descend(plain, 1 / _RATIO, patience=2)
        if self._gaps.is_down:  # a few runs of rows can tell no more
            return plain
        series = None
        if self._gaps.is_along or is_series(plain.models[0]):
            series = self._attempt(
                plain.models, self._highest, prior._replace(is_serial=True)
            )
            weaker = self._descend(series, 1 / _RATIO, patience=2)
            series = self._descend(series, _RATIO, 1) if weaker is series else weaker
        is_far_behind = series and plain.loss > _FAR * series.loss
        if fixed is None and self._highest > 1 and is_known and not is_far_behind:
            self._lower_rank(plain)
        if fixed is None:
            plain = simplest([x for x in self._tried if not x.prior.is_serial])
        if not series or fixed is not None:
            return min(plain, series or plain, key=lambda x: x.loss)
        behind = excess(series.losses, plain.losses)
        if series.loss > _FAR * plain.loss or behind > _CLEAR * self._gaps.is_along:
            return plain
        return (
            series if is_far_behind or behind < -_CLEAR else self._blend(plain, series)
        )

    def _blend(self, *tied: Candidate) -> Candidate:
        """Average models that validation cannot tell apart, each by its errors."""
        parts = []
        for one in tied:
            variances = self._held(one.models).variances
            parts.append((one, float(self._weights @ variances) / one.loss))
        total = sum(weight for _, weight in parts)
        models = [
            blended(
                [(one.models[i], weight / total) for one, weight in parts],
                self._highest,
            )
            for i in range(len(self._folds))
        ]
        shares = tuple((one, weight / total) for one, weight in parts)
        return self._judged(models, self._highest, tied[-1].prior)._replace(
            parts=shares
        )

    def _lower_rank(self, full: Candidate) -> None:
        low = self._best_rank(full)
        if low.loss < (1 + 100 * _GAIN) * full.loss:
            for ratio in 1 / _RATIO, _RATIO:
                if (tuned := self._descend(low, ratio, patience=1)) is not low:
                    break
            self._shed(tuned)

    def _descend(self, best: Candidate, ratio: float, patience: int) -> Candidate:
        """Move the prior by this ratio, until it has failed to gain so many times."""
        last, failures = best, 0
        while failures < patience and last.prior.rows > _LEAST_PRIOR:
            prior = last.prior._replace(rows=ratio * last.prior.rows)
            last = self._attempt(last.models, last.rank, prior)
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
        prior = full.prior._replace(rows=min(full.prior.rows, full.prior.rows**0.5))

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
        self, start: list[Gaussian], rank: int, prior: Prior, steps: int = _STEPS
    ) -> Candidate:
        pairs = zip(self._folds, start)
        models = [improved(x.training, model, rank, prior, steps) for x, model in pairs]
        return self._judged(models, rank, prior)

    def _held(self, models: list[Gaussian]) -> Predictions:
        parts = (
            [x[fold.is_scored] for x in fold.held.predictions(model)]
            for fold, model in zip(self._folds, models)
        )
        return Predictions(*map(np.concatenate, zip(*parts)))

    def _judged(self, models: list[Gaussian], rank: int, prior: Prior) -> Candidate:
        squares = (np.clip(self._held(models).means, *self._bounds) - self._truth) ** 2
        losses = np.bincount(self._owners, self._weights * squares)
        losses = losses[np.bincount(self._owners) > 0]
        error = math.sqrt(np.mean(squares * self._units[self._cols] ** 2))
        self._path.add(prior.rows, rank, error)
        self._tried.append(
            Candidate(models, rank, prior, squares, losses, losses.mean())
        )
        return self._tried[-1]


def _bisected(loss: Callable[[int], float], best: int, highest: int) -> int:
    """Narrow in on the best rank, from one of those that were tried first."""
    step = best // 4
    while step:
        near = (x for x in (best, best - step, best + step) if 0 < x < highest)
        best, step = min(near, key=loss), step // 2
    return best
