"""What a run reports."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

from pymanopt.optimizers.optimizer import OptimizerResult

from ..problem.objective import Certificate


class Status(enum.Enum):
    """Why a run ended. Only ``CONVERGED`` promises a stationary point."""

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
    NOT_FINITE = "not_finite"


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
    Status.STALLED: "no further descent found (is the gradient right and smooth?)",
    Status.NOT_FINITE: "cost or gradient not finite (is the cost bounded below?)",
}


class Event(str, enum.Enum):
    """A step that is not an ordinary one at fixed rank."""

    INCREASE = "increase"
    DECREASE = "decrease"
    ESCAPE = "escape"
    """A jump away from a saddle point or a false limit."""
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


@dataclass(kw_only=True, repr=False)
class RankAdaptiveResult(OptimizerResult):
    """Pymanopt's result, with the rank and an account of the stop.

    Attributes:
        rank: The width of the factors in ``point``.
        status: Why the run ended. ``stopping_criterion`` says it in words.
        stationarity: The norm of the projection of −∇f on the tangent cone.
        history: One ``Record`` per iteration, from the start to ``point``.
        certificate: For ``problems.completion``, how far the point is from the
            global minimum. Otherwise None.
    """

    rank: int
    status: Status
    stationarity: float
    history: list[Record]
    certificate: Certificate | None = None

    @property
    def converged(self) -> bool:
        """Whether stationarity was checked, normal part included, and holds."""
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"RankAdaptiveResult(status={self.status.name}, rank={self.rank}, "
            f"cost={self.cost:.6g}, stationarity={self.stationarity:.3g}, "
            f"iterations={self.iterations}, time={self.time:.3g})"
        )
