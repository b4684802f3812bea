"""The search under a loss other than least squares."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from ..observations.losses import Huber, Loss
from .choices import Choices
from .columns import Columns, by_column, column_ranges, describe
from .fitter import Fitter, Form
from .linked import fit_linked
from .narrow import is_narrow
from .outcome import Outcome
from .validation import Path, Report, Split
from .wide import WideSearch

# Huber's threshold over the median error. It is 1.345 deviations of normal noise, at
# which the fit is 95% efficient.
_THRESHOLD = 2.0
# The search is made again while that falls below this share, up to so many times.
_FALL, _SEARCHES = 0.5, 4
# Centres and units are taken with values drawn in to this many median deviations.
_DRAWN_IN = 6.0


def search_under_loss(
    raw: Observations, choices: Choices, path: Path
) -> tuple[Outcome, Columns, Observations, Array | None]:
    """The outcome, the columns, the standardized data and any bounds on predictions."""
    loss, n = choices.loss, raw.shape[1]
    assert loss
    columns, bounds = Columns(np.zeros(n), np.ones(n), False), None
    if loss.is_plain:
        columns = describe(_drawn_in(raw), choices.scale, choices.offsets)
        if choices.clip is not False:
            bounds = column_ranges(raw, not columns.is_scaled)
    data = columns.standardized(raw)
    report = Report(np.ones(n) if choices.reports_scaled else columns.units, None)
    limits = np.outer([-np.inf, np.inf], np.ones(n))
    if bounds is not None:
        limits = (bounds - columns.centres) / columns.units

    def search(loss: Loss) -> tuple[WideSearch, Split]:
        split = Split(data, choices.validation_fraction, report, choices.seed, loss)
        sides = choices.offsets and not columns.is_scaled, choices.offsets
        fitter = Fitter(data, Form(sides, 0.0, loss), choices.seed, split.training)
        return WideSearch(data, split, fitter, choices, path, limits, None), split

    if loss.is_plain:
        threshold = _threshold(data.values - np.median(data.values) * choices.offsets)
    for _ in range(_SEARCHES):
        found, split = search(loss := Huber(threshold) if loss.is_plain else loss)
        if not isinstance(loss, Huber) or not split.is_held.any():
            break
        errors = (
            found.best.fit.factors.predict(*split.cells) - data.values[split.is_held]
        )
        if (threshold := _threshold(errors)) > _FALL * loss.threshold:
            break
    outcome = _linked(data, loss, choices, split, found.best.loss, path)
    return (outcome or found.outcome())._replace(loss=loss), columns, data, bounds


def _linked(
    data: Observations,
    loss: Loss,
    choices: Choices,
    split: Split,
    rival: float,
    path: Path,
) -> Outcome | None:
    """Gaussian rows, if they suit the table and predict better than the rival."""
    training, n = split.training, data.shape[1]
    is_free = choices.penalty is None and choices.offsets and (choices.rank or 0) < n
    if loss.is_plain or data.weights is not None or not (is_free and is_narrow(data)):
        return None
    if not (training.counts()[1].all() and split.is_held.any()):
        return None
    _, factors, prior = fit_linked(training, loss, choices)
    losses = split.losses(factors.predict(*split.cells))
    path.add(prior, factors.rank, error := split.error(losses))
    if not losses.mean() < rival:
        return None
    model, factors, prior = fit_linked(data, loss, choices)
    return Outcome(factors, "gaussian", prior, error, model)


def _threshold(errors: Array) -> float:
    """Values that pile up on their median say nothing of the spread."""
    sizes = np.abs(errors[errors != 0])
    return _THRESHOLD * float(np.median(sizes)) if len(sizes) else 1.0


def _drawn_in(data: Observations) -> Observations:
    parts, cols = by_column(data), data.pattern.cols
    middles = np.array([np.median(part) for part in parts])
    widths = np.array([_threshold(x - middle) for x, middle in zip(parts, middles)])
    widths *= _DRAWN_IN / _THRESHOLD
    limits = (middles - widths)[cols], (middles + widths)[cols]
    return data.with_values(np.clip(data.values, *limits))
