"""Matrix completion with nothing to tune."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point, in_order
from ..observations import losses
from .choices import Choices
from .columns import piled_bounds, warn_if_transposed
from .groups import group_means
from .model import CompletionModel
from .outcome import Factors
from .search import Found, fit_best
from .tables import Pivot, read_labelled

# A component that was itself an offset is left at this share of the whole, or less.
_GONE = 1e-11


def complete(
    data: Any,
    *,
    max_rank: int | None = None,
    seed: int = 0,
    shape: tuple[int, int] | None = None,
    weights: Any = None,
    loss: str = "squared",
    index: Any = None,
    columns: Any = None,
    values: Any = None,
    scale: bool | None = None,
    rank: int | None = None,
    penalty: float | None = None,
    offsets: bool = True,
    clip: bool | None = None,
    validation_fraction: float = 0.1,
    verbosity: int = 1,
) -> CompletionModel:
    """Complete a matrix, choosing the rank and the shrinkage from the data.

    The model is an offset for each row and column, plus a matrix of low rank. Data of
    exactly low rank are recovered exactly. The rows of a narrow table are taken as
    draws from a Gaussian whose covariance is of low rank plus a diagonal. Larger and
    sparser matrices are fitted under a nuclear-norm penalty, with the pattern of
    observed cells as features if that helps. Held-out cells decide among these, and
    the chosen model is then fitted to all the data.

    Args:
        data: Anything that ``problems.completion`` takes, a wide pandas or polars
            DataFrame, a long one with ``index``, ``columns`` and ``values``, or a
            pandas Series with a two-level index.
        max_rank: The highest rank to try. By default 100.
        seed: For the held-out cells and the partial SVDs.
        shape: The matrix's shape, for triplets.
        weights: As for ``problems.completion``, a frame or Series like ``data``, or
            the name of a column of a long frame.
        loss: ``"squared"``, ``"huber"`` for gross errors, ``"logistic"`` for 0 and 1
            (or −1 and 1), or ``"poisson"`` for counts. The last two predict
            probabilities of a 1, and rates.
        index: In a long frame, the column that holds each cell's row label.
        columns: The column that holds its column label.
        values: The column that holds its value.
        scale: Whether each column is in a unit of its own. By default they are if
            their spreads differ widely. Results are in the data's units either way.
        rank: Fix the rank. It comes out lower only if the data or ``penalty`` leave
            no more to fit.
        penalty: Fix the weight of the nuclear norm, and so choose that model.
        offsets: Whether to fit offsets.
        clip: Whether to keep predictions within the observed range. By default they
            may pass it by a quarter of its width, but not where the observations pile
            up on an end, nor across zero. An exact fit is not clipped.
        validation_fraction: The share of the cells to hold out. Narrow tables are
            cross-validated instead.
        verbosity: 0 is silent, 1 shows progress on standard error once a run has
            taken ten seconds, and 2 shows it from the start.

    Returns:
        The fitted model, which predicts any cell.

    Raises:
        ValueError: If the data hold no numbers, text, dates or infinities, give a
            cell twice or a value that the loss cannot take, or look like a long table
            that was not declared as one.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 40))
        >>> model = complete(np.where(rng.random((60, 40)) < 0.5, truth, np.nan))
        >>> model.rank, np.allclose(model.to_dense(), truth)
        (3, True)
    """
    choices = Choices(
        max_rank,
        rank,
        penalty,
        scale,
        seed,
        bool(offsets),
        clip,
        validation_fraction,
        verbosity,
        loss=losses.named(loss),
    )
    observations, labels = read_labelled(
        data, shape, weights, Pivot(index, columns, values)
    )
    if choices.loss:
        observations = choices.loss.checked(observations, labels)
    if rank:
        _checks.integer("rank", rank, 0, min(observations.shape))
    compact, (rows, cols) = observations.without_empty()
    if scale is None and not choices.loss:
        warn_if_transposed(compact)
    found = fit_best(compact, choices)
    outcome, groups = found.outcome, found.groups
    factors = _centred(found) if offsets else outcome.factors
    (u, s, vt), (centres, units, is_scaled) = _svd(factors, found), found.columns
    column_offsets = centres + units * factors.column_offsets
    mean = 0.0 if is_scaled else float(column_offsets.mean())
    bounds = -math.inf, math.inf
    if clip or found.bounds is not None:
        bounds = piled_bounds(compact.values, bool(clip))
    column_bounds = None
    if found.bounds is not None:
        column_bounds = np.outer([-np.inf, np.inf], np.ones(len(cols)))
        column_bounds[:, cols] = found.bounds
    left_out = compact.subset(found.outliers).pattern
    return CompletionModel(
        point=Point(_expanded(u, rows), s, _expanded(vt.T, cols).T),
        mean=mean,
        row_offsets=_expanded(factors.row_offsets, rows),
        column_offsets=_expanded(column_offsets - mean, cols),
        bounds=bounds,
        penalty=outcome.penalty,
        validation_error=outcome.validation_error,
        path=found.path,
        rank_limited=rank is None
        and choices.rank_bound(compact.shape) == factors.rank < min(compact.shape),
        observed=(rows, cols),
        labels=labels,
        method=outcome.method,
        loss=loss,
        is_scaled=is_scaled,
        column_bounds=column_bounds,
        groups=groups and (_expanded(groups[0], rows), _expanded(groups[1], cols)),
        outliers=(
            np.flatnonzero(rows)[left_out.rows],
            np.flatnonzero(cols)[left_out.cols],
        ),
    )


def _centred(found: Found) -> Factors:
    """The same cells within each group, with offsets that are row and column means."""
    left, right, row_offsets, column_offsets = found.outcome.factors
    rows, cols = found.groups or [np.zeros(len(x), dtype=int) for x in (left, right)]
    shift = group_means(left, rows)
    left = left - shift[rows]
    column_offsets = column_offsets + np.sum(right * shift[cols], axis=1)
    if not found.columns.is_scaled:
        shift = group_means(right, cols)
        right = right - shift[cols]
        row_offsets = row_offsets + np.sum(left * shift[rows], axis=1)
    level = group_means(row_offsets, rows)
    return Factors(left, right, row_offsets - level[rows], column_offsets + level[cols])


def _svd(factors: Factors, found: Found) -> Point:
    """The low-rank part in the data's units, with each column to its own accuracy."""
    whole = found.outcome.factors
    size = thin.norm(whole.left @ thin.triangular(whole.right).T) if whole.rank else 0.0
    u, s, v = thin.svd_of_product(factors.left, factors.right)
    kept = s > _GONE * size
    rows = (v * s)[:, kept].T * found.columns.units
    turn = thin.svd(rows)[0]
    rows = turn.T @ rows
    s = np.linalg.norm(rows, axis=1)
    return in_order(Point(u[:, kept] @ turn, s, rows / np.where(s, s, 1)[:, None]))


def _expanded(compact: Array, observed: Array) -> Array:
    full = np.zeros((len(observed), *compact.shape[1:]), compact.dtype)
    full[observed] = compact
    return full
