"""The steps that all iteratively reweighted least-squares fits of a loss share."""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ..completion.losses import Loss

# The most that one step may change a logarithm by. Beyond it, the quadratic model of
# an exponential is worthless. Tuned.
_LONGEST_STEP = 2.0


def working_response(
    loss: Loss, fitted: Array, values: Array, least_weight: float
) -> tuple[Array, Array]:
    """Return the z and w for which w (x − z)² / 2 models the loss near ``fitted``.

    w is the loss's positive curvature, or ``least_weight`` if that is more, and
    z = fitted − ℓ′ / w.
    """
    weights = np.maximum(loss.stiffness(fitted, values), least_weight)
    _, slopes = loss.terms(fitted, values)
    return fitted - slopes / weights, weights


def shortened(steps: Array) -> Array:
    """Scale down each row of steps that would change a logarithm by too much."""
    longest = np.abs(steps).max(axis=1, keepdims=True, initial=0)
    return steps / np.maximum(longest / _LONGEST_STEP, 1)
