"""The account of a run that has ended."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..engine.lagrangian import Outer
from ..engine.records import REASONS, Record, Status
from ..engine.rounds import Rounds
from ..engine.run import Run
from ..linalg import thin
from ..objective import Multipliers
from .certificates import certify, certify_program
from .result import RankAdaptiveResult

# The slopes behind the stationarity of a run that ended early, and their accuracy.
_SLOPES, _ACCURACY = 32, 1e-3


def report(
    run: Run,
    status: Status,
    is_convex: bool,
    outer: Outer | Rounds | None,
    log: dict[str, Any],
) -> RankAdaptiveResult:
    """The result at the run's current point."""
    at, monitor, variety = run.current, run.monitor, run.variety
    public, cost = variety.expressed(at, is_public=True), monitor.history[-1].cost
    certificate, stationarity = None, math.inf
    try:
        if run.effort.is_checked or outer:
            stationarity = _stationarity(run, status)
            if isinstance(outer, Rounds):
                certificate = certify_program(run, status, outer)
            elif is_convex or variety.is_convex:
                certificate = certify(run, status, outer)
    except thin.NotFinite:
        pass
    reason, is_limited = REASONS[status], bool(certificate and certificate.rank_limited)
    if isinstance(outer, Outer) and status is Status.INFEASIBLE:
        is_limited = outer.is_rank_limited
    if outer and is_limited and status in (Status.INFEASIBLE, Status.STALLED):
        reason = "no point within the rank bound found to meet the constraints"
    message = (
        f"Terminated - {reason} at rank {at.rank} after "
        f"{monitor.iteration} iterations, {monitor.elapsed:.2f} seconds."
    )
    if status is Status.PRECISION_LIMIT:
        message += (
            f" It reached a stationarity of {stationarity:.2g}, which is "
            f"{stationarity / run.accuracy.reference:.2g} of the gradient's scale."
        )
    if run.is_undetermined and status is Status.CONVERGED:
        message += " The minimum is not unique: other matrices reach the same cost."
    if is_limited:
        message += " The bound k stopped the rank: raise max_rank for a lower cost."
    if log["iterations"] is not None:
        columns = map(list, zip(*monitor.history))
        log["iterations"].update(zip(Record._fields, columns), point=monitor.points)
    result = RankAdaptiveResult(
        point=variety.public_point(at),
        cost=cost,
        iterations=monitor.iteration,
        stopping_criterion=message,
        time=monitor.elapsed,
        cost_evaluations=monitor.evaluations,
        gradient_norm=public.gradient_norm,
        log=log,
        rank=at.rank,
        status=status,
        stationarity=stationarity,
        history=monitor.history,
        certificate=certificate,
    )
    if isinstance(outer, Outer):
        _add_constraints(result, outer)
    elif outer and status is not Status.UNBOUNDED:
        _add_program(result, outer, at)
    return result


def _add_constraints(result: RankAdaptiveResult, outer: Outer) -> None:
    lagrangian, values = outer.lagrangian, outer.values()
    result.violation = float(lagrangian.violation(values).max(initial=0))
    result.multipliers = lagrangian.parted(lagrangian.updated(values))
    result.stopping_criterion += f" The largest violation is {result.violation:.2g}."
    if lagrangian.not_finite and result.status in (Status.NOT_FINITE, Status.STALLED):
        result.stopping_criterion += (
            f" {lagrangian.not_finite} returned NaN or infinity."
        )


def _add_program(result: RankAdaptiveResult, rounds: Rounds, at: Any) -> None:
    program, count = rounds.program, rounds.program.equalities
    values = program.all.values(at.y) - program.all_sides
    values[:count] = np.abs(values[:count])
    result.violation = float(values.max(initial=0))
    found = program.multipliers(rounds.state.updated, at.pull)
    result.multipliers = Multipliers(found[:count], found[count:])
    result.stopping_criterion += f" The largest violation is {result.violation:.2g}."


def _stationarity(run: Run, status: Status) -> float:
    """That of the result, in the user's units."""
    at = run.variety.expressed(run.current, is_public=True)
    if at is run.current and status in (Status.CONVERGED, Status.PRECISION_LIMIT):
        top = run.accurate_spectrum()._replace(rounding=0.0) if run.spare else None
        return run.variety.stationarity(at, top)
    top = None
    if run.spare:  # few directions exceed a penalty
        count = min(run.spare, 1 if run.variety.sheds_surplus(at) else _SLOPES)
        top = run.spectrum(count, _ACCURACY, at, is_rough=True)._replace(rounding=0.0)
    return run.variety.stationarity(at, top)
