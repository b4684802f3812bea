"""The account of a run that has ended."""

from __future__ import annotations

import math
from typing import Any

from ..engine.lagrangian import Outer
from ..engine.records import REASONS, Record, Status
from ..engine.run import Run
from ..linalg import thin
from .certificates import certify
from .result import RankAdaptiveResult

# The slopes behind the stationarity of a run that ended early, and their accuracy.
_SLOPES, _ACCURACY = 32, 1e-3


def report(
    run: Run, status: Status, is_convex: bool, outer: Outer | None, log: dict[str, Any]
) -> RankAdaptiveResult:
    """The result at the run's current point."""
    at, monitor, variety = run.current, run.monitor, run.variety
    public, cost = variety.expressed(at, is_public=True), monitor.history[-1].cost
    certificate, stationarity = None, math.inf
    try:
        if run.effort.is_checked or outer:
            stationarity = _stationarity(run, status)
            if is_convex or variety.is_convex:
                certificate = certify(run, status, cost - at.cost)
    except thin.NotFinite:
        pass
    message = (
        f"Terminated - {REASONS[status]} at rank {at.rank} after "
        f"{monitor.iteration} iterations, {monitor.elapsed:.2f} seconds."
    )
    if status is Status.PRECISION_LIMIT:
        message += (
            f" It reached a stationarity of {stationarity:.2g}, which is "
            f"{stationarity / run.accuracy.reference:.2g} of the gradient's scale."
        )
    if run.is_undetermined and status is Status.CONVERGED:
        message += " The minimum is not unique: other matrices reach the same cost."
    if certificate and certificate.rank_limited:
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
    if outer:
        _add_constraints(result, outer)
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
