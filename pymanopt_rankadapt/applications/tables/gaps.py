"""How the missing cells fall, so that held-out cells can fall the same way."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..completion.cells import SAMPLE, Cells
from ..completion.observations import Observations

# With a smaller share of its cells, a matrix is a list of ratings more than a table.
_LEAST_DENSITY = 0.1
# Gaps run if neighbours' gaps have this correlation, by so many standard errors.
_RUN, _LONG_RUN, _CLEAR = 0.2, 0.5, 3.0
# Rows share a shape if it has this many times the variance that chance would give.
_SHAPE = 2.0
# The rows and columns in which to look for one.
_CORNER = 1000, 200


class Gaps(NamedTuple):
    """The shapes of the gaps. Scattered ones have neither."""

    is_along: bool = False
    """Whether cells of a row go missing together."""
    is_down: bool = False
    """Whether gaps run down the columns."""


def is_table(data: Cells) -> bool:
    """Whether the matrix is full enough to be held dense."""
    return data.size >= _LEAST_DENSITY * math.prod(data.shape)


def missing(data: Cells, row_step: int = 1, column_step: int = 1) -> Array:
    """A mask of the missing cells, in every so many rows and columns."""

    def read(block: Observations) -> Array:
        mask = np.ones(block.shape, dtype=bool)
        mask[block.pattern.rows, block.cols] = False
        return mask[-block.span.start % row_step :: row_step, ::column_step].copy()

    return np.vstack(data.gathered(read))


def gaps_of(data: Cells) -> Gaps:
    (m, n), step = data.shape, math.prod(data.shape) // SAMPLE + 1
    if not is_table(data) or data.size == m * n:
        return Gaps()
    rows = _centred(missing(data, row_step=min(step, math.isqrt(m))))
    cols = _centred(missing(data, column_step=min(step, math.isqrt(n)))).T
    if (
        2 * data.size < m * n
    ):  # few rows are full enough to borrow, so only long runs count
        return Gaps(_has_runs(rows, _LONG_RUN), _has_runs(cols, _LONG_RUN))
    is_down = _has_runs(cols, _RUN)
    return Gaps(_has_runs(rows, _RUN) or (not is_down and _has_shapes(rows)), is_down)


def _centred(mask: Array) -> Array:
    """What is left of a mask beside each row's and column's own rate."""
    rest = mask - mask.mean(axis=0)
    return rest - rest.mean(axis=1, keepdims=True)


def _has_runs(rest: Array, correlation: float) -> bool:
    squares, products = np.sum(rest**2), rest[:, 1:] * rest[:, :-1]
    # Centring alone makes neighbours a little unlike.
    excess = products.sum() + squares / rest.shape[1]
    return bool(
        excess > max(correlation * squares, _CLEAR * np.linalg.norm(products)) + 0.5
    )


def _has_shapes(rest: Array) -> bool:
    """Whether columns go missing together, wherever they stand."""
    steps = (size // most + 1 for size, most in zip(rest.shape, _CORNER))
    rest = rest[:: next(steps), :: next(steps)]
    (m, n), variance = rest.shape, np.mean(rest**2, axis=0).max()
    edge = variance * (math.sqrt(m) + math.sqrt(n)) ** 2  # of Marchenko and Pastur
    return bool(np.linalg.eigvalsh(rest.T @ rest)[-1] > _SHAPE * edge + 1)
