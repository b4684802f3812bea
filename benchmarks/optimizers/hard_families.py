"""Families of hard problems, each drawn from a generator and with a known answer."""

from collections.abc import Callable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import pymanopt

from pymanopt_rankadapt import BoundedRank, BoundedRankPSD, Entries, problems


class Case(NamedTuple):
    """A problem, its answer, and the same cost as ½‖residual(X)‖², up to a factor."""

    problem: pymanopt.Problem
    truth: np.ndarray
    rank: int
    residual: Callable
    accuracy: float = 1e-6


def gaussian(rng, m, n, rank):
    return rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))


def conditioned(rng, m, n, rank, condition):
    u, v = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    return u * np.geomspace(condition, 1, rank) @ v.T


def uniform_cells(rng, m, n, rank, oversampling):
    """A uniform pattern of this size, with over ``rank`` cells in every line."""
    seen = np.zeros((m, n), dtype=bool)
    for view in (seen, seen.T):
        for line in view:
            if (short := rank + 1 - line.sum()) > 0:
                line[rng.choice(np.flatnonzero(~line), short, replace=False)] = True
    count = min(int(oversampling * (m + n - rank) * rank), m * n) - seen.sum()
    seen.flat[rng.choice(np.flatnonzero(~seen), max(count, 0), replace=False)] = True
    return seen


def own_cost(shape, k, cost):
    manifold = BoundedRank(*shape, min(k, *shape))
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def least_squares(truth, rank, k, residual):
    def cost(u, s, vt):
        return anp.sum(residual((u * s) @ vt) ** 2)

    return Case(own_cost(truth.shape, k, cost), truth, rank, residual)


def sampled(truth, rank, k, seen, through="built-in", weights=None):
    """Completion, as the built-in problem or as a cost written with ``Entries``."""
    cells = np.nonzero(seen)
    values = truth[cells]
    weights = None if weights is None else weights[cells]
    scale = 1.0 if weights is None else weights
    if through == "built-in":
        problem = problems.completion(
            (values, cells), k, shape=truth.shape, weights=weights
        )
    else:
        entries = Entries(*cells, truth.shape)
        problem = own_cost(
            truth.shape,
            k,
            lambda u, s, vt: anp.sum(scale * (entries(u, s, vt) - values) ** 2),
        )
    return Case(problem, truth, rank, lambda x: scale**0.5 * (x[cells] - values))


def either(rng):
    return rng.choice(["built-in", "entries"])


