"""Warnings: of data that may be misread, and of cells that a fit does not cover."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from ..._checks import Array
from ..completion.cells import Cells
from .columns import rows_have_units
from .groups import NOTABLE
from .model_search import Found

# The cells that a warning names, and those on which a share is measured.
_NAMED, _WITNESSES = 3, 50_000


def warn_if_constant(data: Cells) -> None:
    ends = np.concatenate(
        data.gathered(lambda x: [x.values.min(), x.values.max()] if x.size else [])
    )
    if 1 < data.size < math.prod(data.shape) and ends.min() == ends.max() != 0:
        warnings.warn(
            f"Every observed value is {ends[0]:g}, so every cell is predicted as that. "
            "If these are clicks or purchases, give the other cells as zeros: "
            'complete(table.fillna(0), loss="logistic"). Of a large matrix, a random '
            "sample of them will do.",
            stacklevel=3,
        )


def warn_if_transposed(data: Cells) -> None:
    if rows_have_units(data):
        warnings.warn(
            "The rows of data differ widely in scale, as variables in their own units "
            "do. If that is what they are, complete the transpose. If not, set scale.",
            stacklevel=3,
        )


def warn_of_outliers(found: Found, labels: Any = None) -> None:
    rows, cols, values = found.outliers
    if not (found.screen and len(values)):
        return
    is_code = np.isin(values, found.screen.codes.values)
    for code, count in zip(*np.unique(values[is_code], return_counts=True)):
        warnings.warn(
            f"{code:.10g} stands in {count} cells, far from all other values. It is "
            "taken as a code for a missing value, and left out. Mark it with NaN.",
            stacklevel=3,
        )
    names = [
        f"{x:g} at ({labels[0][i]}, {labels[1][j]})"
        if labels
        else f"{x:g} at ({i}, {j})"
        for i, j, x in zip(
            *(part[~is_code][:_NAMED].tolist() for part in (rows, cols, values))
        )
    ]
    if names:
        more = int(np.sum(~is_code)) - len(names)
        warnings.warn(
            "Left out of the fit, as far from what the other cells imply: "
            f"{', '.join(names)}{f' and {more} more' * bool(more)}. Check them.",
            stacklevel=3,
        )


def free_cells(found: Found) -> tuple[tuple[Array, Array], float]:
    """Some cells within the groups that an exact fit leaves free, and their share."""
    size, n = math.prod(found.raw.shape), found.raw.shape[1]
    cells = np.random.default_rng(0).choice(size, min(size, _WITNESSES), replace=False)
    rows, cols = np.divmod(cells, n)
    is_free = found.outcome.is_free(rows, cols)
    if found.groups:
        is_free &= found.groups[0][rows] == found.groups[1][cols]
    return (rows[is_free], cols[is_free]), float(is_free.mean())


def warn_of_freedom(found: Found) -> None:
    if found.fallback and (share := free_cells(found)[1]) > NOTABLE:
        warnings.warn(
            f"The observed cells fit exactly, but leave {share:.0%} of all cells "
            "undetermined. Those get estimates only; is_fallback marks them. Observe "
            "more cells in short rows, or ones that link the parts of the table.",
            stacklevel=3,
        )
