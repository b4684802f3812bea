"""The normal part of the gradient, from derivatives with respect to factors.

Append orthonormal columns Q and P to the factors, with singular values ε far below
rounding. The matrix does not change, and the new columns of the gradient are ε G P
and ε Gᵀ Q. Nothing cancels, so both are exact to rounding.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.operators import Operator
from ..manifolds.derivatives import checked_factors
from ..manifolds.points import Point, widened
from .matrix_objective import Evaluation, NormalPart
from .user_functions import UserFunctions

# Small enough to vanish beside data of any sane scale; its square is still normal.
EPSILON = 2.0**-300
# The same where the user's functions work in single precision, whose range is less.
SINGLE_EPSILON = 2.0**-60
# A slope along ``s`` of up to this many rounding errors of the gradient is no penalty.
_ULPS = 4e3
# For JAX, widths are multiples of this, so that a compiled cost sees few shapes.
STRIDE = 8


def probe_size(precision: float) -> float:
    """The ε for functions of this precision."""
    return SINGLE_EPSILON if precision > thin.EPS else EPSILON


def padded_width(point: Point, extra: int = 0, stride: int = STRIDE) -> int:
    """The width at which to call the user's functions, to hold further columns."""
    width = math.ceil((len(point.s) + extra) / stride) * stride
    return min(width, len(point.u), point.vt.shape[1])


def _filled(basis: Array, block: Array, width: int) -> Array:
    """Extend a block to this many orthonormal columns, orthogonal to a basis."""
    if block.shape[1] == width:
        return block
    rng = np.random.default_rng(width)
    noise = thin.normal_like(rng, (len(block), width - block.shape[1]), basis)
    return np.hstack(
        [block, thin.orthonormalize(noise, np.hstack([basis, block]), rng)]
    )


def padded(point: Point, width: int) -> Point:
    """The same matrix to rounding, with factors of this width."""
    u, s, vt = point
    extra = width - len(s)
    left, right = (_filled(basis, basis[:, :0], extra) for basis in (u, vt.conj().T))
    return widened(point, left, np.full(extra, EPSILON), right)


