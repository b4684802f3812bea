"""Rows as draws from one Gaussian, whose covariance is of low rank plus a diagonal.

A row's own factors are integrated out, so that a row with few cells cannot overfit.
With Ω the inverse covariance, the missing cells M of a row x have covariance Ω_MM⁻¹
and mean −Ω_MM⁻¹ Ω_MO x_O. The fit is by expectation–maximization (EM).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._checks import Array

# Numbers in the blocks Ω_MM of one batch of rows.
_BATCH = 40_000
# Rounds of factor analysis in each EM step.
_ROUNDS = 3


class Gaussian(NamedTuple):
    """The distribution with this mean and covariance ``W @ W.T + diag(noise)``."""

    mean: Array
    loadings: Array
    noise: Array

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    @property
    def precision(self) -> Array:
        return np.linalg.inv(self.loadings @ self.loadings.T + np.diag(self.noise))

    def rows(self, table: Array) -> Array:
        """The rows of a table, with their expected values in place of NaN."""
        return Table(table).filled(self) + self.mean


def independent(width: int) -> Gaussian:
    """The standard distribution, of rank zero."""
    return Gaussian(np.zeros(width), np.zeros((width, 0)), np.ones(width))


def row_work(missing: Array, width: int) -> float:
    """About the numbers that one pass handles, over rows with so many missing cells."""
    return float(np.sum(missing.astype(float) ** 2 + width))


class Table:
    """Rows with NaN for missing cells, in batches with like numbers of them."""

    def __init__(self, values: Array) -> None:
        self.values, self.is_missing = values, np.isnan(values)
        counts, n = self.is_missing.sum(axis=1), values.shape[1]
        order = np.argsort(counts, kind="stable")[np.sum(counts == 0) :]
        cuts = np.flatnonzero(np.diff(np.cumsum(counts[order] ** 2) // _BATCH)) + 1
        self._batches = []
        for rows in np.split(order, cuts) if len(order) else ():
            slots = np.arange(counts[rows[-1]])
            first = np.argsort(~self.is_missing[rows], axis=1, kind="stable")
            # Short rows are padded with further variables, independent of the rest.
            cols = np.where(slots < counts[rows, None], first[:, slots], n + slots)
            self._batches.append((rows, cols))
        self._width = n + int(counts.max(initial=0))
        self.work = row_work(counts, n)

    def filled(self, model: Gaussian) -> Array:
        """The rows less the mean, with expected values in the missing cells."""
        return self._expect(model, None)

    def moments(self, model: Gaussian) -> tuple[Array, Array]:
        """The expected mean and covariance of the rows."""
        (m, n), width = self.values.shape, self._width
        spread = np.zeros(width * width)
        rows = self._expect(model, spread)
        shift = rows.mean(axis=0)
        second = rows.T @ rows + spread.reshape(width, width)[:n, :n]
        return model.mean + shift, second / m - np.outer(shift, shift)

    def left_out(self, model: Gaussian) -> Array:
        """Each observed cell as predicted from the other observed cells of its row."""
        n, precision = len(model.mean), self._padded(model)
        pivots = np.tile(precision.diagonal()[:n], (len(self.values), 1))
        for rows, cols, _, covariances in self._conditionals(precision):
            links = precision[:, :n][cols]
            pivots[rows] -= np.einsum("ikj,ikj->ij", covariances @ links, links)
        pivots = np.maximum(pivots, 1 / (model.noise + np.sum(model.loadings**2, 1)))
        return self.values - self.filled(model) @ precision[:n, :n] / pivots

    def _padded(self, model: Gaussian) -> Array:
        n, precision = len(model.mean), np.eye(self._width)
        precision[:n, :n] = model.precision
        return precision

    def _conditionals(self, precision: Array) -> Iterator[tuple[Array, ...]]:
        for rows, cols in self._batches:
            places = (cols * self._width)[:, :, None] + cols[:, None]
            yield rows, cols, places, np.linalg.inv(precision.take(places))

    def _expect(self, model: Gaussian, spread: Array | None) -> Array:
        """Fill the rows, and add their missing cells' covariances to ``spread``."""
        n, precision = len(model.mean), self._padded(model)
        filled = np.zeros((len(self.values), self._width))
        filled[:, :n] = np.where(self.is_missing, 0, self.values - model.mean)
        pulls = filled[:, :n] @ precision[:n]
        for rows, cols, places, covariances in self._conditionals(precision):
            cells = rows[:, None], cols
            filled[cells] = -np.einsum("ijk,ik->ij", covariances, pulls[cells])
            if spread is not None:
                spread += np.bincount(places.ravel(), covariances.ravel(), len(spread))
        return filled[:, :n]


def improved(
    table: Table, model: Gaussian, rank: int, pseudo_rows: float, steps: int
) -> Gaussian:
    """Take EM steps on standardized rows, under a prior of uncorrelated rows."""
    m, n = table.values.shape
    floor = pseudo_rows / (m + pseudo_rows)
    for _ in range(steps):
        mean, covariance = table.moments(model)
        covariance = (1 - floor) * covariance + floor * np.eye(n)
        noise = model.noise if model.rank == rank else None
        model = Gaussian(mean, *_factored(covariance, rank, floor, noise))
    return model


def _factored(
    covariance: Array, rank: int, floor: float, noise: Array | None
) -> tuple[Array, Array]:
    """The loadings of this rank, and the noise, that suit a covariance best."""
    n = len(covariance)
    if rank >= n - 1:  # any covariance has this form
        values, vectors = np.linalg.eigh(covariance)
        least = max(values[0], floor)
        roots = np.sqrt(np.maximum(values - least, 0))
        return (vectors * roots)[:, :0:-1], np.full(n, least)
    if noise is None:
        noise = 1 / np.linalg.inv(covariance).diagonal()
    for _ in range(_ROUNDS):
        scales = np.sqrt(noise)[:, None]
        values, vectors = np.linalg.eigh(covariance / scales / scales.T)
        loadings = (scales * vectors * np.sqrt(np.maximum(values - 1, 0)))[:, ::-1]
        loadings = loadings[:, :rank]
        noise = np.maximum(covariance.diagonal() - np.sum(loadings**2, axis=1), floor)
    return loadings, noise
