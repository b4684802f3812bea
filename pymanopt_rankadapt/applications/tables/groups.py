"""Rows and columns that no chain of observed cells connects."""

from __future__ import annotations

import warnings

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from ..._checks import Array
from ..completion.cells import Cells

# Ratings often hold a stray user with a stray item. That is not worth a warning.
NOTABLE = 0.01


def _components(indptr: Array, cols: Array, n: int) -> tuple[int, Array]:
    """The groups of the rows and then the columns of a pattern."""
    m = len(indptr) - 1
    edges = np.ones(len(cols)), cols + m, np.pad(indptr, (0, n), mode="edge")
    graph = scipy.sparse.csr_array(edges, (m + n, m + n))
    return connected_components(graph, directed=False)


def connected_groups(data: Cells) -> tuple[Array, Array] | None:
    """The group of each row and of each column, or None if there is only one.

    It warns if a notable share of the cells lies between groups.
    """
    (m, n), own, links, first = data.shape, [], [], 0
    # The groups within the blocks are the rows of a second pattern, on all columns.
    for count, numbers in data.gathered(
        lambda x: _components(x.pattern.indptr, x.cols, n)
    ):
        own.append(first + numbers[:-n])
        links.append(first + numbers[-n:])
        first += count
    order = np.argsort(linked := np.concatenate(links), kind="stable")
    indptr = np.searchsorted(linked[order], np.arange(first + 1))
    count, numbers = _components(indptr, order % n, n)
    if count == 1:
        return None
    rows, cols = numbers[np.concatenate(own)], numbers[first:]
    between = 1 - (np.bincount(rows) / m) @ (np.bincount(cols) / n)
    if between > NOTABLE:
        warnings.warn(
            f"The observed cells form {count} groups that share no row or column. "
            f"Nothing determines the {between:.0%} of cells between groups, so they "
            "get offsets only, and validation_error does not cover them. Observe "
            "cells that link the groups.",
            stacklevel=6,
        )
    return rows, cols


def group_means(values: Array, groups: Array) -> Array:
    """The mean of the rows of ``values`` in each group."""
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return (sums.T / np.bincount(groups)).T
