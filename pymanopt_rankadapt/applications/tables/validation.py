"""Errors on held-out cells: to compare fits by, and to report."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
import scipy.sparse

from ..._checks import Array
from ..completion.cells import SAMPLE, Cells, lots, picked
from ..completion.losses import Loss
from ..completion.observations import Observations
from ..progress import ProgressLog
from .choices import Choices
from .completion_model import PathStep
from .gaps import Gaps, is_table, missing

# Borrowed gaps that hide fewer cells than this say too little.
_LEAST_HELD = 30
# A lower rank is preferred if its loss is within a standard error and the first share,
# or within the second in any case.
_CLOSE, _SAME = 0.02, 0.005


class Path:
    """The record of the fits tried, shown as it grows if the run is long."""

    def __init__(self, verbosity: int) -> None:
        self.steps: list[PathStep] = []
        self._log = ProgressLog("complete", verbosity)

    def add(self, penalty: float, rank: int, error: float) -> None:
        self.steps.append(PathStep(penalty, rank, error))
        self._log.report(
            f"penalty {penalty:<9.4g} rank {rank:<4} validation error {error:.5g}"
        )


class Split:
    """The observations, parted into those to train on and those held out."""

    def __init__(
        self,
        data: Cells,
        choices: Choices,
        units: Array,
        gaps: Gaps,
        loss: Loss | None = None,
    ) -> None:
        """``units`` are the size of each column's values in reports."""
        count = min(int(choices.validation_fraction * data.size), SAMPLE)
        share, seed = count / data.size, choices.seed
        is_held = _borrowed(data, gaps, count, seed) if any(gaps) else None
        if is_held is None or (held := picked(data, is_held)).size < _LEAST_HELD:
            held = picked(data, is_held := partial(_scattered, share, seed))
        if held.size == data.size:
            held = picked(data, is_held := partial(_scattered, 0.0, seed))
        self.training = data.derived(lambda block: block.subset(~is_held(block)))
        self.cells, self.values, self.loss = (held.rows, held.cols), held.values, loss
        self.size, self.units = held.size, units
        self._weights = held.masses / (held.masses.mean() if held.size else 1)
        self._squares, self._shares = units[held.cols] ** 2, None
        # In a table it is the gaps that are to be filled, so columns count by those.
        wanted = (data.shape[0] - data.counts()[1])[held.cols]
        if is_table(data) and wanted.any():
            self._shares = wanted / held.counts()[1][held.cols]

    def losses(self, predictions: Array) -> Array:
        """The weighted squared errors, or deviances, on the held-out cells."""
        if self.loss:
            return self._weights * self.loss.deviance(predictions, self.values)
        return self._weights * (predictions - self.values) ** 2

    def error(self, losses: Array) -> float:
        """The root of the mean loss to expect on missing cells."""
        if not self.size:
            return math.nan
        return math.sqrt(np.average(losses * self._squares, weights=self._shares))


def _scattered(share: float, seed: int, block: Observations) -> Array:
    return lots(block.rows, block.cols, seed) < share


def _borrowed(
    data: Cells, gaps: Gaps, count: int, seed: int
) -> Callable[[Observations], Array]:
    """Some rows, or else columns, borrow the gaps of others."""
    rng, is_along = np.random.default_rng(seed), gaps.is_along
    mask = missing(data) if is_along else missing(data).T
    lenders = rng.choice(np.flatnonzero(mask.any(axis=1)), len(mask))
    lent = mask[lenders] & ~mask
    # At most half, or the cells that others lack too would have none to learn from.
    lent[rng.random(len(mask)) > min(count / max(lent.sum(), 1), 0.5)] = False
    marks = scipy.sparse.csr_array(lent if is_along else lent.T)
    return lambda block: marks[block.span].toarray()[block.pattern.rows, block.cols]


def excess(losses: Array, others: Array) -> float:
    """By how many standard errors the first losses exceed the second."""
    gaps = losses - others
    spread = gaps.std() / math.sqrt(len(gaps)) if len(gaps) else 0.0
    return float(gaps.mean() / spread) if spread else 0.0


def is_close(losses: Array, others: Array, slack: float = 1.0) -> bool:
    """Whether the first losses are no greater, as far as can be told."""
    share = _CLOSE if excess(losses, others) <= 1 else _SAME
    return bool(losses.sum() <= (1 + slack * share) * others.sum())


class Scored(Protocol):
    @property
    def rank(self) -> int: ...
    @property
    def loss(self) -> float: ...
    @property
    def losses(self) -> Array: ...


T = TypeVar("T", bound=Scored)


def simplest(candidates: Sequence[T], slack: float = 1.0) -> T:
    """The lowest rank that predicts as well as the best, as far as can be told."""
    best = min(candidates, key=lambda x: x.loss)
    close = [
        x for x in candidates if x is best or is_close(x.losses, best.losses, slack)
    ]
    return min(close, key=lambda x: (x.rank, x.loss))
