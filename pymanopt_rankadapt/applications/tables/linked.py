"""Gaussian rows for signs and counts: their predictions, through the loss's link.

In a narrow table a row has too few cells to fit factors of its own, and Gaussian rows
integrate those out. For two classes, the log-odds are then linear in the prediction.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..completion.cells import Cells, some_rows
from ..completion.losses import Loss
from ..completion.observations import Observations
from .choices import Choices
from .columns import unbounded
from .gaps import Gaps
from .gaussian import Gaussian, Table
from .narrow import MAX_CELLS, NarrowSearch
from .outcome import Factors
from .reweighting import shortened
from .validation import Path

# Newton's steps for a column's line.
_STEPS = 25
# The ridge on a line, which keeps it finite where a column is predicted perfectly.
_RIDGE = 0.1


class Linked(NamedTuple):
    """Each column's link is a line in the Gaussian's prediction."""

    gaussian: Gaussian
    intercepts: Array
    slopes: Array
    loss: Loss

    def rows(self, table: Array) -> Array:
        """The means in the missing cells of some rows."""
        expected = self.gaussian.rows(self.loss.levelled(table))
        return self.loss.mean(self.intercepts + self.slopes * expected)


def fit_linked(
    cells: Cells, loss: Loss, choices: Choices
) -> tuple[Linked, Factors, float]:
    """The model, its fit on the scale of the link, and the weight of its prior."""
    n, levelled = (
        cells.shape[1],
        cells.derived(lambda x: x.with_values(loss.levelled(x.values))),
    )
    plain = replace(choices, loss=None)
    search = NarrowSearch(
        levelled, Gaps(), plain, Path(0), unbounded(n), np.ones(n), True
    )
    outcome = search.outcome()
    (left, right, zeros, means), gaussian = outcome.factors, outcome.gaussian
    assert gaussian
    table = some_rows(cells, MAX_CELLS)[1]
    cols = (data := Observations.of_table(table)).cols
    predicted = Table(loss.levelled(table)).predictions(gaussian).means[data.rows, cols]
    unit = float(np.std(predicted - means[cols])) or 1.0
    design = np.column_stack([np.ones(data.size), (predicted - means[cols]) / unit])
    start = loss.link(
        (np.bincount(cols, data.values, n) + 0.5) / (data.counts()[1] + 1)
    )
    lines = np.zeros((n, 2))
    for _ in range(_STEPS):
        fitted = start[cols] + np.sum(design * lines[cols], axis=1)
        gradients, hessians = _RIDGE * lines, np.tile(_RIDGE * np.eye(2), (n, 1, 1))
        slopes, curvatures = (
            loss.terms(fitted, data.values)[1],
            loss.curvature(fitted, data.values),
        )
        for i in 0, 1:
            gradients[:, i] += np.bincount(cols, slopes * design[:, i], n)
            for j in 0, 1:
                hessians[:, i, j] += np.bincount(
                    cols, curvatures * design[:, i] * design[:, j], n
                )
        steps = np.linalg.solve(hessians, gradients[..., None])[..., 0]
        lines -= shortened(steps)
        if np.abs(steps).max() < 1e-4:
            break
    levels, slopes = start + lines[:, 0], lines[:, 1] / unit
    model = Linked(gaussian, levels - slopes * means, slopes, loss)
    return model, Factors(left, slopes[:, None] * right, zeros, levels), outcome.penalty
