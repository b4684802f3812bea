"""Rows and columns that no chain of observed cells connects."""

from __future__ import annotations

import warnings

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from .._checks import Array
from ..observations.container import Observations

# Ratings often hold a stray user with a stray item. That is not worth a warning.
_NOTABLE = 0.01


def connected_groups(data: Observations) -> tuple[Array, Array] | None:
    """The group of each row and of each column, or None if there is only one.

    It warns if a notable share of the cells lies between groups.
    """
    (m, n), pattern = data.shape, data.pattern
    indptr = np.pad(pattern.indptr, (0, n), mode="edge")
    edges = np.ones(data.size), pattern.cols + m, indptr
    graph = scipy.sparse.csr_array(edges, (m + n, m + n))
    count, numbers = connected_components(graph, directed=False)
    if count == 1:
        return None
    rows, cols = numbers[:m], numbers[m:]
    between = 1 - (np.bincount(rows) / m) @ (np.bincount(cols) / n)
    if between > _NOTABLE:
        warnings.warn(
            f"The observed cells form {count} groups that share no row or column. "
            f"Nothing determines the {between:.0%} of cells between groups, so they "
            "get offsets only, and validation_error does not cover them. Observe "
            "cells that link the groups.",
            stacklevel=4,
        )
    return rows, cols


def group_means(values: Array, groups: Array) -> Array:
    """The mean of the rows of ``values`` in each group."""
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return (sums.T / np.bincount(groups)).T
