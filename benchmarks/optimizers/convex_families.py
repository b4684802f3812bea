"""Families of small convex problems, each drawn well scaled from a generator.

A family writes its functions once, as ``function(op, x)`` of a dense matrix. ``op``
holds the array functions, which are Autograd's for the optimizer and CVXPY's for the
judge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    """Minimize ``cost`` + ``nuclear`` ‖X‖_*, with equalities = 0 and inequalities ≤ 0.

    Each constraint returns a vector. ``spread`` is the most decades by which the units
    of the rows, and of the columns, may be made to differ.
    """

    shape: tuple
    dtype: type
    cost: Callable
    equalities: tuple = ()
    inequalities: tuple = ()
    is_semidefinite: bool = True
    trace: float | None = None
    diagonal: np.ndarray | None = None
    nuclear: float = 0.0
    spread: float = 0.0


def gaussian(rng, shape, dtype=float):
    draw = rng.standard_normal(shape)
    return draw if dtype is float else (draw + 1j * rng.standard_normal(shape)) / 2**0.5


def field(rng):
    return complex if rng.random() < 0.35 else float


def order(rng, most=15):
    return int(rng.integers(3, most + 1))


def gram(rng, n, rank, dtype):
    """A semidefinite matrix whose diagonal is about 1."""
    factor = gaussian(rng, (n, rank), dtype)
    return factor @ factor.conj().T / rank


def hermitian(rng, count, n, dtype):
    """A stack of Hermitian matrices whose norms are about 1."""
    draw = gaussian(rng, (count, n, n), dtype)
    return (draw + draw.conj().transpose(0, 2, 1)) / (2**0.5 * n)


def outer(vectors):
    return vectors[:, :, None] * vectors[:, None, :].conj()


def cells(shape, rows, columns):
    """The stack that measures these entries."""
    return np.eye(shape[0])[rows, :, None] * np.eye(shape[1])[columns, None, :]


def measured(stack, x):
    return np.real(stack.conj().reshape(len(stack), -1) @ x.ravel())


def affine(stack, values):
    """The function X ↦ Re ⟨stack, X⟩ − values."""
    return lambda op, x: op.measure(stack, x) - values


def linear(matrix):
    return lambda op, x: op.sum(op.measure(matrix[None], x))


def polyhedron(rng, point, is_semidefinite=True):
    """Random equalities and inequalities that the point meets, as fields of a model."""
    dtype, found = complex if np.iscomplexobj(point) else float, {}
    for name, room in ("equalities", 0.0), ("inequalities", 0.3):
        count = int(rng.integers(1, len(point)))
        if is_semidefinite:
            stack = hermitian(rng, count, len(point), dtype)
        else:
            stack = gaussian(rng, (count, *point.shape), dtype) / point.size**0.5
        values = measured(stack, point) + room * rng.uniform(0.1, 1, count)
        found[name] = (affine(stack, values),)
    return found


def normalization(rng, point):
    """Fix the point's trace, its diagonal, or neither, as fields of a model."""
    diagonal = point.diagonal().real
    return [{}, {"trace": diagonal.sum()}, {"diagonal": diagonal}][rng.integers(3)]


def log_det(rng, n):
    ridge = 10 ** rng.uniform(-12, -3) * np.eye(n)
    return lambda op, x: op.log_det(x + ridge)


def largest_determinant(rng):
    """The largest ellipsoid under bounds on its diagonal or on its widths."""
    n, dtype, kind = order(rng, 10), field(rng), rng.integers(3)
    volume, limits = log_det(rng, n), rng.uniform(0.5, 3, n)
    model = Model((n, n), dtype, lambda op, x: -volume(op, x), spread=2)
    if kind == 0:
        return model._replace(inequalities=(affine(outer(np.eye(n)), limits),))
    if kind == 1:
        return model._replace(equalities=(affine(np.diag(limits)[None], n),))
    widths = outer(gaussian(rng, (3 * n, n), dtype)) / n
    return model._replace(inequalities=(affine(widths, 1.0),))


