"""Cells that are set aside: codes, and values that a robust first fit contradicts.

A row that is large and agrees with that fit is data. So is a heavy tail.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..completion.cells import SAMPLE, Cells, sample, some_rows, sums
from ..completion.losses import Huber
from ..completion.observations import Observations
from .codes import Codes, find_codes
from .columns import Columns, by_column
from .fitter import Fitter, Form
from .gaussian import Gaussian, Prior, Table, improved, independent
from .narrow import is_narrow

# Fewer values than this show no tail.
_LEAST_COUNT = 20
# The 90% quantile of |z| for a normal z. Over the median, a tail's is within these.
_NINETY, _TAILS = 1.645, (2.44, 10.0)
# A tail is continued by this many more such factors: to where a cell is suspect, and to
# where it is gross. For normal data these are 5.5 and 12.5 standard deviations.
_SUSPECT, _GROSS = 1.35, 2.27
# A gross residual is also this share of the column's spread, and of its deviation.
_SHARE = 0.5
# The first fit: its cells at most, its steps if Gaussian, and else its rank and its
# share of the greatest penalty.
_CELLS, _STEPS, _RANK, _PENALTY = 50_000, 4, 10, 0.3


class Screen(NamedTuple):
    """What tells outliers among any rows. Deviations are in each column's unit."""

    codes: Codes
    columns: Columns
    far: Array
    """The deviation at which a cell is suspect."""
    limits: Array
    """The residual at which it is gross."""
    pilot: Gaussian | None
    """The first fit, if the table is narrow."""

    def deviations(self, block: Observations) -> Array:
        centres, units, _ = self.columns
        return (block.values - centres[block.cols]) / units[block.cols]

    def log_sizes(self, block: Observations) -> Array:
        """A row's size is the geometric mean of its deviations, each at least one."""
        is_data = ~self.codes.marks(block.cols, block.values)
        return is_data * np.log(np.maximum(np.abs(self.deviations(block)), 1))

    def suspects(self, block: Observations) -> Array:
        is_far = np.abs(self.deviations(block)) > self.far[block.cols]
        return is_far | self.codes.marks(block.cols, block.values)

    def outliers(
        self, block: Observations, predict: Callable[[Array], Array] | None = None
    ) -> Array:
        """Without a pilot, ``predict`` gives all deviations from unmarked cells."""
        rows, sizes = block.pattern.rows, np.abs(self.deviations(block))
        is_code, is_out = (
            self.codes.marks(block.cols, block.values),
            self.suspects(block),
        )
        logs = np.bincount(rows, self.log_sizes(block))
        limits = np.exp(logs / np.maximum(np.bincount(rows, ~is_code), 1))[rows]
        limits *= self.limits[block.cols]
        if block.is_weighted and block.size:  # a light cell is known to be inexact
            limits *= np.sqrt(np.maximum(np.median(block.masses) / block.masses, 1))
        if not (self.pilot or is_out.any()):
            return is_out
        while True:
            residuals, scores = self.residuals(block, is_out, predict)
            excess = scores / limits * (residuals > _SHARE * np.maximum(sizes, 1))
            # One wrong cell spoils the predictions of the others, so it goes first.
            worst = np.ones(block.shape[0])
            np.maximum.at(worst, rows, new := excess * ~is_out * bool(self.pilot))
            if not (is_new := new == worst[rows]).any():
                return is_code | (is_out & (excess > 1))
            is_out |= is_new

    def residuals(
        self,
        block: Observations,
        is_out: Array,
        predict: Callable[[Array], Array] | None,
    ) -> tuple[Array, Array]:
        """Their sizes, and those over any standard deviations that the fit gives."""
        deviations, cells = self.deviations(block), (block.pattern.rows, block.cols)
        if predict and not self.pilot:
            return (sizes := np.abs(deviations - predict(is_out))), sizes
        assert self.pilot
        table = block.with_values(np.where(is_out, np.nan, deviations)).dense()
        found = Table(table).predictions(self.pilot)
        sizes = np.abs(deviations - found.means[cells])
        return sizes, sizes / np.sqrt(found.variances[cells])


def screened(
    data: Cells, is_scaled: bool
) -> tuple[Screen, Callable[[Observations], Array] | None]:
    """The screen for these data, and what marks their outliers, if there may be any."""
    is_pooled = not (is_scaled or is_narrow(data))
    screen = _first_screen(data, is_pooled)
    if is_narrow(data):
        screen = _with_gaussian(screen, data)
        return screen, screen.outliers
    sizes = np.ones(data.shape[1])
    if is_pooled:  # a column can be a large one too
        logs = sums(data, lambda x: [screen.log_sizes(x)])[1][0]
        sizes = np.exp(logs / data.counts()[1])
    bare = screen._replace(limits=screen.far * sizes)
    if not sum(data.gathered(lambda x: bare.outliers(x, lambda _: 0 * x.values).sum())):
        return bare, None
    return _with_huber(bare, data, sizes)


