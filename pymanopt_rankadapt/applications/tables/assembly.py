"""From what a search found to the model, in the user's units and positions."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...manifolds.points import Point, sorted_point
from ..completion.cells import Cells, sums
from ..completion.losses import Loss
from .choices import Choices
from .columns import Columns, ends
from .completion_model import CompletionModel, Doubt, PathStep
from .doubts import free_cells
from .gaps import is_table
from .groups import group_means
from .model_search import Found
from .outcome import Factors, Outcome, Spread
from .spread import column_deviations

# A component that was itself an offset is left at this share of the whole, or less.
_GONE = 1e-11


def model_of(found: Found, choices: Choices, labels: Any) -> CompletionModel:
    """The model, with an error that covers all the gaps of a table."""
    outcome, units = found.outcome, found.columns.units
    raw = found.raw
    rows, cols = found.observed
    deviations = column_deviations(raw)
    unknown = np.append(np.full(len(cols), deviations[-1]), deviations[-1])
    unknown[:-1][cols] = deviations[:-1]
    fallback = found.fallback
    if outcome.loss and not outcome.loss.is_plain:
        fallback = outcome._replace(factors=_margins(raw, outcome.loss))
    model = _bare(found, outcome, raw, choices, unknown)
    freedom = tuple(
        Factors(*map(_expanded, change, (rows, cols, rows, cols)))
        for change in outcome.freedom
    )
    doubt = model._doubt and model._doubt._replace(
        freedom=freedom,
        fallback=fallback and _bare(found, fallback, raw, choices, unknown),
    )
    square, gaps = model.validation_error**2, math.prod(raw.shape) - raw.size
    if found.fallback and gaps:
        (i, j), share = free_cells(found)
        errors = units[j] * found.fallback.spread.at(i, j)
        square += (
            share
            * math.prod(raw.shape)
            / gaps
            * float(np.mean(errors**2) if len(i) else 0)
        )
    if (empty := int(np.sum(~rows))) and is_table(raw) and not outcome.loss:
        lacking = empty * float(np.sum(deviations[:-1] ** 2))
        square = (gaps * square + lacking) / (gaps + empty * raw.shape[1])
    path, error = model.path, model.validation_error
    if square > error**2:
        path = [*path, PathStep(model.penalty, model.rank, error := math.sqrt(square))]
    return replace(
        model, labels=labels, validation_error=error, path=path, _doubt=doubt
    )


def _bare(
    found: Found, outcome: Outcome, raw: Cells, choices: Choices, unknown: Array
) -> CompletionModel:
    (centres, units, is_scaled), (rows, cols) = found.columns, found.observed
    factors, groups = outcome.factors, found.groups
    if choices.offsets:
        factors = _centred(factors, groups, is_scaled)
    u, s, vt = _svd(factors, outcome.factors, found.columns)
    column_offsets = centres + units * factors.column_offsets
    mean = 0.0 if is_scaled else float(column_offsets.mean())
    low, high = -math.inf, math.inf
    if choices.clip or found.bounds is not None:
        values, is_piled = ends(raw, True)
        low, high = np.where(
            is_piled[:, 0] | bool(choices.clip), values[:, 0], (low, high)
        )
    column_bounds = None
    if found.bounds is not None:
        column_bounds = np.outer([-np.inf, np.inf], np.ones(len(cols)))
        column_bounds[:, cols] = found.bounds
    by_row, by_column, table = outcome.spread
    spread = Spread(
        _expanded(by_row, rows),
        _expanded(units * by_column, cols),
        None if table is None else _expanded(_expanded(table, rows).T, cols).T,
    )
    return CompletionModel(
        point=Point(_expanded(u, rows), s, _expanded(vt.T, cols).T),
        mean=mean,
        row_offsets=_expanded(factors.row_offsets, rows),
        column_offsets=_expanded(column_offsets - mean, cols),
        bounds=(float(low), float(high)),
        penalty=outcome.penalty,
        validation_error=outcome.validation_error,
        path=found.path,
        rank_limited=choices.rank is None
        and choices.rank_bound(raw.shape) == factors.rank < min(raw.shape),
        observed=(rows, cols),
        labels=None,
        method=outcome.method,
        loss=outcome.loss.name if outcome.loss else "squared",
        is_scaled=is_scaled,
        column_bounds=column_bounds,
        groups=groups and (_expanded(groups[0], rows), _expanded(groups[1], cols)),
        outliers=found.outliers[:2],
        _doubt=Doubt(spread, unknown),
    )


def _margins(data: Cells, loss: Loss) -> Factors:
    """Offsets that give each row's and column's mean, which those of a fit do not."""
    by_row, by_column = sums(data, lambda x: (x.masses, x.masses * x.values))
    mean = (by_row[1].sum() + 0.5) / (by_row[0].sum() + 1)
    rows, cols = (loss.link((x[1] + mean) / (x[0] + 1)) for x in (by_row, by_column))
    left, right = (np.zeros((size, 0)) for size in data.shape)
    return Factors(left, right, rows - rows.mean(), cols)


def _centred(
    factors: Factors, groups: tuple[Array, Array] | None, is_scaled: bool
) -> Factors:
    """The same cells within each group, with offsets that are row and column means."""
    left, right, row_offsets, column_offsets = factors
    rows, cols = groups or [np.zeros(len(x), dtype=int) for x in (left, right)]
    shift = group_means(left, rows)
    left = left - shift[rows]
    column_offsets = column_offsets + np.sum(right * shift[cols], axis=1)
    if not is_scaled:
        shift = group_means(right, cols)
        right = right - shift[cols]
        row_offsets = row_offsets + np.sum(left * shift[rows], axis=1)
    level = group_means(row_offsets, rows)
    return Factors(left, right, row_offsets - level[rows], column_offsets + level[cols])


def _svd(factors: Factors, whole: Factors, columns: Columns) -> Point:
    """The low-rank part in the data's units, with each column to its own accuracy."""
    size = thin.norm(whole.left @ thin.triangular(whole.right).T) if whole.rank else 0.0
    u, s, v = thin.svd_of_product(factors.left, factors.right)
    kept = s > _GONE * size
    rows = (v * s)[:, kept].T * columns.units
    turn = thin.svd(rows)[0]
    rows = turn.T @ rows
    s = np.linalg.norm(rows, axis=1)
    return sorted_point(Point(u[:, kept] @ turn, s, rows / np.where(s, s, 1)[:, None]))


def _expanded(compact: Array, observed: Array) -> Array:
    full = np.zeros((len(observed), *compact.shape[1:]), compact.dtype)
    full[observed] = compact
    return full
