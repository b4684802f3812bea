"""Matrix completion with nothing to tune."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from ..manifolds.points import Point, from_product
from ..observations.container import Observations
from ..observations.kernels.pattern import Pattern
from ..observations.kernels.threads import single_threaded_blas
from .fitter import Fit, Fitter, count_scales
from .model import CompletionModel, PathStep
from .selection import Candidate, Selection
from .tables import read_labelled

_DEFAULT_MAX_RANK = 100
# Seconds after which a run counts as long, and shows its progress.
_QUIET = 10.0


class Choices(NamedTuple):
    """The checked options of ``complete``."""

    max_rank: int | None
    rank: int | None
    penalty: float | None
    sides: tuple[bool, bool]
    """Whether rows, and whether columns, have offsets."""
    validation_fraction: float
    seed: int
    verbosity: int


def complete(
    data: Any,
    *,
    max_rank: int | None = None,
    seed: int = 0,
    shape: tuple[int, int] | None = None,
    weights: Any = None,
    rank: int | None = None,
    penalty: float | None = None,
    offsets: bool = True,
    clip: bool | None = None,
    validation_fraction: float = 0.1,
    verbosity: int = 1,
) -> CompletionModel:
    """Complete a matrix, choosing the rank and the shrinkage from the data.

    It minimizes ½ Σ wᵢⱼ (μ + αᵢ + βⱼ + Xᵢⱼ − Aᵢⱼ)² plus a penalty on the nuclear norm
    of X, weighted by the square roots of the row and column counts, subject to
    rank(X) ≤ r. The penalty and r are chosen on held-out entries, and then all the
    data are fitted. Data of exactly low rank get no penalty and are recovered exactly.

    Args:
        data: Anything that ``problems.completion`` takes, a wide pandas DataFrame, or
            a Series with a two-level index.
        max_rank: The highest rank to try. By default 100.
        seed: For the held-out part and the partial SVDs.
        shape: The matrix's shape, for triplets.
        weights: As for ``problems.completion``, or a pandas object like ``data``.
        rank: Fix the rank. It comes out lower only if the data or ``penalty`` leave
            no more to fit.
        penalty: Fix the penalty.
        offsets: Whether to fit μ, α and β.
        clip: Whether to keep predictions within the observed range. By default each
            end of the range is kept if the observations pile up on it.
        validation_fraction: The share of the entries to hold out.
        verbosity: 0 is silent, 1 shows progress on standard error once a run has
            taken ten seconds, and 2 shows it from the start.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 40))
        >>> model = complete(np.where(rng.random((60, 40)) < 0.5, truth, np.nan))
        >>> model.rank, np.allclose(model.to_dense(), truth)
        (3, True)
    """
    sides = bool(offsets), bool(offsets)
    choices = checked(
        Choices(max_rank, rank, penalty, sides, validation_fraction, seed, verbosity)
    )
    observations, labels = read_labelled(data, shape, weights)
    for name, value in (("max_rank", max_rank), ("rank", rank)):
        if value:
            _checks.integer(name, value, 1, min(observations.shape))
    compact, observed = without_empty(observations)
    outcome = fit_best(compact, choices)
    low_rank, mean, row_offsets, column_offsets = _parts(outcome.fit, offsets)
    u, s, vt = low_rank
    rows, cols = observed
    bounds = -math.inf, math.inf
    if clip or (clip is None and outcome.penalty):
        bounds = observed_bounds(compact.values, bool(clip))
    return CompletionModel(
        point=Point(_expanded(u, rows), s, _expanded(vt.T, cols).T),
        mean=mean,
        row_offsets=_expanded(row_offsets, rows),
        column_offsets=_expanded(column_offsets, cols),
        bounds=bounds,
        penalty=outcome.penalty,
        validation_error=outcome.validation_error,
        path=outcome.path,
        rank_limited=rank is None
        and (max_rank or _DEFAULT_MAX_RANK) == outcome.fit.rank < min(compact.shape),
        observed=observed,
        labels=labels,
    )


def checked(choices: Choices) -> Choices:
    """Refuse invalid options."""
    if choices.max_rank is not None:
        _checks.integer("max_rank", choices.max_rank, 1)
    if choices.rank is not None:
        _checks.integer("rank", choices.rank, 0, choices.max_rank or math.inf)
    if choices.penalty is not None:
        _checks.number("penalty", choices.penalty, 0)
    _checks.fraction("validation_fraction", choices.validation_fraction)
    _checks.integer("seed", choices.seed, 0)
    _checks.integer("verbosity", choices.verbosity, 0)
    return choices


def without_empty(data: Observations) -> tuple[Observations, tuple[Array, Array]]:
    """Drop empty rows and columns. Also return masks of those that stay."""
    rows, cols = (count > 0 for count in data.counts())
    indptr = data.pattern.indptr[np.append(rows, True)]
    indices = (np.cumsum(cols, dtype=np.int32) - 1)[data.pattern.cols]
    pattern = Pattern(indptr, indices, (int(rows.sum()), int(cols.sum())))
    return Observations(pattern, data.values, data.weights), (rows, cols)


class Outcome(NamedTuple):
    """The final fit, and how it was chosen."""

    fit: Fit
    penalty: float
    validation_error: float
    path: list[PathStep]


def fit_best(data: Observations, choices: Choices) -> Outcome:
    """Choose on a held-out part, then fit all the data. No row or column is empty."""
    held = np.zeros(data.size, dtype=bool)
    count = min(int(choices.validation_fraction * data.size), data.size - 1)
    held[
        np.random.default_rng(choices.seed).choice(data.size, count, replace=False)
    ] = True
    scales, training = count_scales(data), data.subset(~held)

    def fitter(part: Observations, sides: tuple[bool, bool]) -> Fitter:
        return Fitter(part, scales, sides, choices.seed, part.size / data.size)

    with single_threaded_blas():
        selection = Selection(
            fitter(training, choices.sides), data.subset(held), _reporter(choices)
        )
        best = _choose(
            selection,
            choices,
            min(data.shape),
            lambda: fitter(training, (False, False)),
        )
        final = fitter(data, best.sides)
        fit, penalty = final.empty(), best.penalty
        if best.max_rank:
            fit, _ = final.fit(
                best.max_rank, penalty, best.fit, **final.accuracy(penalty)
            )
    return Outcome(fit, penalty, math.sqrt(best.loss), selection.path)


def _choose(
    selection: Selection, choices: Choices, limit: int, plain: Callable[[], Fitter]
) -> Candidate:
    rank, penalty = choices.rank, choices.penalty
    max_rank = min(rank or choices.max_rank or _DEFAULT_MAX_RANK, limit)
    empty = selection.empty()
    if rank == 0 or not selection.fitter.max_penalty:
        return empty
    if penalty:
        return selection.attempt(max_rank, penalty, empty.fit)
    exact = selection.least_squares(selection.fitter, max_rank)
    if (
        exact is None
        and any(choices.sides)
        and (not selection.fitter.is_ragged or limit < 10)
    ):
        # Offsets are further unknowns, which scarce samples may not afford.
        exact = selection.least_squares(plain(), max_rank)
    if exact is not None:
        return exact
    if penalty is None and len(empty.losses):
        selection.refine(selection.penalty_path(max_rank, empty), may_cut=rank is None)
    if rank is not None and all(step.rank != max_rank for step in selection.path):
        selection.attempt(max_rank, 0.0, empty.fit)
    best = selection.choice(rank) if rank or len(empty.losses) else empty
    return best if penalty is None else best._replace(penalty=0.0)


def _reporter(choices: Choices) -> Callable[[PathStep], None]:
    started = time.perf_counter()

    def report(step: PathStep) -> None:
        elapsed = time.perf_counter() - started
        if choices.verbosity > 1 or (choices.verbosity and elapsed > _QUIET):
            print(
                f"complete: {elapsed:5.1f} s, penalty {step.penalty:<9.4g} rank "
                f"{step.rank:<4} validation error {step.validation_error:.5g}",
                file=sys.stderr,
            )

    return report


def observed_bounds(values: Array, always: bool) -> tuple[float, float]:
    """The ends of the observed range: both, or those on which the values pile up."""
    low, high = (
        float(end)
        if always or np.sum(values == end) > 5 + len(values) / 200
        else beyond
        for end, beyond in ((values.min(), -math.inf), (values.max(), math.inf))
    )
    return low, high


def _parts(fit: Fit, has_offsets: bool) -> tuple[Point, float, Array, Array]:
    """Split a fit so that the offsets are its row and column means."""
    left, right = fit.factors()
    mean, (rows, cols) = fit.mean, fit.offsets
    size = np.linalg.norm(left) * np.linalg.norm(right) / max(fit.rank, 1)
    if has_offsets:
        a, b = left.mean(axis=0), right.mean(axis=0)
        left, right = left - a, right - b
        mean += float(rows.mean() + cols.mean() + a @ b)
        rows, cols = rows - rows.mean() + left @ b, cols - cols.mean() + right @ a
    point = from_product(left, right)
    # A component that was itself an offset is now gone, to the solver's accuracy.
    return point.truncated(int(np.sum(point.s > 1e-11 * size))), mean, rows, cols


def _expanded(compact: Array, observed: Array) -> Array:
    full = np.zeros((len(observed), *compact.shape[1:]))
    full[observed] = compact
    return full
