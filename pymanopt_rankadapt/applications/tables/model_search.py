"""From observations to a fitted model: the path of ``complete`` and the imputer."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...kernels.threads import single_threaded_blas
from ..completion.cells import Cells, picked, sample, whole, without_empty
from ..completion.observations import Observations
from . import exact
from .choices import Choices
from .columns import Columns, column_ranges, describe, unbounded
from .completion_model import PathStep
from .fitter import Fit, Fitter, Form, is_ragged
from .gaps import Gaps, gaps_of
from .groups import connected_groups
from .loss_search import search_under_loss
from .narrow import TALL, NarrowSearch, is_narrow
from .outcome import Outcome
from .screening import Screen, screened
from .spectra import has_tastes, leaves_noise
from .validation import Path, Split
from .wide import WideSearch

# If a table is of exactly low rank, Gaussian rows leave most squared errors well below
# these shares of the variance: if it has so many rows for each column, and otherwise.
_MOST, _EXACT_IF_LONG, _LONG, _EXACT_IF_FULL = 0.75, 1e-5, 10, 1e-3
# That holds for tables with this share of their cells.
_FULL = 0.6
# A row costs the cube of its gaps. With more than this, a nuclear norm does as well.
_GAPPY = 50
# Fewer rows than this show no range of a column's own.
_FEW_ROWS = 30


class Found(NamedTuple):
    """An outcome, with what was learned about the data on the way."""

    outcome: Outcome
    columns: Columns
    raw: Cells
    """What was fitted: the data without outliers or empty rows and columns."""
    observed: tuple[Array, Array]
    """Marks the rows and the columns that it has."""
    bounds: Array | None
    """The plausible range of each column, or None if predictions are not clipped."""
    groups: tuple[Array, Array] | None
    path: list[PathStep]
    fallback: Outcome | None = None
    """For the cells that an exact fit leaves free."""
    screen: Screen | None = None
    screened: Array | None = None
    """Marks the columns that the screen knows."""
    outliers: tuple[Array, Array, Array] = (
        np.zeros(0, int),
        np.zeros(0, int),
        np.zeros(0),
    )
    """The rows, columns and values of the cells that were left out."""


def fit_best(given: Cells, choices: Choices) -> Found:
    """Choose a model and fit it."""
    (data, observed), path = without_empty(given), Path(choices.verbosity)
    with single_threaded_blas():
        if choices.loss:
            outcome, columns, bounds = search_under_loss(data, choices, path)
            groups = connected_groups(data)
            return Found(outcome, columns, data, observed, bounds, groups, path.steps)
        is_scaled = describe(data, choices.scale, True).is_scaled
        screen, marks = screened(data, is_scaled)
        out = picked(data, marks) if marks else None
        if not (out and 0 < out.size < data.size):
            found = _searched(data, choices, path, observed)
            return found._replace(screen=screen, screened=observed[1])
        rest, kept = without_empty(_less(data, out))
        found = _searched(rest, choices, path, tuple(map(_nested, observed, kept)))
    if found.outcome.method == "exact":  # what it reproduces was no typo
        i, j = (mask.cumsum()[x] - 1 for mask, x in zip(kept, (out.rows, out.cols)))
        centres, units, _ = found.columns
        fitted = centres[j] + units[j] * found.outcome.factors.predict(i, j)
        out = out.subset(~np.isclose(fitted, out.values, atol=0))
    rows, cols = (
        np.flatnonzero(mask)[x] for mask, x in zip(observed, (out.rows, out.cols))
    )
    return found._replace(
        screen=screen, screened=observed[1], outliers=(rows, cols, out.values)
    )


def _searched(
    data: Cells, choices: Choices, path: Path, observed: tuple[Array, ...]
) -> Found:
    found = (search := _Search(data, choices, path)).found(observed)
    if found.outcome.method == "exact" or not search.may_be_series():
        return found
    turned = _Search(data, choices, path, as_series=True).found(observed)
    return min(turned, found, key=lambda x: x.outcome.validation_error)


def _less(data: Cells, out: Observations) -> Cells:
    n = np.int64(data.shape[1])
    keys = out.rows * n + out.cols.astype(np.int64)
    return data.derived(
        lambda x: x.subset(~np.isin(x.rows.astype(np.int64) * n + x.cols, keys))
    )


def _nested(outer: Array, inner: Array) -> Array:
    """A mask of all, from one of those that ``outer`` marks."""
    mask = outer.copy()
    mask[outer] = inner
    return mask


class _Search:
    """The candidates for one set of observations, each computed when it is needed."""

    def __init__(
        self, raw: Cells, choices: Choices, path: Path, as_series: bool = False
    ) -> None:
        self._raw, self._choices, self._path = raw, choices, path
        self._groups, scale = (
            connected_groups(raw),
            False if as_series else choices.scale,
        )
        self._gaps = (
            Gaps() if self._groups else gaps_of(raw)
        )  # none is predicted across
        self._columns = columns = describe(raw, scale, choices.offsets)
        self._data = columns.standardized(raw)
        self._units = np.ones(raw.shape[1]) if choices.reports_scaled else columns.units
        self._is_turned = as_series or self._should_turn()
        self._is_long = self._is_turned and not any(self._gaps)
        # The Gaussian model has no weights and no nuclear norm, and always has means.
        self._is_gaussian = (
            is_narrow(raw, any(self._gaps), self._is_turned)
            and (
                any(self._gaps) or columns.is_scaled or self._gaps_per_draw() <= _GAPPY
            )
            and not raw.is_weighted
            and choices.penalty is None
            and choices.offsets
            and (choices.rank or 0) < raw.shape[not self._is_turned]
        )

    def found(self, observed: tuple[Array, ...]) -> Found:
        groups, fallback = self._groups, None
        if not (outcome := self._exact()):
            outcome = self._inexact(self._choices)
        elif outcome.freedom:
            last = self._path.steps[-1]
            fallback = self._inexact(replace(self._choices, rank=0))
            self._path.steps.append(last)
        bounds = None if outcome.method == "exact" else self._bounds
        masks, steps = (observed[0], observed[1]), self._path.steps
        return Found(
            outcome, self._columns, self._raw, masks, bounds, groups, steps, fallback
        )

    def may_be_series(self) -> bool:
        """Whether the columns may be series of one measure, and so be the draws."""
        is_free = self._is_gaussian and not (self._is_turned or self._choices.scale)
        (m, n), is_down = self._raw.shape, self._gaps.is_down
        return (
            is_free
            and is_down
            and m <= 2 * TALL * n
            and is_narrow(self._raw, True, True)
        )

    def _should_turn(self) -> bool:
        """Whether the columns are so many that they must be the Gaussian's draws."""
        (m, n), has_shapes = self._raw.shape, any(self._gaps)
        if self._columns.is_scaled or not is_narrow(self._raw, has_shapes, True):
            return False
        is_many = n >= TALL * m and not self._gaps.is_along
        return is_many or not is_narrow(self._raw, has_shapes)

    def _gaps_per_draw(self) -> float:
        return (math.prod(self._raw.shape) - self._raw.size) / self._raw.shape[
            self._is_turned
        ]

    def _inexact(self, wide_choices: Choices) -> Outcome:
        # Many short draws are slow, and gain nothing where least squares finds all.
        if not self._is_gaussian or (self._is_long and self._is_settled):
            return self._wide(wide_choices).outcome()
        outcome = self._narrow.outcome()
        return outcome.transposed() if self._is_turned else outcome

    def _exact(self) -> Outcome | None:
        """The fit, if the data are of exactly low rank."""
        if self._choices.penalty or self._choices.rank == 0:
            return None
        size, (m, n) = self._data.size, self._data.shape
        if (
            self._is_gaussian
            and not self._is_long
            and size >= max(_FULL * m * n, exact.TINY)
        ):
            is_long = m >= _LONG * n and not any(self._gaps)
            limit = _EXACT_IF_LONG if is_long else _EXACT_IF_FULL
            if self._narrow.loss_quantile(_MOST) > limit:
                return None
            return self._growth.exact
        return self._growth.exact or self._exact_without_offsets()

    @cached_property
    def _bounds(self) -> Array | None:
        if self._choices.clip is False:
            return None
        is_own = self._columns.is_scaled or (
            is_narrow(self._raw)
            and not self._is_turned
            and self._raw.shape[0] >= _FEW_ROWS
        )
        return column_ranges(self._raw, not is_own)

    @cached_property
    def _standard_bounds(self) -> Array:
        if self._bounds is None:
            return unbounded(self._data.shape[1])
        return (self._bounds - self._columns.centres) / self._columns.units

    @cached_property
    def _scattered(self) -> tuple[Split, Fitter]:
        return self._parted(self._data, Gaps(), self._choices.offsets)

    def _parted(self, data: Cells, gaps: Gaps, offsets: bool) -> tuple[Split, Fitter]:
        # An offset for a whole row means something only if the columns share a unit.
        form = Form((offsets and not self._columns.is_scaled, offsets))
        split = Split(data, self._choices, self._units, gaps)
        return split, Fitter(
            data, form, self._choices.seed, split.training, self._rounding
        )

    @cached_property
    def _rounding(self) -> float:
        some = sample(self._raw)
        values = some.values / self._columns.units[some.cols]
        return some.precision() * math.sqrt(np.mean(values**2))

    @cached_property
    def _growth(self) -> exact.Growth:
        return self._grow(self._data, *self._scattered)

    @cached_property
    def _is_settled(self) -> bool:
        """Whether least squares leaves only noise, in cells that fall by chance."""
        fit, training = self._growth.best, self._scattered[0].training
        return (
            fit is not None
            and leaves_noise(fit.factors, training)
            and not has_tastes(self._data)
        )

    def _grow(self, data: Cells, split: Split, fitter: Fitter) -> exact.Growth:
        bound = self._choices.rank_bound(data.shape)
        return exact.grow(data, split, fitter, bound, self._rounding, self._path)

    def _exact_without_offsets(self) -> Outcome | None:
        """Offsets are further unknowns, which scarce samples may not afford."""
        best, fitter = self._growth.best, self._scattered[1]
        if (
            not self._choices.offsets
            or (is_ragged(self._data) and not is_narrow(self._data, True))
            or (best and fitter.redundancy(best.factors.rank + 1) > exact.PLENTY)
        ):
            return None
        shift = self._columns.centres / self._columns.units
        data = self._data.derived(lambda x: x.with_values(x.values + shift[x.cols]))
        found = self._grow(data, *self._parted(data, Gaps(), False)).exact
        return found and found._replace(
            factors=found.factors._replace(column_offsets=-shift)
        )

    @cached_property
    def _narrow(self) -> NarrowSearch:
        data, gaps, bounds, units = (
            self._data,
            self._gaps,
            self._standard_bounds,
            self._units,
        )
        if self._is_turned:  # all columns then have the same bounds and unit
            data, first = whole(data).transposed(), np.zeros(data.shape[0], dtype=int)
            gaps, bounds, units = (
                gaps_of(data) if any(gaps) else gaps,
                bounds[:, first],
                units[first],
            )
        return NarrowSearch(
            data,
            gaps,
            self._choices,
            self._path,
            bounds,
            units,
            self._columns.is_scaled,
        )

    def _wide(self, choices: Choices) -> WideSearch:
        start: Fit | None = None
        if any(self._gaps):
            split, fitter = self._parted(self._data, self._gaps, choices.offsets)
        else:
            split, fitter = self._scattered
            if not choices.penalty and choices.rank != 0:
                start = self._growth.best
        return WideSearch(
            self._data,
            split,
            fitter,
            choices,
            self._path,
            self._standard_bounds,
            start,
            bool(start and self._is_settled),
        )
