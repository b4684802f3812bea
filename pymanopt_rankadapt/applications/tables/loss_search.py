"""The search under a loss other than least squares."""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ..completion.cells import SAMPLE, Cells, sample
from ..completion.losses import Huber, Loss
from .choices import Choices
from .columns import Columns, by_column, column_ranges, describe, unbounded
from .fitter import Fitter, Form
from .gaps import gaps_of
from .linked import fit_linked
from .narrow import is_narrow
from .outcome import Outcome
from .spread import dispersion
from .validation import Path, Split
from .wide import WideSearch

# Huber's threshold over the median error. It is 1.345 deviations of normal noise, at
# which the fit is 95% efficient.
_THRESHOLD = 2.0
# The search is made again while that falls below this share, up to so many times.
_FALL, _SEARCHES = 0.5, 4
# Centres and units are taken with values drawn in to this many median deviations.
_DRAWN_IN = 6.0
# For the fit itself, they are drawn in to this many of the first thresholds.
_FARTHEST = 100.0


def search_under_loss(
    raw: Cells, choices: Choices, path: Path
) -> tuple[Outcome, Columns, Array | None]:
    """The outcome, the columns and any bounds on predictions."""
    loss, n, gaps = choices.loss, raw.shape[1], gaps_of(raw)
    assert loss
    columns, bounds, limits = (
        Columns(np.zeros(n), np.ones(n), False),
        None,
        unbounded(n),
    )
    data = raw
    if loss.is_plain:
        columns = describe(_drawn_in(raw), choices.scale, choices.offsets)
        if choices.clip is not False:
            bounds = column_ranges(raw, not columns.is_scaled)
            limits = (bounds - columns.centres) / columns.units
        values = sample(data := columns.standardized(raw)).values
        middle = np.median(values)
        threshold = _threshold(values - middle * choices.offsets)
        # The loss has the same slope however far out a value is, and sums stay exact.
        low, high = middle - _FARTHEST * threshold, middle + _FARTHEST * threshold
        data = data.derived(lambda x: x.with_values(np.clip(x.values, low, high)))
    units = np.ones(n) if choices.reports_scaled else columns.units
    sides = choices.offsets and not columns.is_scaled, choices.offsets
    for _ in range(_SEARCHES):
        loss = Huber(threshold) if isinstance(loss, Huber) else loss
        split = Split(data, choices, units, gaps, loss)
        fitter = Fitter(data, Form(sides, 0.0, loss), choices.seed, split.training)
        found = WideSearch(data, split, fitter, choices, path, limits, None)
        if not isinstance(loss, Huber) or not split.size:
            break
        errors = found.best.fit.factors.predict(*split.cells) - split.values
        if (threshold := _threshold(errors)) > _FALL * loss.threshold:
            break
    outcome = _linked(data, loss, choices, split, found.best.loss, path)
    return (outcome or found.outcome())._replace(loss=loss), columns, bounds


def _linked(
    data: Cells, loss: Loss, choices: Choices, split: Split, rival: float, path: Path
) -> Outcome | None:
    """Gaussian rows, if they suit the table and predict better than the rival."""
    training, n = split.training, data.shape[1]
    is_free = choices.penalty is None and choices.offsets and (choices.rank or 0) < n
    if loss.is_plain or data.is_weighted or not (is_free and is_narrow(data)):
        return None
    if not (training.counts()[1].all() and split.size):
        return None
    _, factors, prior = fit_linked(training, loss, choices)
    losses, spread = (
        split.losses(factors.predict(*split.cells)),
        dispersion(split, factors),
    )
    path.add(prior, factors.rank, error := split.error(losses))
    if not losses.mean() < rival:
        return None
    model, factors, prior = fit_linked(data, loss, choices)
    return Outcome(factors, "gaussian", prior, error, spread, model)


def _threshold(errors: Array) -> float:
    """Values that pile up on their median say nothing of the spread."""
    sizes = np.abs(errors[errors != 0])
    return _THRESHOLD * float(np.median(sizes)) if len(sizes) else 1.0


def _drawn_in(data: Cells) -> Cells:
    some = sample(data, max(SAMPLE, 100 * data.shape[1]))
    parts = [x if len(x) else some.values for x in by_column(some)]
    middles = np.array([np.median(part) for part in parts])
    widths = np.array([_threshold(x - middle) for x, middle in zip(parts, middles)])
    low, high = middles + np.outer([-1, 1], widths * _DRAWN_IN / _THRESHOLD)
    return data.derived(
        lambda x: x.with_values(np.clip(x.values, low[x.cols], high[x.cols]))
    )