class Probe:
    """Products with the normal part at one point."""

    def __init__(
        self, functions: UserFunctions, iterate: Evaluation, max_rank: int
    ) -> None:
        point, other_factors = iterate.point, iterate.other_factors
        # Every product holds the rounding of the gradient at this rank.
        self._leak = _ULPS * functions.precision * iterate.gradient_norm + 1e-60
        self._functions, self._point, self._other_factors = (
            functions,
            point,
            other_factors,
        )
        self._bases = point.u, point.vt.conj().T
        self._stride = STRIDE if functions.backend == "Jax" else 1
        # A wider call could cost the user's function more memory than rank k does.
        spare = max_rank - len(point.s) + 4
        self._chunk = padded_width(point, spare) - len(point.s)
        self._fillers: dict[tuple[int, int], Array] = {}

    def normal_part(self) -> NormalPart:
        """The operator, and the penalty that the slopes along ``s`` reveal."""
        operator = Operator(
            (len(self._bases[0]), len(self._bases[1])),
            lambda block: self._multiply(block, 1),
            lambda block: self._multiply(block, 0),
            dtype=self._point.u.dtype,
        )
        if not self._chunk:
            return NormalPart(operator, 0.0)
        left, _, (gp, ds, _) = self._sample
        penalty = float(ds[0] - thin.dot(left[:, 0], gp[:, 0]))
        if not math.isfinite(penalty):
            raise thin.NotFinite("The gradient at a higher rank")
        rounding = _ULPS * self._functions.precision * thin.norm(gp[:, 0]) + self._leak
        return NormalPart(operator, penalty if abs(penalty) > rounding else 0.0)

    def has_nuclear_penalty(self) -> bool:
        """Whether the penalty is the same for many new components of unlike sizes.

        That of max(s) or norm(s) is shared among them, and that of sum(sqrt(s)) grows
        as they shrink.
        """
        if not self._chunk:
            return True
        penalty = self.normal_part().penalty
        left, right = (self._filler(side, self._chunk) for side in (0, 1))
        shares = np.linspace(0.5, 0.25, self._chunk)
        gp, ds, _ = self._gradient(left, right, shares)
        penalties = ds - thin.column_dots(left, gp)
        terms = np.linalg.norm(gp, axis=0) + abs(penalty)
        rounding = _ULPS * self._functions.precision * terms
        return bool((np.abs(penalties - penalty) <= rounding).all())

    def check(self) -> None:
        """Refuse a cost that depends on its factors other than through X."""
        if not self._chunk:
            return
        left, right, (gp, ds, gtq) = self._sample
        flipped_gp, flipped_ds, flipped_gtq = self._gradient(-left, right)
        smaller_gp, _, smaller_gtq = self._gradient(left, right, 2.0**-20)
        size = thin.norm(gp) + thin.norm(gtq)
        # Three readings of diag(Qᵀ G P), from the part that is odd in Q.
        by_u = thin.column_dots(left, gp + flipped_gp)
        by_v = thin.column_dots(right, gtq - flipped_gtq)
        by_s = ds - flipped_ds
        mismatch = thin.norm(by_u - by_s) + thin.norm(by_v - by_s)
        if (
            thin.norm(smaller_gp) + thin.norm(smaller_gtq) > 2**10 * size
            or mismatch > 1e-3 * (size + thin.norm(ds)) + self._leak
        ):
            raise ValueError(
                "The cost is not a function of X = (u * s) @ vt: it changes with the "
                "factors where X does not. Write it through X or its singular values."
            )

    @cached_property
    def _sample(self) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        width = padded_width(self._point, 1, self._stride) - len(self._point.s)
        left, right = self._filler(0, width), self._filler(1, width)
        functions = self._functions
        gp, ds, gtq = self._gradient(left, right)
        if not (gp.any() or gtq.any()) and thin.norm(ds) > 1e-60:
            # Either the cost depends on ``s`` alone, or ε has underflowed in it.
            precision, functions.precision = functions.precision, thin.SINGLE_EPS
            again = self._gradient(left, right)
            if thin.norm(again[0]) > thin.SINGLE_EPS * thin.norm(ds):
                return left, right, again
            functions.precision = precision
        return left, right, (gp, ds, gtq)

    def _filler(self, side: int, width: int) -> Array:
        if (side, width) not in self._fillers:
            basis = self._bases[side]
            self._fillers[side, width] = _filled(basis, basis[:, :0], width)
        return self._fillers[side, width]

    def _multiply(self, block: Array, side: int) -> Array:
        images = []
        for start in range(0, block.shape[1], self._chunk):
            part = block[:, start : start + self._chunk]
            width = padded_width(self._point, part.shape[1], self._stride) - len(
                self._point.s
            )
            full = _filled(self._bases[side], part, width)
            other = self._filler(1 - side, width)
            if side:
                image = self._gradient(other, full)[0]
            else:
                image = self._gradient(full, other)[2]
            images.append(image[:, : part.shape[1]])
        return np.hstack(images)

    def _gradient(
        self, left: Array, right: Array, share: Array | float = 1.0
    ) -> tuple[Array, Array, Array]:
        """Return G P, the slopes along the new singular values, and Gᵀ Q."""
        epsilon = probe_size(self._functions.precision)
        if len(self._point.s):  # tiny data in single precision come near it
            epsilon = min(epsilon, thin.SINGLE_EPS**1.4 * self._point.s[0])
        values = np.full(left.shape[1], epsilon) * share
        new = slice(len(self._point.s), None)
        wide = widened(self._point, left, values, right)
        gradient, _ = self._functions.gradient(wide, self._other_factors)
        if self._functions.is_riemannian:
            Up, M, Vp = gradient
            core = M[new, new]
            return (
                Up[:, new] + left @ core,
                core.diagonal().real,
                Vp[:, new] + right @ core.conj().T,
            )
        du, ds, dvt = checked_factors(wide, gradient)
        return du[:, new] / values, ds[new], dvt[new].conj().T / values
