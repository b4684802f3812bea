"""The records that the verifier returns to the user, and that results store."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Certificate:
    """How far a point is from the minimum over all matrices, of any rank.

    Attributes:
        global_minimum: The run converged, and no direction of the normal part
            exceeds the penalty. By convexity the point is a global minimum.
        duality_gap: A bound on the cost's excess over that minimum, which holds for
            a run that ended early too. Infinity where no bound is known.
        normal_norm: The spectral norm of the gradient's normal part. On
            ``BoundedRankPSD``, only its negative eigenvalues count.
        rank_limited: The bound k, not the penalty, is what stopped the rank.
        gap_is_estimate: The gap is no proven bound, but the usual estimate: it takes
            the minimum to be no larger in size than the point.
        primal_infeasibility: Under constraints, the most by which one is broken, over
            the size of its terms. Otherwise None.
        dual_infeasibility: Under constraints, the steepest slope of the Lagrangian
            along a new component: on PSD matrices, −λ_min(S). Otherwise None.
    """

    global_minimum: bool
    duality_gap: float
    normal_norm: float
    rank_limited: bool
    gap_is_estimate: bool = False
    primal_infeasibility: float | None = None
    dual_infeasibility: float | None = None


@dataclass(frozen=True, eq=False)
class Verification:
    """Whether a point is a local minimum, and the figures behind that verdict.

    Attributes:
        converged: The point passed every test.
        reason: The test that it failed, or what its passing rests on.
        stationarity: The norm of the projection of −∇f on the tangent cone. Under
            constraints, f is the Lagrangian.
        least_curvature: The least second derivative that was found along a direction
            of unit length. It is zero where a proof stood in for that search, and NaN
            where an earlier test failed.
        violation: The most by which a constraint is broken, in its own units. Zero if
            there are none.
        certificate: How far the point is from the global minimum, for a convex cost.
            Otherwise None.
        better_point: A point of lower cost, or None. Under constraints it has a lower
            augmented Lagrangian too, and may break them slightly.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import problems, verify
        >>> problem = problems.completion(np.diag([3.0, 2.0]), max_rank=1)
        >>> found = verify(problem, np.diag([0.0, 2.0]))
        >>> found.converged, found.stationarity, round(found.least_curvature, 4)
        (False, 0.0, -0.5)
    """

    converged: bool
    reason: str
    stationarity: float
    least_curvature: float
    violation: float
    certificate: Certificate | None
    better_point: Any = field(repr=False)