def covariance_selection(rng):
    """The Gaussian likelihood of a precision matrix, with known zeros."""
    n, dtype = order(rng, 10), field(rng)
    fit, volume = linear(gram(rng, n, 3 * n, dtype)), log_det(rng, n)
    rows, columns = np.nonzero(np.triu(rng.random((n, n)) < rng.choice([0, 0.4]), 1))
    return Model(
        (n, n),
        dtype,
        lambda op, x: fit(op, x) - volume(op, x),
        (affine(cells((n, n), rows, columns), 0.0),) if len(rows) else (),
        spread=2,
        **normalization(rng, np.eye(n)),
    )


def entropy(rng):
    """The most entropy of some intensities, given moments of the matrix."""
    n, dtype = order(rng, 10), field(rng)
    point = gram(rng, n, 2 * n, dtype)
    probes = outer(gaussian(rng, (rng.integers(2 * n, 5 * n), n), dtype)) / n
    floor = 10 ** rng.uniform(-9, -3)
    return Model(
        (n, n),
        dtype,
        lambda op, x: -op.sum(op.entropy(op.measure(probes, x) + floor)),
        **polyhedron(rng, point),
        **normalization(rng, point),
    )


def poisson(rng):
    """Phase retrieval from exact intensities or from counts, over a background."""
    n, dtype = order(rng, 12), field(rng)
    truth = gram(rng, n, rng.integers(1, 3), dtype)
    probes = outer(gaussian(rng, (8 * n, n), dtype)) / n
    background = 10 ** rng.uniform(-9, -1)
    counts = measured(probes, truth) + background
    if rng.random() < 0.6:
        counts = rng.poisson(50 * counts) / 50

    def cost(op, x):
        rates = op.measure(probes, x) + background
        return (op.sum(rates) - counts @ op.log(rates)) / n

    power = affine(np.eye(n)[None] / n, rng.uniform(0.6, 1.2) * truth.trace().real / n)
    bounds = (power,) if rng.random() < 0.4 else ()
    return Model((n, n), dtype, cost, inequalities=bounds, spread=2)


def tomography(rng):
    """The multinomial likelihood of a state that is measured in random bases."""
    n, dtype = order(rng, 8), complex if rng.random() < 0.7 else float
    state = 0.98 * gram(rng, n, rng.integers(1, n + 1), dtype) + 0.02 * np.eye(n)
    state /= state.trace().real
    bases = [outer(np.linalg.qr(gaussian(rng, (n, n), dtype))[0]) for _ in range(n + 2)]
    shares = np.concatenate([rng.multinomial(500, measured(x, state)) for x in bases])
    probes, shares = np.concatenate(bases)[shares > 0], shares[shares > 0] / 500
    model = Model(
        (n, n), dtype, lambda op, x: -(shares @ op.log(op.measure(probes, x) + 1e-12))
    )
    if rng.random() < 0.3:
        return model._replace(equalities=(affine(np.eye(n)[None], 1.0),), spread=2)
    extra = polyhedron(rng, state) if rng.random() < 0.4 else {}
    return model._replace(trace=1.0, **extra)


def network(rng):
    """Sensors in a square: the stacks of the identity block and of the squared ranges.

    X is the Gram matrix of the two axes and the sensors. Each sensor sees at least
    three of the four corners.
    """
    count = int(rng.integers(2, 11))
    corners, sensors = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.eye(count)
    factor = np.vstack([np.eye(2), rng.uniform(0.05, 0.95, (count, 2))])
    links = [
        np.concatenate([corner, -sensor])
        for sensor in sensors
        for corner in rng.permutation(corners)[: rng.integers(3, 5)]
    ]
    for i, j in zip(*np.nonzero(np.triu(rng.random((count, count)) < 0.5, 1))):
        links.append(np.concatenate([[0, 0], sensors[i] - sensors[j]]))
    truth, ranges = factor @ factor.T, outer(np.array(links))
    block = cells(truth.shape, [0, 0, 1], [0, 1, 1])
    return truth.shape, affine(block, np.eye(2)[[0, 0, 1], [0, 1, 1]]), ranges, truth