def _first_screen(data: Cells, is_pooled: bool) -> Screen:
    n = data.shape[1]
    some = sample(data, SAMPLE if is_pooled else max(SAMPLE, 5 * _LEAST_COUNT * n))
    codes = find_codes([some.values] if is_pooled else by_column(some), n)
    some = some.subset(~codes.marks(some.cols, some.values))
    centres = _quantiles(some, [0.5], is_pooled)[0]
    sizes = some.with_values(np.abs(some.values - centres[some.cols]))
    ninety, most = _quantiles(sizes, [0.9, 1.0], is_pooled)
    units = np.where(ninety > 0, ninety / _NINETY, np.where(most > 0, most, 1))
    far = _tail(sizes, _SUSPECT, is_pooled) / units
    return Screen(codes, Columns(centres, units, not is_pooled), far, far, None)


def _with_gaussian(screen: Screen, data: Cells) -> Screen:
    """Fit without the suspects, and again without those whose residuals are suspect."""
    n, cells = data.shape[1], max(_CELLS, 10 * data.shape[1] ** 2)
    some = Observations.of_table(some_rows(data, cells)[1])
    is_out, pilot = screen.suspects(some), independent(n)
    for reach in _SUSPECT, _GROSS:
        table = some.with_values(np.where(is_out, np.nan, screen.deviations(some)))
        pilot = improved(Table(table.dense()), pilot, n - 1, Prior(n / 2), _STEPS)
        screen = screen._replace(pilot=pilot)
        scores = some.with_values(screen.residuals(some, is_out, None)[1])
        limits = np.where(np.isinf(screen.far), np.inf, _tail(scores, reach, False))
        screen = screen._replace(limits=limits)
        is_out = screen.outliers(some) if reach == _SUSPECT else is_out
    return screen


def _with_huber(
    screen: Screen, data: Cells, sizes: Array
) -> tuple[Screen, Callable[[Observations], Array]]:
    is_pooled = not screen.columns.is_scaled

    def drawn_in(block: Observations) -> Observations:
        most = screen.far[block.cols] * _TAILS[1]
        block = block.subset(is_kept := ~screen.codes.marks(block.cols, block.values))
        return block.with_values(
            np.clip(screen.deviations(block), -most[is_kept], most[is_kept])
        )

    fitter = Fitter(
        values := data.derived(drawn_in), Form((is_pooled, True), 0.0, Huber()), 0
    )
    penalty, rank = _PENALTY * fitter.max_penalty, min(_RANK, *data.shape)
    fit = fitter.fit(rank, penalty, fitter.empty(), **fitter.accuracy(penalty, True))[
        0
    ].factors
    misfits = (some := sample(values)).with_values(np.abs(fit.residuals(some)))
    limits = np.maximum(_tail(misfits, _GROSS, is_pooled), screen.far)
    final = screen._replace(limits=limits * sizes)
    return final, lambda x: final.outliers(x, lambda _: fit.predict(x.rows, x.cols))


def _tail(sizes: Observations, reach: float, is_pooled: bool) -> Array:
    """Where each column's tail ends, if it goes on as a log-normal one would."""
    middle, ninety = _quantiles(sizes, [0.5, 0.9], is_pooled)
    ratios = np.clip(
        ninety / np.where(middle > 0, middle, np.inf) + (middle == 0) * _TAILS[1],
        *_TAILS,
    )
    counts = sizes.size if is_pooled else sizes.counts()[1]
    return np.where(
        (ninety > 0) & (counts >= _LEAST_COUNT), ninety * ratios**reach, np.inf
    )


def _quantiles(data: Observations, shares: list[float], is_pooled: bool) -> Array:
    """Those of each column, or of all. They are zero for an empty one."""
    cols = 0 * data.cols if is_pooled else data.cols
    counts = np.bincount(cols, None, 1 if is_pooled else data.shape[1])
    ordered = (
        np.sort(data.values)
        if is_pooled
        else data.values[np.lexsort((data.values, cols))]
    )
    values = np.append(ordered, 0)
    places = counts.cumsum() - counts + (np.outer(shares, counts - 1) + 0.5).astype(int)
    found = values[np.where(counts > 0, places, -1)]
    return np.broadcast_to(found, (len(shares), data.shape[1])).copy()
