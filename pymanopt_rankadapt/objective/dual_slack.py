"""Products with the dual slack S at X = Y Yᴴ, and its least eigenvalues.

S is the gradient G in X, less the multipliers of the manifold's own constraint. Where
the rows of Y have units D, all of this is of D S D.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.lobpcg import all_eigenpairs, least_eigenpairs
from ..linalg.partial_svd import Triplets
from ..manifolds.factor_sets import by_rows
from .factor_iterate import FactorIterate
from .factor_objective import FactorObjective
from .normal import Spectrum

Map = Callable[[Array], Array]

# Up to this order, or this many blocks, the whole spectrum is as cheap as iterating.
_SMALL, _BLOCKS = 150, 5
# Vectors that an eigenvalue search carries beyond those wanted.
_SPARE = 3
# Its steps: at least, before a value is believed to be the least, and at most.
_LEAST_STEPS, _MOST_STEPS = 12, 3000
# The share of a guess that is random: it can be orthogonal to the best vector.
_NOISE = 0.01
# The rounding errors by which two products with one gradient may differ.
_ULPS = 256


def times(
    objective: FactorObjective, iterate: FactorIterate, is_linear: bool, block: Array
) -> Array:
    """S times a block."""
    # A linear cost has the same G at zero, where the probe is narrower.
    y = iterate.y[:, :0] if is_linear else iterate.y
    block = block if iterate.scaling is None else iterate.scaling * block
    image = objective.gradient_times(y, iterate.other_factors, block)
    image = image - by_rows(iterate.twice_multipliers / 2, block)
    return image if iterate.scaling is None else iterate.scaling * image


def has_gradient_of_zero(
    objective: FactorObjective, iterate: FactorIterate, rng: np.random.Generator
) -> bool:
    """Whether G is what it is at zero, as for a linear cost."""
    block = thin.normal_like(rng, (len(iterate.y), 1), iterate.y)
    here, there = (
        objective.gradient_times(y, (), block) for y in (iterate.y, iterate.y[:, :0])
    )
    sizes = np.abs(here)  # of each row, so that a huge one hides no other
    rounding = _ULPS * objective.precision * (sizes + np.median(sizes))
    return bool((np.abs(here - there) <= rounding).all())


def spectrum(
    multiply: Map,
    basis: Array,
    count: int,
    rng: np.random.Generator,
    *,
    tolerance: float,
    floor: float,
    is_dense: bool = False,
    is_rough: bool = False,
    guess: Array | None = None,
    preconditioner: Callable[[], Map | None] = lambda: None,
) -> Spectrum:
    """The top of −S outside the range of Y, of which ``basis`` is orthonormal.

    The least eigenvalue gets a residual of ``tolerance`` times its size, or of
    ``floor``. ``preconditioner`` builds one, and is called only if it is needed.
    """
    n, rank = basis.shape
    width = count + _SPARE
    if is_dense or n - rank <= max(_SMALL, _BLOCKS * width, rank):
        values, vectors, residuals = all_eigenpairs(multiply, basis)
        return Spectrum(Triplets(-vectors, -values, vectors, residuals), 0.0)
    start = thin.normal_like(rng, (n, width), basis) / n**0.5
    if guess is not None:
        guess = guess[:, : width - 1]
        start[:, : guess.shape[1]] = guess + _NOISE * start[:, : guess.shape[1]]
    most = 3 * _LEAST_STEPS if is_rough else _MOST_STEPS

    def is_enough(step: int, values: Array, residuals: Array) -> bool:
        allowed = max(tolerance * abs(values[0]), floor)
        # A value that is clearly negative need not be the least to be of use.
        is_useful = is_rough and 3 * residuals[0] <= -values[0]
        least = _LEAST_STEPS // 3 if is_useful else _LEAST_STEPS
        return step >= most or (step >= least and residuals[0] <= allowed)

    values, vectors, residuals = least_eigenpairs(
        multiply, basis, start, rng, is_enough, preconditioner()
    )
    return Spectrum(Triplets(-vectors, -values, vectors, residuals), 0.0)


def least_eigenvalue(multiply: Map, basis: Array, top: Spectrum | None) -> float:
    """A lower bound on the least eigenvalue of S, or zero if that is less.

    It joins what S does on the range of Y to the bound outside that range.
    """
    rank = basis.shape[1]
    outside = -top.bound if top else 0.0
    image = multiply(basis)
    inside = basis.conj().T @ image
    link = thin.triangular(image - basis @ inside) if rank else inside
    whole = np.block([[inside, link.conj().T], [link, outside * np.eye(rank)]])
    least = float(thin.eigh(whole)[0].min(initial=min(outside, 0)))
    return 0.0 if top and -least <= top.rounding else least