def bands(rng):
    """Each column is seen on one run of consecutive rows, as feature tracks are."""
    m, n, rank = rng.integers(40, 100), rng.integers(400, 800), rng.integers(2, 6)
    lengths = rng.integers(2 * rank, 4 * rank, n)
    firsts = np.clip(rng.integers(-lengths // 2, m - lengths // 2), 0, m - lengths)
    rows = np.arange(m)[:, None]
    seen = (rows >= firsts) & (rows < firsts + lengths)
    k = rng.choice([rank, 10])
    return sampled(gaussian(rng, m, n, rank), rank, k, seen, either(rng))


def blocks(rng):
    """Diagonal blocks, each of which shares a few rows with the one before."""
    count, size, rank = rng.integers(4, 9), rng.integers(14, 26), rng.integers(2, 6)
    overlap, n = rank + rng.integers(1, 4), count * size
    seen = np.zeros((n, n), dtype=bool)
    for first in range(0, n, size):
        seen[max(first - overlap, 0) : first + size, first : first + size] = True
    return sampled(gaussian(rng, n, n, rank), rank, 10, seen, either(rng))


def staircase(rng):
    """Subjects who drop out: each row is seen up to a time of its own."""
    m, n, rank = rng.integers(100, 300), rng.integers(30, 60), rng.integers(2, 6)
    lengths = rank + 1 + (rng.random(m) ** 3 * (n - rank)).astype(int)
    lengths[: rank + 2] = n
    seen = np.arange(n) < lengths[:, None]
    return sampled(conditioned(rng, m, n, rank, 30), rank, 10, seen, either(rng))


def heavy_tails(rng):
    """Factors from Student's t at two degrees of freedom."""
    m, n, rank = *rng.integers(200, 700, 2), rng.integers(3, 7)
    truth = rng.standard_t(2, (m, rank)) @ rng.standard_t(2, (rank, n))
    return sampled(truth, rank, 12, uniform_cells(rng, m, n, rank, 4), either(rng))


def uneven_sampling(rng):
    """Rows and columns whose numbers of entries follow a power law."""
    m, n, rank = *rng.integers(150, 500, 2), rng.integers(2, 6)
    popularity = np.outer(np.arange(1, m + 1.0), np.arange(1, n + 1.0)) ** -0.8
    popularity *= 2 * (m + n) * rank / popularity.sum()
    seen = (rng.random((m, n)) < popularity) | uniform_cells(rng, m, n, rank, 0)
    return sampled(gaussian(rng, m, n, rank), rank, 10, seen)


def spread_weights(rng):
    """A few cells of weight one among tiny ones, or weights over six decades."""
    m, n, rank = *rng.integers(30, 90, 2), rng.integers(2, 5)
    truth, seen = gaussian(rng, m, n, rank), rng.random((m, n)) < 0.5
    if rng.random() < 0.5:
        weights = seen * 10 ** -rng.uniform(4, 8)
        weights.flat[rng.choice(m * n, 10, replace=False)] = 1
    else:
        weights = seen * 10 ** -rng.uniform(0, 6, (m, n))
    case = least_squares(truth, rank, 10, lambda x: weights**0.5 * (x - truth))
    form = rng.integers(3)
    if form == 1:
        return sampled(truth, rank, 10, weights > 0, weights=weights)
    if form == 2:
        return case._replace(
            problem=problems.weighted_approximation(truth, weights, 10)
        )
    return case


def scaled_design(rng):
    """Reduced-rank regression with predictors in very different units, and noise."""
    m, n, rank = rng.integers(15, 120), rng.integers(10, 60), rng.integers(2, 5)
    units = rng.permutation(np.logspace(-2, 2, m))
    z = rng.standard_normal((4 * m, m)) * units
    y = z @ (gaussian(rng, m, n, rank) / units[:, None])
    y += 0.1 * rng.standard_normal(y.shape)
    full = np.linalg.lstsq(z / units, y, rcond=None)[0] / units[:, None]
    leading = np.linalg.svd(z @ full, full_matrices=False)[2][:rank]
    return least_squares(full @ leading.T @ leading, rank, rank, lambda x: z @ x - y)


def two_sided(rng):
    """‖P (X − A) Q‖², with P and Q dense and of condition 30 to 100."""
    m, n, rank = *rng.integers(12, 40, 2), rng.integers(2, 5)
    p, q = (conditioned(rng, x, x, x, rng.uniform(30, 100)) for x in (m, n))
    truth = gaussian(rng, m, n, rank)
    return least_squares(truth, rank, 8, lambda x: p @ (x - truth) @ q)


def stiff_penalty(rng):
    """Half the cells, and a heavy penalty on the total or on the row sums."""
    m, n, rank = *rng.integers(30, 70, 2), rng.integers(2, 5)
    truth, cells = gaussian(rng, m, n, rank), np.nonzero(rng.random((m, n)) < 0.5)
    root, axis = 10 ** rng.uniform(1.5, 4), rng.choice([None, 1])

    def residual(x):
        sums = anp.ravel(anp.sum(x - truth, axis=axis))
        return anp.concatenate([(x - truth)[cells], root * sums])

    return least_squares(truth, rank, 10, residual)


def single_precision(rng):
    """Data held in float32, or a gradient that is computed in it."""
    m, n, rank = *rng.integers(60, 300, 2), rng.integers(1, 6)
    truth = 10 ** rng.uniform(-3, 3) * gaussian(rng, m, n, rank)
    data, seen = truth.astype(np.float32), rng.random((m, n)) < rng.uniform(0.4, 1)
    case = least_squares(truth, rank, 20, lambda x: seen * (x - data))
    case, form = case._replace(accuracy=1e-5), rng.integers(3)
    if form == 0:
        return case._replace(
            problem=problems.completion(np.where(seen, data, np.nan), 20)
        )
    if form == 1:
        return case
    function = pymanopt.function.numpy(manifold := case.problem.manifold)

    def misfit(*point):
        u, s, vt = (part.astype(np.float32) for part in point)
        return seen * ((u * s) @ vt - data), u, s, vt

    def gradient(*point):
        g, u, s, vt = misfit(*point)
        return g @ vt.T * s, np.sum(u * (g @ vt.T), axis=0), (g.T @ u * s).T

    cost = function(lambda *point: np.sum(misfit(*point)[0] ** 2) / 2)
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=function(gradient))
    return case._replace(problem=problem)


def few_samples(rng):
    """1.5 to 1.8 entries for each unknown, at conditions up to 1e5."""
    m, n, rank = *rng.integers(150, 500, 2), rng.integers(3, 7)
    truth = conditioned(rng, m, n, rank, 10 ** rng.uniform(0, 5))
    seen = uniform_cells(rng, m, n, rank, rng.uniform(1.5, 1.8))
    return sampled(truth, rank, 10, seen)


def ranks_one_and_two(rng):
    """2.5 entries for each unknown, which makes for very short rows."""
    m, n, rank = *rng.integers(500, 2000, 2), rng.integers(1, 3)
    seen = uniform_cells(rng, m, n, rank, 2.5)
    return sampled(gaussian(rng, m, n, rank), rank, 10, seen)


def sensing(rng):
    """Gaussian measurements, two for each unknown, which a higher rank also fits."""
    m, n, rank = *rng.integers(12, 30, 2), rng.integers(1, 4)
    truth = conditioned(rng, m, n, rank, 10 ** rng.uniform(0, 2))
    design = rng.standard_normal((2 * (m + n - rank) * rank + 10, m * n))
    return least_squares(truth, rank, 8, lambda x: design @ anp.ravel(x - truth))


def robust_loss(rng):
    """A loss that is not quadratic, on a third of the cells, with spread weights."""
    m, n, rank = *rng.integers(50, 100, 2), rng.integers(2, 5)
    truth, cells = gaussian(rng, m, n, rank), np.nonzero(rng.random((m, n)) < 0.35)
    roots = 10 ** -rng.uniform(0, 2, len(cells[0]))

    def residual(x):
        misfit = (x - truth)[cells]  # its square is the pseudo-Huber loss
        return roots * misfit / anp.sqrt(1 + anp.sqrt(1 + misfit**2))

    return least_squares(truth, rank, 8, residual)


def semidefinite(truth, rank, residual, **constraint):
    manifold = BoundedRankPSD(len(truth), min(10, len(truth)), **constraint)
    cost = pymanopt.function.autograd(manifold)(
        lambda y: anp.sum(residual(y @ y.T) ** 2)
    )
    return Case(pymanopt.Problem(manifold, cost), truth, rank, residual)


def gram(rng, n, rank, condition):
    factor = np.linalg.qr(rng.standard_normal((n, rank)))[0]
    return factor * np.geomspace(condition, 1, rank) @ factor.T


def psd_measurements(rng):
    """Quadratic measurements of a graded matrix, with its trace known or not."""
    n, rank = rng.integers(15, 50), rng.integers(1, 5)
    truth = gram(rng, n, rank, 10 ** rng.uniform(0, 4))
    rows = rng.standard_normal((4 * n * rank, n))
    known = {"trace": np.trace(truth)} if rng.random() < 0.5 else {}
    return semidefinite(
        truth, rank, lambda x: anp.sum(rows @ (x - truth) * rows, axis=1), **known
    )


def psd_bands(rng):
    """A band of a covariance with a known diagonal, in units that differ widely."""
    n, rank = rng.integers(30, 70), rng.integers(2, 4)
    units = 10 ** rng.uniform(-1, 1, n)
    truth = gram(rng, n, rank, 3) * units * units[:, None]
    seen = np.abs(np.arange(n) - np.arange(n)[:, None]) <= 3 * rank + 3
    return semidefinite(
        truth, rank, lambda x: (x - truth)[seen], diagonal=np.diag(truth)
    )


def psd_weights(rng):
    """Weights spread over six decades, on all entries."""
    n, rank = rng.integers(20, 60), rng.integers(1, 5)
    truth, roots = gram(rng, n, rank, 10), 10 ** (-3 * rng.random((n, n)) ** 0.3)
    return semidefinite(truth, rank, lambda x: roots * (x - truth))


FAMILIES = {
    family.__name__.replace("_", " "): family
    for family in (
        bands,
        blocks,
        staircase,
        heavy_tails,
        uneven_sampling,
        spread_weights,
        scaled_design,
        two_sided,
        stiff_penalty,
        single_precision,
        few_samples,
        ranks_one_and_two,
        sensing,
        robust_loss,
        psd_measurements,
        psd_bands,
        psd_weights,
    )
}
