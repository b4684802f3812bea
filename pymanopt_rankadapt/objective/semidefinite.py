"""A cost on positive semidefinite matrices X = Y Yᴴ.

With G the Hermitian gradient in X, that in Y is 2 G Y. The constraint's multipliers,
taken off the diagonal of G, leave S. The Riemannian gradient is 2 S Y, and the rank can
grow along eigenvectors of S's negative eigenvalues (Journée, Bach, Absil and Sepulchre,
2010). The gradient at [Y, εP] has the new columns 2ε G P, which multiplies by S.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from pymanopt import Problem

from .. import _checks, _pymanopt
from .._checks import Array
from ..linalg import thin
from ..manifolds import BoundedRankPSD
from ..manifolds.points import Point
from .factor_functions import FactorFunctions
from .interface import Evaluation, Objective, Penalty
from .layout import Layout, Rest
from .probe import probe_size

# The least number of new columns in one call of the user's gradient.
_CHUNK = 16
# Rounding errors by which two readings of one number may differ, and the most of the
# cost's terms that this may come to in single precision.
_ULPS, _MOST_ROUNDING = 1e4, 1e-4
# A rotation of Y may change the cost by this share of its terms, as arithmetic in
# single precision does before it has shown itself.
_ROTATED = 1e-6
# The relative move, and the relative mismatch, of the test of a written gradient.
_MOVE, _MISMATCH = 1e-3, 0.05


class FactorEvaluation(Evaluation):
    """An evaluation at a factor Y. The eigenvectors of X are found only on demand."""

    y: Array
    slopes: Array
    """The Euclidean gradient 2 G Y."""
    pull: Array | float
    """Twice the multipliers."""
    flat: Array
    """The Riemannian gradient 2 S Y and that of the rest, as real numbers."""
    gram: Array
    trace: float

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @property
    def rank(self) -> int:
        return self.y.shape[1]

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        return thin.svd(self.y)

    @cached_property
    def point(self) -> Point:
        u, roots, _ = self._svd
        return Point(u, roots**2, u.conj().T)

    @cached_property
    def core(self) -> Array:
        """Uᴴ S U."""
        u, roots, turn = self._svd
        image = (self.slopes - self.pull * self.y) @ turn.conj().T
        return u.conj().T @ image / np.where(roots, 2 * roots, np.inf)

    @property
    def principal(self) -> Array:
        """The factor with orthogonal columns, of descending norms."""
        return self.y @ self._svd[2].conj().T

    @property
    def gradient_parts(self) -> tuple[Array, ...]:
        return (self.flat * (self.gradient_norm / (thin.norm(self.flat) or 1.0)),)

    def radial_slope(self, start: Evaluation) -> float:
        return thin.dot(self.y, self.slopes - self.pull * self.y) / 2

    def regularized(self, penalty: Penalty) -> Evaluation:
        if not np.any(penalty):
            return self
        raise ValueError(
            "A strategy on BoundedRankPSD cannot set a regularization. Leave it zero."
        )


class SemidefiniteObjective(Objective):
    """A Pymanopt problem on ``BoundedRankPSD``."""

    is_builtin = False
    may_be_linear = True
    is_dense = False
    """Whether n×n arrays are already part of the cost's own work."""

    def __init__(self, problem: Problem) -> None:
        self.layout = Layout(problem.manifold)
        self.variety: BoundedRankPSD = self.layout.variety
        self._functions = FactorFunctions(problem, self.layout)
        self.trusts_gradient = self._functions.is_automatic
        has_own = _pymanopt.has_preconditioner(problem)
        self.given_preconditioner = problem.preconditioner if has_own else None

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self._functions.precision

    def describe(self) -> str:
        return self._functions.describe()

    def suggested_start(self) -> Array | None:
        """A better start than the gradient at zero gives, if one is known."""
        return None

    def as_argument(self, y: Array) -> Array:
        """The factor at a width that suits the user's functions."""
        return self._functions.padded(y)

    def at_factor(self, y: Array, rest: Rest) -> FactorEvaluation:
        """The cost and the gradient, at Y scaled to the constraint."""
        y = self.variety.constraint.nearest(y)
        gram = y.conj().T @ y
        trace = float(gram.trace().real)
        cost, slopes, others = math.inf, y, rest
        if trace < 1e100:
            cost, slopes, others = self._value_and_derivative(y, rest)
        pull = self.variety.constraint.radial(y, slopes)
        own = slopes - pull * y
        others = self._rest_gradient(rest, others) if cost < math.inf else rest
        # Dividing by about ‖Y‖ gives the gradient the units of G.
        square = thin.dot(own, own) / (4 * thin.norm(gram) or math.inf)
        square += sum(thin.dot(part, part) for part in others)
        if not (abs(cost) < 1e250 and square < 1e250):
            cost = square = math.inf
        return FactorEvaluation(
            y=y,
            rest=rest,
            cost=cost,
            slopes=slopes,
            pull=pull,
            rest_gradient=others,
            flat=flattened(own, others),
            gradient_norm=math.sqrt(square),
            curvature=0.0,
            gram=gram,
            trace=trace,
        )

    def evaluate(self, point: Point, rest: Rest) -> FactorEvaluation:
        return self.at_factor(point.u * np.sqrt(point.s), rest)

    def derivative(self, y: Array, rest: Rest) -> tuple[Array, Rest]:
        """The Euclidean gradient in Y, and the Riemannian one of the rest."""
        slopes, others = self._functions.derivative(y, rest)
        return slopes, self._rest_gradient(rest, others)

    def gradient_times(self, y: Array, rest: Rest, block: Array) -> Array:
        """G times a block of moderate size, at X = Y Yᴴ."""
        rank, epsilon = y.shape[1], probe_size(self.precision)
        if not rank and block.size:
            return self.linear_derivative(block, rest) / 2
        step, parts = max(rank, _CHUNK), []
        for first in range(0, block.shape[1], step):
            wide = np.hstack([y, epsilon * block[:, first : first + step]])
            parts.append(self._functions.derivative(wide, rest)[0][:, rank:])
        return (np.hstack(parts) if parts else block) / (2 * epsilon)

    def linear_derivative(self, block: Array, rest: Rest = ()) -> Array:
        """2 G times a block, with the G of X = 0."""
        epsilon = probe_size(self.precision)
        return self._functions.derivative(epsilon * block, rest)[0] / epsilon

    def is_linear(self, at: FactorEvaluation, rng: np.random.Generator) -> bool:
        """Whether G at this point is what it is at zero."""
        if at.rest or not self.may_be_linear or self._functions.is_riemannian:
            return False
        block = thin.normal_like(rng, (len(at.y), 1), at.y)
        here, there = (self.gradient_times(y, (), block) for y in (at.y, at.y[:, :0]))
        return bool(thin.norm(here - there) <= 16 * self.precision * thin.norm(here))

    def public_point(self, at: Evaluation) -> Any:
        assert isinstance(at, FactorEvaluation)
        return self.layout.join(at.principal, at.rest)

    def perturbed(
        self, at: Evaluation, move: float, rng: np.random.Generator
    ) -> Evaluation:
        assert isinstance(at, FactorEvaluation)
        errors = 1 + thin.EPS * rng.standard_normal(at.y.shape)
        return self.at_factor(at.y * errors * math.sqrt(1 + move), at.rest)

    def checked_start(self, start: Any, like: Rest) -> tuple[Array, Rest]:
        """Make a valid factor of the user's ``initial_point``, or refuse it."""
        name, (n, _), k = "initial_point", self.variety.shape, self.variety.max_rank
        given, rest = self.layout.split_start(start, like)
        y = _checks.finite_array(name, given, self.variety.dtype)
        if y.ndim != 2 or len(y) != n or y.shape[1] > k:
            raise ValueError(
                f"{name} must be the factor Y, of shape ({n}, r) with r at most {k}, "
                f"got shape {y.shape}. For the matrix X, pass manifold.as_point(X)."
            )
        u, roots, _ = thin.svd(self.variety.feasible(name, y))
        return (u * roots)[:, roots > 16 * thin.EPS * roots.max(initial=0)], rest

    def check_cost(self, y: Array, rest: Rest, rng: np.random.Generator) -> None:
        """Refuse a cost that is no function of X, or a gradient that is not its own."""
        value = self._functions.value
        value(y, rest)  # the plain call comes first: its errors are the clearest
        if (at := self.at_factor(y, rest)).cost == math.inf:
            return
        y, width = at.y, y.shape[1]
        terms = abs(at.cost) + thin.norm(at.slopes) * thin.norm(y)
        rounding = min(_ULPS * self.precision, _MOST_ROUNDING) * terms
        turn = np.linalg.qr(thin.normal_like(rng, (width + 1, width), y))[0]
        if abs(value(y @ turn.conj().T, rest) - at.cost) > max(
            rounding, _ROTATED * terms
        ):
            product = "y @ y.conj().T" if y.dtype.kind == "c" else "y @ y.T"
            raise ValueError(
                f"The cost is not a function of X = {product}: it changes when y is "
                "rotated. Write it through X, or through norms and inner products of "
                "the rows of y. A cost that is singular at low rank, such as a log "
                "determinant, needs a small multiple of I added, or a full-rank start."
            )
        if self.trusts_gradient:
            return
        own, noise = at.slopes - at.pull * y, thin.normal_like(rng, y.shape, y)
        move = own / (thin.norm(own) or 1.0) + noise / thin.norm(noise) / 2
        move = _MOVE * thin.norm(y) * self.variety.constraint.tangent(y, move)
        ahead, behind = (self.at_factor(y + x, rest).cost for x in (move, -move))
        found, wanted = (ahead - behind) / 2, thin.dot(own, move)
        bend = abs(ahead + behind - 2 * at.cost)
        if abs(found - wanted) > _MISMATCH * abs(found) + bend + rounding:
            raise ValueError(
                f"The gradient gives a slope of {wanted:.3g} where differences of the "
                f"cost give {found:.3g}. Return the gradient with respect to Y: 2 G Y, "
                "if G is the symmetric one with respect to X."
            )

    def _value_and_derivative(self, y: Array, rest: Rest) -> tuple[float, Array, Rest]:
        return self._functions.value_and_derivative(y, rest)

    def _rest_gradient(self, rest: Rest, gradients: Rest) -> Rest:
        if self._functions.is_riemannian:
            return gradients
        parts = zip(self.layout.others, rest, gradients)
        return tuple(manifold.projection(x, part) for manifold, x, part in parts)


def flattened(own: Array, others: Rest) -> Array:
    """The real numbers of a vector's parts, end to end."""
    reals = thin.as_reals(own)
    return np.concatenate([reals, *map(np.ravel, others)]) if others else reals


def parted(flat: Array, at: FactorEvaluation) -> tuple[Array, Rest]:
    """The inverse of ``flattened``."""
    end = at.y.nbytes // flat.itemsize
    own, others = thin.shaped_like(flat[:end], at.y), []
    for like in at.rest_gradient:
        others.append(flat[end : (end := end + like.size)].reshape(like.shape))
    return own, tuple(others)
