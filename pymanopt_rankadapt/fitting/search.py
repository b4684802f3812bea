"""From observations to a fitted model: the path of ``complete`` and the imputer."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from ..observations.kernels.threads import single_threaded_blas
from . import exact
from .choices import Choices
from .columns import Columns, column_ranges, describe
from .fitter import Fit, Fitter, Form, is_ragged
from .groups import connected_groups
from .losses import search_under_loss
from .model import PathStep
from .narrow import NarrowSearch, is_narrow
from .outcome import Outcome
from .outliers import Fences, fences
from .validation import Path, Report, Split
from .wide import WideSearch

# With this many rows for each column, Gaussian rows do all that a penalty can.
_TALL = 10
# Held-out cells that it takes to tell whether a penalty does better.
_ENOUGH_HELD = 100
# If a table is of exactly low rank, Gaussian rows leave most squared errors well below
# these shares of the variance: if it is tall, and otherwise.
_MOST, _EXACT_IF_TALL, _EXACT_IF_FULL = 0.75, 1e-5, 1e-3
# That holds for tables with this share of their cells.
_FULL = 0.6


class Found(NamedTuple):
    """An outcome, with what was learned about the data on the way."""

    outcome: Outcome
    columns: Columns
    data: Observations
    """What was fitted: standardized, and without the outliers."""
    bounds: Array | None
    """The plausible range of each column, or None if predictions are not clipped."""
    fences: Fences | None
    outliers: Array
    """Marks the observations that were left out."""
    groups: tuple[Array, Array] | None
    path: list[PathStep]


def fit_best(data: Observations, choices: Choices) -> Found:
    """Choose a model and fit it, to data in which no row or column is empty."""
    groups, path = connected_groups(data), Path(choices.verbosity)
    with single_threaded_blas():
        if choices.loss:
            outcome, columns, data, bounds = search_under_loss(data, choices, path)
            none = np.zeros(data.size, dtype=bool)
            return Found(outcome, columns, data, bounds, None, none, groups, path.steps)
        search = _Search(data, choices, path)
        limits = fences(data, search.is_pooled)
        rows, cols = data.pattern.rows, data.pattern.cols
        outliers = limits.outliers(rows, cols, data.values)
        for index in (rows, cols) if outliers.any() else ():
            outliers &= np.bincount(index, ~outliers)[index] > 0  # none is left empty
        if outliers.any():
            search = _Search(data.subset(~outliers), choices, path)
        outcome = search.outcome()
    if outcome.method == "exact":  # what it reproduces was no typo
        i, j, values = rows[outliers], cols[outliers], data.values[outliers]
        centres, units, _ = search.columns
        fitted = centres[j] + units[j] * outcome.factors.predict(i, j)
        outliers[outliers] = ~np.isclose(fitted, values, atol=0)
    is_free = outcome.method == "exact"
    return Found(
        outcome,
        search.columns,
        search.data,
        None if is_free else search.bounds,
        None if is_free else limits,
        outliers,
        groups,
        path.steps,
    )


class _Search:
    """The candidates for one set of observations, each computed when it is needed."""

    def __init__(self, raw: Observations, choices: Choices, path: Path) -> None:
        self._raw, self._choices, self._path = raw, choices, path
        self.columns = columns = describe(raw, choices.scale, choices.offsets)
        self.data = columns.standardized(raw)
        (m, n), is_scaled = raw.shape, columns.is_scaled
        self.is_pooled = not (is_scaled or is_narrow(raw))
        self._report = Report(
            np.ones(n) if choices.reports_scaled else columns.units,
            None if self.is_pooled else m - raw.counts()[1],
        )
        # The Gaussian model has no weights and no nuclear norm, and always has means.
        self._is_gaussian = (
            is_narrow(raw)
            and raw.weights is None
            and choices.penalty is None
            and choices.offsets
            and (choices.rank or 0) < n
        )
        self._is_tall = m >= _TALL * n and raw.size >= exact.TINY

    @cached_property
    def bounds(self) -> Array | None:
        if self._choices.clip is False:
            return None
        return column_ranges(self._raw, self.is_pooled)

    @cached_property
    def exact_outcome(self) -> Outcome | None:
        """The fit, if the data are of exactly low rank."""
        if self._choices.penalty or self._choices.rank == 0:
            return None
        size, is_tall = self.data.size, self._is_tall
        is_full = size >= max(_FULL * math.prod(self.data.shape), exact.TINY)
        if self._is_gaussian and is_full:
            limit = _EXACT_IF_TALL if is_tall else _EXACT_IF_FULL
            if self._narrow.loss_quantile(_MOST) > limit:
                return None
            return self._growth.exact
        return self._growth.exact or self._exact_without_offsets()

    def outcome(self) -> Outcome:
        if found := self.exact_outcome:
            return found
        if not self._is_gaussian:
            return self._wide.outcome()
        is_comparable = self._split.is_held.sum() >= _ENOUGH_HELD
        if is_comparable and not (self._is_tall or self.columns.is_scaled):
            rival = self._wide.best
            if self._narrow.is_beaten(self._split.cells, rival.losses, rival.rank):
                return self._wide.outcome()
        return self._narrow.outcome()

    @cached_property
    def _split(self) -> Split:
        choices = self._choices
        return Split(self.data, choices.validation_fraction, self._report, choices.seed)

    @cached_property
    def _rounding(self) -> float:
        values = self._raw.values / self.columns.units[self._raw.pattern.cols]
        return self._raw.precision() * math.sqrt(np.mean(values**2))

    @cached_property
    def _fitter(self) -> Fitter:
        # An offset for a whole row means something only if the columns share a unit.
        offsets = self._choices.offsets
        form = Form((offsets and not self.columns.is_scaled, offsets))
        seed, training = self._choices.seed, self._split.training
        return Fitter(self.data, form, seed, training, self._rounding)

    @cached_property
    def _growth(self) -> exact.Growth:
        return self._grow(self.data, self._split, self._fitter)

    def _grow(self, data: Observations, split: Split, fitter: Fitter) -> exact.Growth:
        bound = self._choices.rank_bound(data.shape)
        return exact.grow(data, split, fitter, bound, self._rounding, self._path)

    def _exact_without_offsets(self) -> Outcome | None:
        """Offsets are further unknowns, which scarce samples may not afford."""
        choices, best = self._choices, self._growth.best
        if (
            not choices.offsets
            or (is_ragged(self.data) and not is_narrow(self.data))
            or (best and self._fitter.redundancy(best.factors.rank + 1) > exact.PLENTY)
        ):
            return None
        shift = self.columns.centres / self.columns.units
        data = self.data.with_values(self.data.values + shift[self.data.pattern.cols])
        split = Split(data, choices.validation_fraction, self._report, choices.seed)
        form = Form((False, False))
        fitter = Fitter(data, form, choices.seed, split.training, self._rounding)
        found = self._grow(data, split, fitter).exact
        return found and found._replace(
            factors=found.factors._replace(column_offsets=-shift)
        )

    @cached_property
    def _narrow(self) -> NarrowSearch:
        return NarrowSearch(
            self.data, self.columns, self._choices, self._report, self._path
        )

    @cached_property
    def _wide(self) -> WideSearch:
        choices, columns = self._choices, self.columns
        bounds = np.outer([-np.inf, np.inf], columns.units)
        if self.bounds is not None:
            bounds = (self.bounds - columns.centres) / columns.units
        start: Fit | None = None
        if not choices.penalty and choices.rank != 0:
            start = self._growth.best
        return WideSearch(
            self.data, self._split, self._fitter, choices, self._path, bounds, start
        )
