"""What tells outliers from noise, and components from both."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.partial_svd import partial_svd
from ...manifolds.points import Point
from .huber_objective import single_operator

# The median of |z| for a standard normal z.
_QUARTILE = 0.6745
# Residuals within this many deviations make up the next estimate of the deviation.
_CENTRAL = 3.0
# The cutoff for outliers is between these many deviations.
_LEAST_CUT, _MOST_CUT = 3.0, 5.0
MARGIN = 1.1
"""A component must stand this far above the largest singular value of the noise."""
# Of those that do, the ones under this share of the top wait. They may be its echo.
_ECHO = 0.4
# The singular values of the first look. Each further one takes four times as many.
_FIRST_LOOK = 12


def deviation(sizes: Array) -> float:
    """That of the noise, from sorted absolute residuals of which many may be gross."""
    count = len(sizes)
    for _ in range(10):
        found = float(sizes[count // 2]) / _QUARTILE
        count = int(np.searchsorted(sizes, _CENTRAL * found, "right")) - 1
    return found


def cutoff(sizes: Array, noise: float) -> float:
    """The deviations at which a residual is as likely gross as not.

    The density of gross ones is taken from just beyond where the noise ends.
    """
    near, far = np.searchsorted(sizes, [_MOST_CUT * noise, 2 * _MOST_CUT * noise])
    odds = max(near, 1) * (2 / math.pi) ** 0.5 * _MOST_CUT / max(far - near, thin.EPS)
    return min(max(math.sqrt(2 * math.log(max(odds, 1))), _LEAST_CUT), _MOST_CUT)


def edge(shape: tuple[int, ...], rank: int) -> float:
    """The spectral norm of unit noise outside a point's spaces, with a margin."""
    m, n = (math.sqrt(max(size - rank, 1)) for size in shape)
    return max(MARGIN * (m + n), m + n + 2 * (1 / m + 1 / n) ** (1 / 3))


def new_components(
    gradient: Array, point: Point, room: int, rng: np.random.Generator
) -> Point:
    """The components of −G that noise does not explain. This overwrites G.

    Rows and columns are first brought to one size, so that noise of uneven size has the
    spectrum of even noise (Landa, Zhang and Kluger, 2022).
    """
    (m, n), rank = gradient.shape, len(point.s)
    scales = [np.ones(m, np.float32), np.ones(n, np.float32)]
    for side in 0, 1, 0, 1:
        view = gradient.T if side else gradient
        squares = np.einsum("ij,ij->i", view, view) / view.shape[1]
        # A row that is all but fitted holds only rounding, which must not be raised.
        sizes = np.sqrt(np.maximum(squares, squares.mean() / 16))
        view /= np.where(sizes, sizes, 1)[:, None]
        scales[side] *= sizes
    bases = [
        np.linalg.qr(x / np.where(y, y, 1)[:, None])[0]
        for x, y in zip((point.u, point.vt.T), scales)
    ]
    whole, count = thin.norm(gradient) ** 2, _FIRST_LOOK
    # Noise that fills only a few rows has about this norm (Latała, 2005).
    uneven = sum(
        math.sqrt(np.einsum("ij,ij->i", x, x).max()) for x in (gradient, gradient.T)
    )
    while True:
        options: dict[str, Any] = {
            "exclude": tuple(bases),
            "tolerance": 0.03,
            "max_steps": 5,
        }
        top = partial_svd(single_operator(gradient), min(count, room), rng, **options)
        first = float(top.values[:1].sum())
        # In a small matrix one component is much of the whole, and is no noise.
        cells = max((m - rank - 1) * (n - rank - 1), 1)
        floor = edge((m, n), rank) * math.sqrt(max(whole - first**2, 0) / cells)
        floor = max(floor, _ECHO * first, min(m, n) > _FIRST_LOOK and uneven)
        size = int(np.sum(top.values[:room] > floor))
        if size < count or count >= room:
            break
        count *= 4
    left, values, right, _ = top.leading(size)
    return Point(-left * scales[0][:, None], values, right.T * scales[1])
