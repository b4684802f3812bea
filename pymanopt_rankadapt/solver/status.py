"""Statuses, events, and the rows of a history."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple


class Status(enum.Enum):
    """Why a run ended. Only ``CONVERGED`` promises a local minimum.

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
    NO_MINIMUM = "no_minimum"


REASONS = {
    Status.CONVERGED: "stationary point reached",
    Status.TARGET_COST: "target cost reached",
    Status.MAX_ITERATIONS: "max iterations reached",
    Status.MAX_TIME: "max time reached",
    Status.MAX_COST_EVALUATIONS: "max cost evals reached",
    Status.MIN_STEP_SIZE: "min step_size reached",
    Status.CALLBACK: "stopped by the callback",
    Status.STOPPING_RULE: "the strategy's own rule stopped it short of stationarity",
    Status.FALSE_LIMIT: "false limit (a saddle, or a truncation leads lower) reached",
    Status.STALLED: (
        "no further descent found (is the gradient right and smooth? A nuclear norm "
        "must be written as sum(s))"
    ),
    Status.PRECISION_LIMIT: "rounding errors stopped it short of the tolerance",
    Status.INFEASIBLE: "the constraints shown to be infeasible",
    Status.UNBOUNDED: "a feasible direction found along which the cost falls for ever",
    Status.NO_MINIMUM: "a direction found along which the cost levels off at infinity",
    Status.NOT_FINITE: "cost or gradient not finite (is the cost bounded below?)",
}
"""The words for each status in a result's ``stopping_criterion``."""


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
    """A jump away from a saddle or a false limit, or one that begins a restart."""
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
class State:
    """What a callback sees: a ``Record``'s fields, and a copy of the point."""

    iteration: int
    cost: float
    rank: int
    gradient_norm: float
    time: float
    event: Event | None
    point: Any
    """The point, in the form that the problem's manifold has."""