def localization(rng):
    """The least trace under exact ranges, or under intervals for them."""
    shape, block, ranges, truth = network(rng)
    values = measured(ranges, truth)
    model = Model(shape, float, linear(np.eye(shape[0])), (block,), spread=3)
    if rng.random() < 0.6:
        return model._replace(equalities=(block, affine(ranges, values)))
    intervals = affine(ranges, values + 0.03), affine(-ranges, 0.03 - values)
    return model._replace(inequalities=intervals)


def localization_fit(rng):
    """Exact or noisy ranges by least squares, with the block in the cost or beside."""
    shape, block, ranges, truth = network(rng)
    noise = rng.choice([0, 0.03]) * rng.standard_normal(len(ranges))
    misfit = affine(ranges, measured(ranges, truth) + noise)

    def cost(op, x):
        return op.squares(misfit(op, x)) + op.squares(block(op, x))

    return Model(shape, float, cost, (block,) if rng.random() < 0.4 else (), spread=3)


def beamforming(rng):
    """The least power that reaches receivers whose gains are up to 40 dB apart."""
    n, dtype = order(rng, 10), complex if rng.random() < 0.8 else float
    gains = 10 ** rng.uniform(0, 2, (rng.integers(2, 2 * n), 1))
    channels = gaussian(rng, (len(gains), n), dtype) * gains / gains.min() / n**0.5
    bounds = (affine(-outer(channels), -1.0),)
    if rng.random() < 0.4:
        bystanders = outer(gaussian(rng, (n // 2, n), dtype)) / n
        bounds += (affine(bystanders, 0.05),)
    return Model((n, n), dtype, linear(np.eye(n)), inequalities=bounds)


def metric_learning(rng):
    """Keep pairs of one class near, with a margin for the triplets of a true metric."""
    n = order(rng, 10)
    truth = gram(rng, n, rng.integers(1, n + 1), float)
    near, far = (outer(gaussian(rng, (6 * n, n))) / n for _ in range(2))
    lead = measured(far - near, truth)
    clear = np.argsort(-np.abs(lead))[: 3 * n]
    margins = (np.sign(lead)[:, None, None] * (far - near))[clear]
    pull, square = linear(n * near.mean(axis=0)), rng.choice([0, 0.5])
    return Model(
        (n, n),
        float,
        lambda op, x: pull(op, x) + square * op.squares(x),
        inequalities=(affine(-margins, -1.0),),
        spread=3,
    )


def sensing(rng, dtype):
    """A matrix of low rank, and a stack of some of its cells or of Gaussian probes."""
    shape, rank = (order(rng, 10), order(rng, 10)), rng.integers(1, 3)
    truth = gaussian(rng, (shape[0], rank), dtype) @ gaussian(rng, (rank, shape[1]))
    count = int(rng.uniform(0.4, 0.9) * truth.size)
    if dtype is float and rng.random() < 0.5:
        chosen = rng.choice(truth.size, count, replace=False)
        return truth, cells(shape, *np.divmod(chosen, shape[1]))
    return truth, gaussian(rng, (count, *shape), dtype) / truth.size**0.5


def nuclear_norm(rng):
    """The least nuclear norm under equalities, or within a ball or a box."""
    dtype, kind = field(rng), rng.integers(4)
    truth, probes = sensing(rng, dtype)
    values = measured(probes, truth)
    misfit, radius = affine(probes, values), 0.2 * np.linalg.norm(values)
    model = Model(
        truth.shape, dtype, linear(0 * truth), is_semidefinite=False, nuclear=1.0
    )
    if kind < 2:
        return model._replace(equalities=(misfit,))
    if kind == 2:
        bounds = (lambda op, x: op.vector(op.squares(misfit(op, x)) / radius**2 - 1),)
    else:
        bounds = affine(probes, values + 0.1), affine(-probes, 0.1 - values)
    return model._replace(inequalities=bounds)


def nuclear_penalty(rng):
    """A squared or logistic loss with a penalty, at times on a polyhedron."""
    dtype, is_logistic = field(rng), rng.random() < 0.4
    truth, probes = sensing(rng, dtype)
    values = measured(probes, truth) + 0.2 * rng.standard_normal(len(probes))
    signed = -np.sign(values)[:, None, None] * probes

    def cost(op, x):
        if is_logistic:
            return op.sum(op.softplus(op.measure(signed, x)))
        return op.squares(op.measure(probes, x) - values) / 2

    slope = signed.sum(axis=0) / 2 if is_logistic else np.tensordot(values, probes, 1)
    return Model(
        truth.shape,
        dtype,
        cost,
        is_semidefinite=False,
        nuclear=10 ** rng.uniform(-1.5, 0.1) * np.linalg.norm(slope, 2),
        **(polyhedron(rng, truth, False) if rng.random() < 0.5 else {}),
    )


def linear_program(rng):
    """A semidefinite program that is strictly feasible, as is its dual."""
    n, dtype = order(rng), field(rng)
    point = gram(rng, n, 2 * n, dtype)
    stack = hermitian(rng, rng.integers(1, 2 * n - 1), n, dtype)
    dual = rng.standard_normal(len(stack))
    cost = gram(rng, n, 2 * n, dtype) + np.tensordot(dual, stack, 1)
    return Model(
        (n, n),
        dtype,
        linear(cost),
        (affine(stack, measured(stack, point)),),
        polyhedron(rng, point)["inequalities"] if rng.random() < 0.6 else (),
        spread=2,
        **normalization(rng, point),
    )


def graph_relaxation(rng):
    """Lovász's number, and cuts with or without bounds on the edges' entries."""
    n, kind = order(rng), rng.integers(3)
    edges = np.triu(rng.random((n, n)) < rng.uniform(0.2, 0.6), 1)
    edges[0, 1] = True
    entries = cells((n, n), *np.nonzero(edges))
    if kind == 0:
        zeros = (affine(entries, 0.0),)
        return Model((n, n), float, linear(-np.ones((n, n))), zeros, trace=1.0)
    dtype = field(rng)
    weights = edges * gaussian(rng, (n, n), dtype)
    return Model(
        (n, n),
        dtype,
        linear(weights + weights.conj().T),
        inequalities=(affine(-entries, 0.5),) if kind == 1 else (),
        diagonal=np.ones(n),
        spread=2,
    )


def projection(rng):
    """The nearest point of a polyhedron, among general or semidefinite matrices."""
    n, dtype, is_semidefinite = order(rng, 12), field(rng), rng.random() < 0.5
    if is_semidefinite:
        point, target = gram(rng, n, 2 * n, dtype), hermitian(rng, 1, n, dtype)[0] * n
    else:
        point, target = gaussian(rng, (2, n, order(rng, 12)), dtype)
    return Model(
        point.shape,
        dtype,
        lambda op, x: op.squares(x - target) / 2,
        is_semidefinite=is_semidefinite,
        spread=2,
        **polyhedron(rng, point, is_semidefinite),
        **(normalization(rng, point) if is_semidefinite else {}),
    )


def contradicted(rng, model):
    """The model with further constraints, which no matrix comes near to meeting."""
    n, kind = model.shape[0], rng.integers(3 if model.is_semidefinite else 2)
    if model.is_semidefinite:
        a, b = hermitian(rng, 2, n, model.dtype)
    else:
        a, b = gaussian(rng, (2, *model.shape), model.dtype) / n
    if kind == 0:
        values = rng.standard_normal(2)
        extra = affine(np.array([a, b, a + b]), np.append(values, values.sum() + 1))
        return model._replace(equalities=(*model.equalities, extra))
    if kind == 1:
        extra = affine(np.array([a, -a]), -0.5)
    else:
        extra = affine(gram(rng, n, 2 * n, model.dtype)[None] / n, -0.5)
    return model._replace(inequalities=(*model.inequalities, extra))


FAMILIES = {
    family.__name__.replace("_", "-"): family
    for family in (
        largest_determinant,
        covariance_selection,
        entropy,
        poisson,
        tomography,
        localization,
        localization_fit,
        beamforming,
        metric_learning,
        nuclear_norm,
        nuclear_penalty,
        linear_program,
        graph_relaxation,
        projection,
    )
}
