"""Ruiz's equilibration of a symmetric H that is known only through products.

It seeks a positive diagonal D such that all rows of D H D have one norm. Each sweep is

    dᵢ ← dᵢ / √ρᵢ,   where ρᵢ is the norm of row i of D H D   (Ruiz 2001).

For a vector z of random signs, |(D H D z)ᵢ|² has the mean ρᵢ², so that a few products
estimate all the norms (Bradley and Murray 2011). A damped sweep divides by a power of
√ρᵢ below one, and so follows the noise of the estimate less.

Here H acts on arrays of shape (n, r). All entries of one row of such an array share a
scale, and D is held as a column of shape (n, 1).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from .thin import EPS


def random_signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Draw an array of independent entries ±1."""
    return rng.choice([-1.0, 1.0], shape)


def ruiz_update(scales: Array, squared_norms: Array, damping: float = 1.0) -> Array:
    """Return the scales dᵢ / (√ρᵢ)^damping, given positive estimates of ρᵢ²."""
    return scales * squared_norms ** (-0.25 * damping)


def relative_ruiz_factors(norms: Array) -> Array:
    """Return the factors 1 / √(ρᵢ / median ρ), which leave a typical row as it is.

    A row of norm zero gets the factor one, and has no part in the median.
    """
    median = np.median(norms[norms > 0]) if norms.any() else 1.0
    return np.where(norms > 0, norms / median, 1) ** -0.5


def equilibrate_rows(
    multiply: Callable[[Array], Array],
    scales: Array,
    width: int,
    rng: np.random.Generator,
    *,
    sweeps: int,
    products: int,
) -> Array:
    """Return the scales D after some undamped sweeps, for a real H.

    Args:
        multiply: Applies H to an array of shape (n, ``width``).
        scales: The column D to start from.
        width: The number of columns of the arrays on which H acts.
        rng: The source of the signs.
        sweeps: The number of sweeps.
        products: The number of products with H in each sweep.
    """
    shape = (len(scales), width)
    for _ in range(sweeps):
        images = [
            scales * multiply(scales * random_signs(rng, shape))
            for _ in range(products)
        ]
        squared_norms = np.mean(np.hstack(images) ** 2, axis=1, keepdims=True)
        if squared_norms.any():
            # The floor keeps the scale of a row of zeros finite.
            floor = EPS**2 * squared_norms.max()
            scales = ruiz_update(scales, squared_norms + floor)
    return scales
