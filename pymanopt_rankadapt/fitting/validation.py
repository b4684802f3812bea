"""Errors on held-out cells: to compare fits by, and to report."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from ..observations.losses import Loss
from .model import PathStep

# Seconds after which a run counts as long, and shows its progress.
QUIET = 10.0
# Draws of missing cells, of which the median is reported, and their least size.
_DRAWS, _LEAST_DRAW = 101, 50
# Draws larger than this are as good as the mean.
_MOST_DRAW = 10_000
# A lower rank is preferred if its loss is within a standard error and the first share,
# or within the second in any case.
_CLOSE, _SAME = 0.02, 0.005


class Report(NamedTuple):
    """How errors are reported."""

    units: Array
    """The reported size of a standardized unit, in each column."""
    gaps: Array | None
    """The missing cells of each column, if these are the cells to be predicted."""


class Path:
    """The record of the fits tried, shown as it grows if the run is long."""

    def __init__(self, verbosity: int) -> None:
        self.steps: list[PathStep] = []
        self._verbosity, self._started = verbosity, time.perf_counter()

    def add(self, penalty: float, rank: int, error: float) -> None:
        self.steps.append(PathStep(penalty, rank, error))
        elapsed = time.perf_counter() - self._started
        if self._verbosity > 1 or (self._verbosity and elapsed > QUIET):
            print(
                f"complete: {elapsed:5.1f} s, penalty {penalty:<9.4g} rank {rank:<4} "
                f"validation error {error:.5g}",
                file=sys.stderr,
            )


class Estimator:
    """Turns squared errors on held-out cells into the error to expect on missing ones.

    Each column counts by its missing cells. With heavy tails the mean square hangs on
    a cell or two, which the missing cells will mostly not match. So the estimate is
    the median over draws of as many held-out cells as there are missing ones.
    """

    def __init__(self, cols: Array, report: Report, rng: np.random.Generator) -> None:
        self._squares = report.units[cols] ** 2
        self._shares = np.ones(len(cols))
        self._draws: Array | None = None
        if report.gaps is not None and report.gaps[cols].any():
            self._shares = report.gaps[cols] / np.bincount(cols)[cols]
            size = max(int(report.gaps.sum()), _LEAST_DRAW)
            if size <= min(_MOST_DRAW, len(cols)):
                chances = self._shares / self._shares.sum()
                self._draws = np.repeat(
                    np.arange(len(cols)), rng.multinomial(_DRAWS * size, chances)
                )
                self._draws = rng.permutation(self._draws).reshape(_DRAWS, size)

    def __call__(self, losses: Array) -> float:
        if not len(losses):
            return math.nan
        losses = losses * self._squares
        if self._draws is None:
            return math.sqrt(np.average(losses, weights=self._shares))
        return math.sqrt(np.median(losses[self._draws].mean(axis=1)))


class Split:
    """The observations, parted into those to train on and those held out."""

    def __init__(
        self,
        data: Observations,
        fraction: float,
        report: Report,
        seed: int,
        loss: Loss | None = None,
    ) -> None:
        self._loss = loss
        rng = np.random.default_rng(seed)
        count = min(int(fraction * data.size), data.size - 1)
        self.is_held = np.zeros(data.size, dtype=bool)
        self.is_held[rng.choice(data.size, count, replace=False)] = True
        self.training, held = data.subset(~self.is_held), data.subset(self.is_held)
        self.cells, self._values = (held.pattern.rows, held.pattern.cols), held.values
        has_weights = held.weights is not None and count
        self._weights = held.weights / np.mean(held.weights) if has_weights else 1.0  # type: ignore[arg-type, operator]
        self.error = Estimator(self.cells[1], report, rng)

    def losses(self, predictions: Array) -> Array:
        """The weighted squared errors, or deviances, on the held-out cells."""
        if self._loss:
            return self._weights * self._loss.deviance(predictions, self._values)
        return self._weights * (predictions - self._values) ** 2


def excess(losses: Array, others: Array) -> float:
    """By how many standard errors the first losses exceed the second."""
    gaps = losses - others
    spread = gaps.std() / math.sqrt(len(gaps)) if len(gaps) else 0.0
    return float(gaps.mean() / spread) if spread else 0.0


def is_close(losses: Array, others: Array) -> bool:
    """Whether the first losses are no greater, as far as can be told."""
    share = _CLOSE if excess(losses, others) <= 1 else _SAME
    return bool(losses.sum() <= (1 + share) * others.sum())


class Scored(Protocol):
    @property
    def rank(self) -> int: ...
    @property
    def loss(self) -> float: ...
    @property
    def losses(self) -> Array: ...


T = TypeVar("T", bound=Scored)


def simplest(candidates: Sequence[T]) -> T:
    """The lowest rank that predicts as well as the best, as far as can be told."""
    best = min(candidates, key=lambda x: x.loss)
    close = [x for x in candidates if x is best or is_close(x.losses, best.losses)]
    return min(close, key=lambda x: (x.rank, x.loss))
