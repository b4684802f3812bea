"""Small random problems, composed from parts.

A model is a loss of a map of a dense, well-scaled matrix, with perhaps a second factor,
a penalty and constraints. The optimizer gets it in other units. Parts that are harmless
alone make saddles, flat valleys and kinks of the variety when they are put together.
"""

from collections.abc import Callable
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.linalg
from pymanopt.manifolds import Euclidean, Product, Sphere

from pymanopt_rankadapt import (
    BoundedRank,
    BoundedRankPSD,
    BoundedRankSphere,
    ConstrainedProblem,
)

SETS = (
    "general",
    "general",
    "general",
    "sphere",
    "psd",
    "psd",
    "trace",
    "diagonal",
    "block",
)
SEMIDEFINITE = "psd", "trace", "diagonal", "block"
DATA = "generic", "symmetric", "circulant", "blocks", "ties", "exact"
MAPS = (
    "identity",
    "two-sided",
    "gram",
    "cogram",
    "square",
    "entrywise",
    "layer",
    "ratio",
    "rows",
)
LINEAR_MAPS = "identity", "two-sided"
LOSSES = (
    "squared",
    "squared",
    "weighted",
    "masked",
    "huber",
    "cauchy",
    "logistic",
    "quartic",
    "linear",
)
OTHERS = None, None, None, None, "offsets", "gain", "direction"
CONSTRAINTS = (None,) * 30 + (
    "affine",
    "box",
    "ball",
    "norms",
    "orthogonal",
    "contradictory",
)
UNITS = "alike", "alike", "overall", "rows"
RIDGE = 0.02


class Model(NamedTuple):
    """Minimize ``cost(x, b)`` + ``nuclear`` ‖x‖_* over a set of bounded rank."""

    parts: tuple
    kind: str
    shape: tuple
    rank: int
    dtype: type
    other: str | None
    cost: Callable
    nuclear: float
    equalities: Callable | None
    inequalities: Callable | None
    is_convex: bool
    is_feasible: bool


class Units(NamedTuple):
    """The optimizer sees diag(rows) x diag(cols), other · b and weight · f."""

    rows: np.ndarray
    cols: np.ndarray
    other: float
    weight: float
    constraint: float


def pick(rng, options):
    return options[rng.integers(len(options))]


def gaussian(rng, shape, dtype):
    draw = rng.standard_normal(shape)
    return draw if dtype is float else (draw + 1j * rng.standard_normal(shape)) / 2**0.5


def structured(rng, kind, shape, dtype=float):
    """A matrix with entries of order one. Its symmetries are what trap a descent."""
    n = max(shape)
    draw = gaussian(rng, (n, n), dtype)
    if kind == "symmetric":
        draw = (draw + draw.conj().T) / 2**0.5
    elif kind == "circulant":
        draw = scipy.linalg.circulant(draw[0])
        draw = (draw + draw.conj().T) / 2**0.5 if rng.random() < 0.5 else draw
    elif kind == "blocks":
        side = rng.integers(1, 4)
        draw = np.kron(np.eye(n), draw[:side, :side] + draw[:side, :side].conj().T)
    elif kind == "ties":
        basis = np.linalg.qr(draw)[0] if rng.random() < 0.5 else np.eye(n)
        draw = basis * rng.choice([1.0, 2.0], n) @ basis.conj().T
    return draw[: shape[0], : shape[1]]


def adjoint(x):
    return anp.conj(x).T


def squares(x):
    return anp.real(x * anp.conj(x))


