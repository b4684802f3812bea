"""What the verifier asks of a point, whichever variety it is on.

A candidate holds its matrix in a working variable Z, with X = L Z Rᴴ. At first L and R
are identities. They are then chosen so that no test depends on the units of the rows.
"""

from __future__ import annotations

import abc
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point, in_order, widened
from ..objective.iterate import Iterate
from ..objective.layout import Layout, OtherFactors
from ..objective.normal import Spectrum
from ..objective.whitened import Change


class Sample(NamedTuple):
    """The cost at the end of a step, and its gradient in the step's coordinates."""

    cost: float
    gradient: Array
    other_gradients: OtherFactors


class Coordinates(abc.ABC):
    """The matrices near a candidate's, as a function of a flat real vector."""

    gradient: Array
    unit_length: float
    """The length of a step that changes Z by its own size."""

    @abc.abstractmethod
    def sample(self, step: Array, other_factors: OtherFactors) -> Sample:
        """Evaluate the end of a step."""

    @abc.abstractmethod
    def moved(self, step: Array, other_factors: OtherFactors) -> Candidate:
        """The point of the variety to which a step leads."""

    @abc.abstractmethod
    def project(self, vector: Array) -> Array:
        """Remove what does not change the matrix."""

    @abc.abstractmethod
    def norm(self, step: Array) -> float:
        """The length of a step in the manifold's own metric, in the user's units."""

    @abc.abstractmethod
    def relative_change(self, step: Array) -> float:
        """The change of Z over its size, or the same for X if that is more."""

    @abc.abstractmethod
    def away_from(self, point: Point) -> Array:
        """The direction in which the distance from another Z grows fastest."""

    @abc.abstractmethod
    def beyond(self, point: Point, step: Array) -> tuple[float, Array]:
        """The squared size of the part of a step's end that is normal to another Z.

        Return its gradient too.
        """

    def bend(self, step: Array) -> float:
        """How far a step goes into the curvature of the coordinates. One is far."""
        return 0.0

    @abc.abstractmethod
    def precondition(
        self, vector: Array, other_factors: OtherFactors, curvature: float
    ) -> tuple[Array, OtherFactors | None]:
        """Apply a guess at the inverse Hessian, given its typical ``curvature``.

        The second part is None unless the guess covers the other factors too.
        """


class Candidate(abc.ABC):
    """A point with its cost and gradient."""

    iterate: Iterate
    """The evaluation, in the working variable."""
    layout: Layout
    is_convex: bool
    """Whether the cost is one of ours, and is known to be convex in X."""
    claims_convexity: bool
    """Whether it is one of ours, and is convex if its data are as they should be."""
    trusts_gradient: bool
    """Whether the cost is one of ours."""
    is_general: bool
    """Whether X is a general matrix, whose cost sees its singular values."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.variety.shape

    @property
    def penalty(self) -> float:
        """The weight λ of a term λ ‖X‖_* in the cost."""
        return 0.0

    @property
    def has_flat_coordinates(self) -> bool:
        """Whether the cost is smooth at higher ranks too, as functions of X + ξ."""
        return False

    @property
    def cost(self) -> float:
        return self.iterate.cost

    @property
    def rank(self) -> int:
        return self.iterate.rank

    @property
    def is_on_constraint_set(self) -> bool:
        """Whether the manifold fixes a norm or a trace, so that X cannot be scaled."""
        return bool(self.layout.variety.constraint.min_rank)

    def widened(self, new: Point) -> Candidate:
        """Add components that are orthogonal to those of Z."""
        point = widened(self.iterate.point, new.u, new.s, new.vt.conj().T)
        return self.evaluate(in_order(point), self.iterate.other_factors)

    @property
    @abc.abstractmethod
    def precision(self) -> float:
        """The unit roundoff of the cost's own arithmetic."""

    @property
    @abc.abstractmethod
    def size(self) -> float:
        """The Frobenius norm of a general Z, or the trace of a semidefinite one."""

    @abc.abstractmethod
    def public_point(self) -> Any:
        """The point in the form that the problem's manifold has."""

    @abc.abstractmethod
    def check(self, rng: np.random.Generator) -> None:
        """Refuse a cost that is not a function of X."""

    @abc.abstractmethod
    def arguments(self, point: Point) -> list[Array]:
        """The arguments that stand for a Z in the user's functions."""

    @abc.abstractmethod
    def evaluate(self, point: Point, other_factors: OtherFactors) -> Candidate:
        """The candidate nearest to another Z."""

    @abc.abstractmethod
    def again(self) -> Candidate:
        """The same point in the user's units, after the cost has been changed."""

    @abc.abstractmethod
    def coordinates(self, is_flat: bool = False) -> Coordinates:
        """Those at this rank. Flat ones leave out the curvature of the variety."""

    @abc.abstractmethod
    def normal_spectrum(
        self,
        count: int,
        tolerance: float,
        floor: float,
        rng: np.random.Generator,
        is_rough: bool = False,
    ) -> Spectrum:
        """The steepest new components, to a relative residual or down to a floor."""

    @abc.abstractmethod
    def normal_slope(self, top: Spectrum, spare: int) -> float:
        """The steepest rate of descent along up to ``spare`` new components."""

    @abc.abstractmethod
    def random_component(
        self, rng: np.random.Generator, near: Spectrum | None = None
    ) -> Point:
        """A new component of size one: any, or one near the top of a spectrum."""

    @abc.abstractmethod
    def row_responses(
        self, reach: float, rng: np.random.Generator
    ) -> list[Array] | None:
        """How much a random relative move changes each row of the gradient.

        There is one array for each side of the matrix that has units of its own. The
        list is empty if none may have, and None if the move overflows.
        """

    @abc.abstractmethod
    def with_scaling(self, scaling: list[Array] | None) -> Candidate:
        """The same point with these diagonals as L and R, or in the user's units."""

    @abc.abstractmethod
    def gradient_size(self, rng: np.random.Generator) -> float:
        """That of the parts of the gradient that need not vanish at a minimum."""

    @abc.abstractmethod
    def blended_cost(
        self, other: Point, share: float, other_factors: OtherFactors
    ) -> float:
        """The cost at (1 − share) X + share W, for a W in the user's units."""

    @abc.abstractmethod
    def random_like(self, size: float, rng: np.random.Generator) -> Point:
        """A random W of about this size, whose rows are in proportion to X's."""

    @abc.abstractmethod
    def duality_gap(self, top: Spectrum, rng: np.random.Generator) -> float | None:
        """A bound on a convex cost's excess over its minimum, if one is known."""

    def is_linear(self, rng: np.random.Generator) -> bool:
        """Whether the cost is linear in X, on a set of bounded trace."""
        return False

    def is_exact_fit(self, tolerance: float) -> bool:
        """Whether the cost is a known sum of squares, zero to a relative tolerance."""
        return False

    def fits_to_rounding(self) -> bool:
        """Whether only the known rounding of single-precision data is left to fit."""
        return False

    def in_variable(self, changes: tuple[Change, ...]) -> Candidate:
        """The same point with any L and R, if the variety allows them."""
        return self

    def has_nuclear_penalty(self) -> bool:
        """Whether any kink in the singular values is that of the nuclear norm."""
        return True

    def acts_as_ball(self, slope: float) -> bool:
        """Whether a sphere holds X in, as its convex hull would, to within a slope."""
        return True


def orthogonal_to(basis: Array, vector: Array) -> Array:
    """A unit column near a vector, and orthogonal to a basis."""
    return thin.extension(basis, vector / thin.norm(vector))
