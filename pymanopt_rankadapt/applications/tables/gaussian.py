"""Rows as draws from one Gaussian, whose covariance is of low rank plus a diagonal.

A row's own factors are integrated out, so that a row with few cells cannot overfit.
With Ω the inverse covariance, the missing cells M of a row x have covariance Ω_MM⁻¹
and mean −Ω_MM⁻¹ Ω_MO x_O. The fit is by expectation–maximization (EM).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._checks import Array

# Numbers in the blocks Ω_MM of one batch of rows.
_BATCH = 40_000
# Rounds of factor analysis in each EM step.
_ROUNDS = 3
# Correlations in a series fall as exp(−(lag / length)ᵖ): these lengths, over that of
# the series, and powers from a random walk's to nearly a smooth curve's.
_LENGTHS, _POWERS = np.geomspace(0.01, 1000, 26), np.array([1.0, 1.4, 1.8])
# Of what parts neighbours in a series, at least this share is noise.
_NUGGET = 0.02
# The correlation of neighbours from which columns may be a series.
_ALIKE = 0.4
# Series differ in size, so they have Student's distribution, of this many degrees.
_FREEDOM = 3.0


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


class Predictions(NamedTuple):
    """Each cell, given the other observed cells of its row."""

    means: Array
    variances: Array
    distances: Array
    """The squared Mahalanobis distance of those other cells."""
    counts: Array
    """Their number."""


class Prior(NamedTuple):
    """Imaginary rows that are added to a standardized table."""

    rows: float
    is_serial: bool = False
    """Whether their columns are a series in time, or else uncorrelated."""
    is_linked: Array | None = None
    """Marks the pairs of columns that were seen together, if some were not."""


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

    def moments(self, model: Gaussian, freedom: float = np.inf) -> tuple[Array, Array]:
        """The expected mean and covariance of the rows.

        With finite ``freedom`` they are Student's: a row counts by how well it fits.
        """
        n, width = self.values.shape[1], self._width
        spread, weights = np.zeros(width * width), np.ones(len(self.values))
        rows = self._expect(model, spread)
        if freedom < np.inf:
            distances = np.sum(rows @ model.precision * rows, axis=1)
            weights = (freedom + n - self.is_missing.sum(axis=1)) / (
                freedom + distances
            )
        shift = weights @ rows / weights.sum()
        second = rows.T * weights @ rows + spread.reshape(width, width)[:n, :n]
        return model.mean + shift, second / weights.sum() - np.outer(shift, shift)

    def predictions(self, model: Gaussian) -> Predictions:
        n, precision = len(model.mean), self._padded(model)
        filled, pulls = self._start(model, precision)
        pivots = np.tile(precision.diagonal()[:n], (len(self.values), 1))
        variances = np.zeros(filled.shape)
        for rows, cols, _, covariances in self._conditionals(precision):
            cells, links = (rows[:, None], cols), precision[:, :n][cols]
            filled[cells] = -np.einsum("ijk,ik->ij", covariances, pulls[cells])
            variances[cells] = np.einsum("ijj->ij", covariances)
            pivots[rows] -= np.einsum("ikj,ikj->ij", covariances @ links, links)
        pivots = np.maximum(pivots, 1 / (model.noise + np.sum(model.loadings**2, 1)))
        filled, is_seen = filled[:, :n], ~self.is_missing
        pulls = is_seen * (filled @ precision[:n, :n])
        distances = np.sum(filled * pulls, axis=1, keepdims=True) - pulls**2 / pivots
        return Predictions(
            model.mean + filled - pulls / pivots,
            np.where(is_seen, 1 / pivots, variances[:, :n]),
            np.maximum(distances, 0),
            is_seen.sum(axis=1, keepdims=True) - is_seen,
        )

    def _start(self, model: Gaussian, precision: Array) -> tuple[Array, Array]:
        """The padded rows less the mean, with zeros in the gaps, and those times Ω."""
        n, rows = len(model.mean), np.zeros((len(self.values), self._width))
        rows[:, :n] = np.where(self.is_missing, 0, self.values - model.mean)
        return rows, rows[:, :n] @ precision[:n]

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
        filled, pulls = self._start(model, precision)
        for rows, cols, places, covariances in self._conditionals(precision):
            cells = rows[:, None], cols
            filled[cells] = -np.einsum("ijk,ik->ij", covariances, pulls[cells])
            if spread is not None:
                spread += np.bincount(places.ravel(), covariances.ravel(), len(spread))
        return filled[:, :n]


def improved(
    table: Table, model: Gaussian, rank: int, prior: Prior, steps: int
) -> Gaussian:
    """Take EM steps on standardized rows."""
    m, n = table.values.shape
    share = prior.rows / (m + prior.rows)
    for _ in range(steps):
        mean, covariance = table.moments(model, _FREEDOM if prior.is_serial else np.inf)
        target, nuggets = (
            _series(covariance) if prior.is_serial else (np.eye(n), np.ones(n))
        )
        covariance = (1 - share) * covariance + share * target
        if prior.is_linked is not None:
            _unlink(covariance, prior.is_linked)
        noise = model.noise if model.rank == rank else None
        model = Gaussian(mean, *_factored(covariance, rank, share * nuggets, noise))
    return model


def _unlink(covariance: Array, is_linked: Array) -> None:
    """Let columns never seen together be independent, given those between them.

    This is a sweep of Dempster's covariance selection. EM alone would take very long.
    """
    kinds, numbers = np.unique(is_linked, axis=0, return_inverse=True)
    for number, kind in enumerate(kinds):
        is_own = numbers.ravel() == number
        own, between, rest = map(np.flatnonzero, (is_own, kind & ~is_own, ~kind))
        links = covariance[between]
        found = links[:, own].T @ np.linalg.solve(links[:, between], links[:, rest])
        covariance[np.ix_(own, rest)], covariance[np.ix_(rest, own)] = found, found.T


def blended(parts: list[tuple[Gaussian, float]], rank: int) -> Gaussian:
    """The product of powers of some densities, whose predictions average theirs."""
    covariance = np.linalg.inv(sum(share * x.precision for x, share in parts))
    mean = covariance @ sum(share * x.precision @ x.mean for x, share in parts)
    floor = np.min([x.noise for x, _ in parts], axis=0)
    return Gaussian(mean, *_factored(covariance, rank, floor, None))


def is_series(model: Gaussian) -> bool:
    """Whether each column is typically much like the next."""
    sizes = np.sqrt(model.noise + np.sum(model.loadings**2, axis=1))
    loadings = model.loadings / sizes[:, None]
    return bool(np.median(np.sum(loadings[1:] * loadings[:-1], axis=1)) > _ALIKE)


def _series(covariance: Array) -> tuple[Array, Array]:
    """A covariance like this one, of a level plus a wandering part plus noise.

    It also returns the noise. The fit is to the variogram, 1 − correlation by lag.
    """
    n, sizes = (
        len(covariance),
        np.sqrt(np.maximum(covariance.diagonal(), 1e-6 * covariance.max() + 1e-12)),
    )
    lags, steps = np.abs(np.arange(n)[:, None] - np.arange(n)), np.arange(1, n)
    logs = np.log(np.maximum(1 - covariance / sizes / sizes[:, None], 1e-6))
    seen = np.exp(np.bincount(lags.ravel(), logs.ravel())[1:] / (2 * (n - steps)))
    weights = (n - steps) / steps / seen**2
    weights /= weights.sum()
    curves = -np.expm1(-((steps / n / _LENGTHS[:, None]) ** _POWERS[:, None, None]))
    curves = curves.reshape(-1, n - 1)
    centred = curves - (curves @ weights)[:, None]
    sills = np.clip(centred @ (weights * seen) / (centred**2 @ weights + 1e-30), 0, 1)
    nuggets = np.clip(seen @ weights - sills * (curves @ weights), _NUGGET * seen[0], 1)
    sills = (curves * (seen - nuggets[:, None])) @ weights / (curves**2 @ weights)
    fits = nuggets[:, None] + np.clip(sills, 0, 1 - nuggets)[:, None] * curves
    best = np.argmin((fits - seen) ** 2 @ weights)
    correlation = 1 - np.append(0, fits[best])[lags]
    return sizes[:, None] * correlation * sizes, nuggets[best] * sizes**2


def _factored(
    covariance: Array, rank: int, floor: Array, noise: Array | None
) -> tuple[Array, Array]:
    """The loadings of this rank, and the noise, that suit a covariance best."""
    n = len(covariance)
    if rank >= n - 1:  # any covariance has this form
        values, vectors = np.linalg.eigh(covariance)
        least = max(values[0], floor.min())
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