def point_of(rng, kind, shape, rank, dtype):
    """A random matrix of the set."""
    left, right = (gaussian(rng, (n, rank), dtype) / rank**0.25 for n in shape)
    if kind == "diagonal":
        left /= np.linalg.norm(left, axis=1, keepdims=True)
    if kind == "block":
        left = np.vstack(
            [np.linalg.qr(x.T)[0].T for x in np.split(left, len(left) // 2)]
        )
    x = left @ adjoint(left if kind in SEMIDEFINITE else right)
    if kind == "trace":
        return x * len(x) / x.trace().real
    return x * len(x) / np.linalg.norm(x) if kind == "sphere" else x


def draw_map(rng, name, data, shape, dtype):
    m, n = shape
    p, q = (structured(rng, data, (x, x), dtype) / x**0.5 + np.eye(x) for x in shape)
    return {
        "identity": lambda x: x,
        "two-sided": lambda x: anp.dot(anp.dot(p, x), q),
        "gram": lambda x: anp.dot(x, adjoint(x)) / n**0.5,
        "cogram": lambda x: anp.dot(adjoint(x), x) / m**0.5,
        "square": lambda x: anp.dot(x[: min(shape), : min(shape)], x[: min(shape)]),
        "entrywise": squares,
        "layer": lambda x: 2 * anp.tanh(anp.real(anp.dot(p, x)) / 2),
        "ratio": lambda x: m * x / anp.sqrt(anp.sum(squares(x)) + 0.5),
        "rows": lambda x: 2 * x / anp.sqrt(anp.sum(squares(x), 1, keepdims=True) + 0.5),
    }[name]


def draw_loss(rng, name, data, target):
    weights = np.abs(structured(rng, data, target.shape)) + 0.05
    is_seen = structured(rng, data, target.shape) > -0.5
    signs = np.where(target.real > 0, 1.0, -1.0)
    return {
        "squared": lambda z: anp.sum(squares(z - target)),
        "weighted": lambda z: anp.sum(weights**2 * squares(z - target)),
        "masked": lambda z: anp.sum(is_seen * squares(z - target)),
        "huber": lambda z: anp.sum(anp.sqrt(squares(z - target) + 0.25)),
        "cauchy": lambda z: anp.sum(anp.log1p(squares(z - target))),
        "logistic": lambda z: anp.sum(anp.logaddexp(0.0, -signs * anp.real(z))),
        "quartic": lambda z: anp.sum(squares(z - target) ** 2),
        "linear": lambda z: -anp.sum(anp.real(anp.conj(target) * z)),
    }[name]


def draw_constraints(rng, name, inside):
    """Equalities and inequalities. A given matrix meets them, if any does."""
    forms = gaussian(
        rng, (2, inside.size), inside.dtype.type if inside.imag.any() else float
    )

    def measured(x):
        return anp.real(anp.dot(forms, anp.ravel(x - inside)))

    def gram(x):
        return anp.real(anp.dot(adjoint(x), x))[np.triu_indices(2)]

    bound, radius = np.abs(inside.real).max(), np.sum(squares(inside))
    return {
        None: (None, None),
        "affine": (measured, None),
        "box": (None, lambda x: anp.real(anp.array([x, -x])) - bound),
        "ball": (None, lambda x: anp.sum(squares(x)) - radius),
        "norms": (lambda x: anp.sum(squares(x) - squares(inside), axis=1), None),
        "orthogonal": (lambda x: gram(x) - gram(inside), None),
        "contradictory": (measured, lambda x: 1 - measured(x)[:1]),
    }[name]


def draw_model(rng):
    kind, data, name, loss = (pick(rng, x) for x in (SETS, DATA, MAPS, LOSSES))
    other, constraint = pick(rng, OTHERS), pick(rng, CONSTRAINTS)
    name = "identity" if rng.random() < 0.2 else name
    dtype = complex if rng.random() < 0.12 and kind != "block" else float
    m = int(pick(rng, (4, 6)) if kind == "block" else rng.integers(3, 7))
    n = m if kind in SEMIDEFINITE or rng.random() < 0.6 else int(rng.integers(2, 7))
    least = 2 if kind in ("block", "diagonal") else 1
    rank = int(rng.integers(least, min(m, n) + 1))
    inside = point_of(rng, kind, (m, n), int(rng.integers(least, rank + 1)), dtype)
    mapped = draw_map(rng, name, data, (m, n), dtype)
    target = mapped(inside)
    if data != "exact":
        target = structured(rng, data, target.shape, dtype)
        if rng.random() < 0.5 and len(target) == len(target.T):
            target = target @ adjoint(target) / len(target) ** 0.5
    misfit = draw_loss(rng, loss, data, target)
    is_compact = kind not in ("general", "psd")
    has_minimum = (
        loss in ("squared", "weighted", "huber", "quartic") and name in MAPS[:4]
    )
    has_minimum &= other not in ("gain", "direction")
    ridge = 0.0 if is_compact or (has_minimum and rng.random() < 0.8) else RIDGE
    nuclear = float(kind == "general" and rng.random() < 0.25) * rng.uniform(0.1, 3)

    def cost(x, b):
        z = mapped(x)
        if other == "offsets":
            z = z + b[np.arange(z.shape[1]) % len(b)]
        elif other:  # a product of the two factors
            z = z * b[np.arange(z.shape[1]) % len(b)]
        value = misfit(z) + ridge * anp.sum(squares(x))
        if other in ("offsets", "gain"):
            value = value + RIDGE * anp.sum(b**2)
        if loss == "linear" and not (is_compact and other in (None, "direction")):
            value = value + anp.sum(squares(z)) ** 2 / 50
        return value

    is_convex = name in LINEAR_MAPS and loss != "cauchy" and other in (None, "offsets")
    is_convex &= constraint not in ("norms", "orthogonal")
    parts = kind, dtype.__name__, data, name, loss, other, constraint, bool(nuclear)
    return Model(
        parts,
        kind,
        (m, n),
        rank,
        dtype,
        other,
        cost,
        nuclear,
        *draw_constraints(rng, constraint, inside),
        is_convex,
        constraint != "contradictory",
    )


def draw_units(rng, model):
    name, (m, n) = pick(rng, UNITS), model.shape
    if name == "alike":
        return Units(np.ones(m), np.ones(n), 1.0, 1.0, 1.0)
    rows, cols = (np.full(x, 10 ** rng.uniform(-3, 3)) for x in (m, n))
    # Other units for each row would change the set, or the nuclear norm.
    if (
        name == "rows"
        and model.kind in ("general", "psd", "diagonal")
        and not model.nuclear
    ):
        rows, cols = (x * 10 ** rng.uniform(-1.5, 1.5, len(x)) for x in (rows, cols))
    if model.kind in SEMIDEFINITE:
        rows = cols = np.ones(m) if model.kind == "block" else rows
    other = 1.0 if model.other == "direction" else 10 ** rng.uniform(-4, 4)
    return Units(rows, cols, other, *10 ** rng.uniform(-6, 6, 2))


def manifold_of(model, units):
    (m, n), k, dtype = model.shape, model.rank, model.dtype
    scale = units.rows[0] * units.cols[0]
    if model.kind == "general":
        matrix = BoundedRank(m, n, k, dtype=dtype)
    elif model.kind == "sphere":
        matrix = BoundedRankSphere(m, n, k, m * scale, dtype=dtype)
    else:
        fixed = {
            "psd": {},
            "trace": {"trace": m * scale},
            "diagonal": {"diagonal": units.rows**2},
            "block": {"block": 2},
        }
        matrix = BoundedRankPSD(m, k, dtype=dtype, **fixed[model.kind])
    if model.other is None:
        return matrix
    return Product([matrix, Sphere(3) if model.other == "direction" else Euclidean(3)])


def well_scaled(model, units, arguments):
    """The model's x and b, from the arguments of the optimizer's cost."""
    if model.kind in SEMIDEFINITE:
        x = anp.dot(arguments[0], adjoint(arguments[0]))
    else:
        x = anp.dot(arguments[0] * arguments[1], arguments[2])
    b = arguments[-1] / units.other if model.other else None
    return x / np.outer(units.rows, units.cols), b


def problem_of(model, units):
    manifold = manifold_of(model, units)

    @pymanopt.function.autograd(manifold)
    def cost(*arguments):
        value = model.cost(*well_scaled(model, units, arguments))
        if model.nuclear:
            nuclear = anp.sum(arguments[1]) / (units.rows[0] * units.cols[0])
            value = value + model.nuclear * nuclear
        return units.weight * value

    def scaled(function):
        return lambda *x: units.constraint * function(well_scaled(model, units, x)[0])

    constraints = {
        name: scaled(function)
        for name in ("equalities", "inequalities")
        if (function := getattr(model, name))
    }
    kind = ConstrainedProblem if constraints else pymanopt.Problem
    return kind(manifold, cost, **constraints)


def draw(seed):
    rng = np.random.default_rng([20_261, seed])
    model = draw_model(rng)
    return model, draw_units(rng, model)
