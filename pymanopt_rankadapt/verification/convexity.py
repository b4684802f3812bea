"""A sample of the claim that a cost is convex, by Jensen's inequality on segments."""

from __future__ import annotations

import math
from contextlib import suppress

from pymanopt.manifolds import Euclidean

from ..linalg import thin
from .measurements import Measurements

WARNING = (
    "The cost is not convex in X, though it was said to be: on a segment from the "
    "point it rises above its chord. No certificate is given. Leave out convex=True."
)
# The sizes of the segments' far ends, over that of the point.
_SIZES = 0.1, 1.0, 10.0
# A segment stops short of its end, whose low rank a cost may be singular at.
_SHARE = 0.9
# The share of the costs and of their scale by which rounding may break the inequality.
_ULPS = 1e3


def seems_to_hold(measured: Measurements) -> bool:
    return has_flat_factors(measured) and not is_refuted(measured)


def has_flat_factors(measured: Measurements) -> bool:
    """Whether the other factors of a product are convex sets."""
    return all(
        isinstance(x, Euclidean) for x in measured.candidate.layout.other_manifolds
    )


def is_refuted(measured: Measurements) -> bool:
    """Whether the midpoint of some segment from the point is above the chord."""
    candidate, rng = measured.unscaled, measured.rng
    iterate, size = candidate.iterate, measured.scales.matrix_size
    ends = [candidate.random_like(share * size, rng) for share in _SIZES]
    if candidate.rank and candidate.is_general:  # a cost even in X peaks at zero
        ends.append(iterate.point._replace(u=-iterate.point.u))
    for end in ends:
        moves = tuple(
            rng.standard_normal(x.shape) * own / math.sqrt(x.size)
            for x, own in zip(iterate.other_factors, measured.scales.sizes[1:])
        )
        # Outside its domain a cost may fail, and then says nothing.
        with suppress(ValueError, ArithmeticError, RuntimeError):
            middle, far = (
                candidate.blended_cost(
                    end,
                    share,
                    candidate.layout.retract_others(
                        iterate.other_factors, moves, share
                    ),
                )
                for share in (_SHARE / 2, _SHARE)
            )
            terms = abs(iterate.cost) + abs(far) + measured.widest.max()
            rounding = max(_ULPS * candidate.precision, thin.EPS**0.5) * terms
            if (iterate.cost + far) / 2 + rounding < middle < math.inf:
                return True
    return False
