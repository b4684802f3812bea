"""Statuses, events, and the rows of a history."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple


class Status(enum.Enum):
    """Why a run ended. Only ``CONVERGED`` promises a stationary point.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> RankAdaptive(max_iterations=0, verbosity=0).run(problem).status.name
        'MAX_ITERATIONS'
    """

    CONVERGED = "converged"
    TARGET_COST = "target_cost"
    MAX_ITERATIONS = "max_iterations"
    MAX_TIME = "max_time"
    MAX_COST_EVALUATIONS = "max_cost_evaluations"
    MIN_STEP_SIZE = "min_step_size"
    CALLBACK = "callback"
    STOPPING_RULE = "stopping_rule"
    FALSE_LIMIT = "false_limit"
    STALLED = "stalled"
    PRECISION_LIMIT = "precision_limit"
    NOT_FINITE = "not_finite"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


REASONS = {
    Status.CONVERGED: "stationary point reached",
    Status.TARGET_COST: "target cost reached",
    Status.MAX_ITERATIONS: "max iterations reached",
    Status.MAX_TIME: "max time reached",
    Status.MAX_COST_EVALUATIONS: "max cost evals reached",
    Status.MIN_STEP_SIZE: "min step_size reached",
    Status.CALLBACK: "stopped by the callback",
    Status.STOPPING_RULE: "the strategy's own rule stopped it short of stationarity",
    Status.FALSE_LIMIT: "false limit (a step from a truncation is lower) reached",
    Status.STALLED: (
        "no further descent found (is the gradient right and smooth? A nuclear norm "
        "must be written as sum(s))"
    ),
    Status.PRECISION_LIMIT: "rounding errors stopped it short of the tolerance",
    Status.INFEASIBLE: "the constraints shown to be infeasible",
    Status.UNBOUNDED: "a feasible direction found along which the cost falls for ever",
    Status.NOT_FINITE: "cost or gradient not finite (is the cost bounded below?)",
}


class Event(str, enum.Enum):
    """A step that is not an ordinary one at fixed rank.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> RankAdaptive(verbosity=0).run(problem).history[1].event is Event.INCREASE
        True
    """

    INCREASE = "increase"
    DECREASE = "decrease"
    ESCAPE = "escape"
    """A jump away from a saddle point or a false limit, or to the start of a trial."""
    RESTORE = "restore"
    """A return to an earlier, better point."""


class Record(NamedTuple):
    """One row of a run's history. The gradient is the one at fixed rank."""

    iteration: int
    cost: float
    rank: int
    gradient_norm: float
    time: float
    event: Event | None


@dataclass(frozen=True)
class Certificate:
    """How far a point is from the minimum over all matrices, of any rank.

    Attributes:
        global_minimum: The run converged, and no direction of the normal part
            exceeds the penalty. By convexity the point is a global minimum.
        duality_gap: A bound on the cost's excess over that minimum, which holds for
            a run that ended early too. Infinity where no bound is known.
        normal_norm: The spectral norm of the normal part. On ``BoundedRankPSD``, that
            of its negative part.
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


@dataclass(frozen=True)
class State:
    """What a callback sees: a ``Record``'s fields, and a copy of the point."""

    iteration: int
    cost: float
    rank: int
    gradient_norm: float
    time: float
    event: Event | None
    point: Any
