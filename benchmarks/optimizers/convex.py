"""The share of small convex problems in badly matched units that end right, by family.

Clarabel solves a well-scaled copy of each, and our answer is judged in that copy's
units, with cost errors relative to max(1, |optimum|). A run is right if it is certified
with the cost within 1e-5 and the constraints within 1e-6, or if it finds an infeasible
problem so. It is false if it claims convergence beyond ten times those errors, reports
too small a duality gap, calls a feasible problem infeasible, or raises an exception.
Any other run is unfinished.
"""

import argparse
import enum
import itertools
import math
import statistics
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import autograd.numpy as anp
import cvxpy as cp
import numpy as np
import pymanopt
from common import print_machine, solve, table
from optimizers.convex_families import FAMILIES, Model, contradicted
from threadpoolctl import threadpool_limits

from pymanopt_rankadapt import BoundedRank, BoundedRankPSD, ConstrainedProblem, Status

RIGHT_COST, RIGHT_VIOLATION = 1e-5, 1e-6
FALSE_COST, FALSE_VIOLATION = 1e-4, 1e-5
JUDGE_ACCURACY = 1e-6
"""How far Clarabel's optimum may be from the true one, as a cost error."""
INFEASIBLE_SHARE = 0.08


def _flat(stack):
    return stack.conj().reshape(len(stack), -1)


def _cvxpy_measure(stack, x):
    values = _flat(stack) @ cp.vec(x, order="C")
    return cp.real(values) if values.is_complex() else values


def _cvxpy_squares(x):
    parts = (cp.real(x), cp.imag(x)) if x.is_complex() else (x,)
    return sum(map(cp.sum_squares, parts))


AUTOGRAD = SimpleNamespace(
    measure=lambda stack, x: anp.real(anp.dot(_flat(stack), anp.ravel(x))),
    squares=lambda x: anp.sum(anp.real(x * anp.conj(x))),
    sum=anp.sum,
    log=anp.log,
    log_det=lambda x: anp.linalg.slogdet(x)[1],
    entropy=lambda x: -x * anp.log(x),
    softplus=lambda x: anp.logaddexp(0.0, x),
    vector=lambda x: anp.reshape(x, (1,)),
)
CVXPY = SimpleNamespace(
    measure=_cvxpy_measure,
    squares=_cvxpy_squares,
    sum=cp.sum,
    log=cp.log,
    log_det=cp.log_det,
    entropy=cp.entr,
    softplus=cp.logistic,
    vector=lambda x: x,
)


class Units(NamedTuple):
    """The optimizer sees ``size * rows[:, None] * X * columns`` in place of X.

    Its cost is ``weight * (cost + constant)``, and each entry of a constraint is
    multiplied by that of ``equalities`` or ``inequalities``.
    """

    weight: float
    constant: float
    size: float
    rows: np.ndarray
    columns: np.ndarray
    equalities: np.ndarray
    inequalities: np.ndarray

    def matrix(self, *point):
        """The well-scaled matrix of the optimizer's ``y`` or ``u, s, vt``."""
        if len(point) == 1:
            x = anp.dot(point[0], anp.conj(point[0]).T)
        else:
            x = anp.dot(point[0] * point[1], point[2])
        return x / (self.size * np.outer(self.rows, self.columns))


class Case(NamedTuple):
    """A problem in bad units, its well-scaled model, and Clarabel's answer to that.

    If it is infeasible, ``optimum`` is infinite and ``solution`` is None.
    """

    problem: pymanopt.Problem | ConstrainedProblem
    model: Model
    units: Units
    optimum: float
    solution: np.ndarray | None


class Verdict(enum.Enum):
    RIGHT = "right"
    UNFINISHED = "unfinished"
    FALSE = "false"


class Outcome(NamedTuple):
    verdict: Verdict
    seconds: float
    evaluations: int


def stacked(functions, x):
    return anp.concatenate([np.zeros(0), *(f(AUTOGRAD, x) for f in functions)])


def cost_at(model, x):
    return float(model.cost(AUTOGRAD, x) + model.nuclear * np.linalg.norm(x, "nuc"))


def violation_at(model, x):
    parts = [np.abs(stacked(model.equalities, x)), stacked(model.inequalities, x)]
    if model.trace is not None:
        parts.append([abs(x.trace() - model.trace)])
    if model.diagonal is not None:
        parts.append(np.abs(x.diagonal() - model.diagonal))
    if model.is_semidefinite:
        parts.append(-np.linalg.eigvalsh(x))
    return float(np.concatenate(parts).max(initial=0))


def reference(model):
    """Clarabel's optimum and solution, or None if they are in doubt."""
    is_complex = model.dtype is complex
    if model.is_semidefinite:
        x = cp.Variable(model.shape, hermitian=is_complex, symmetric=not is_complex)
        diagonal = cp.diag(cp.real(x) if is_complex else x)
        constraints = [x >> 0]
        if model.trace is not None:
            constraints.append(cp.sum(diagonal) == model.trace)
        if model.diagonal is not None:
            constraints.append(diagonal == model.diagonal)
    else:
        x, constraints = cp.Variable(model.shape, complex=is_complex), []
    constraints += [f(CVXPY, x) == 0 for f in model.equalities]
    constraints += [f(CVXPY, x) <= 0 for f in model.inequalities]
    cost = model.cost(CVXPY, x)
    if model.nuclear:
        cost += model.nuclear * cp.normNuc(x)
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(cp.CLARABEL, max_threads=1)
    except cp.SolverError:
        return None
    if problem.status == cp.INFEASIBLE:
        return math.inf, None
    if problem.status != cp.OPTIMAL:
        return None
    # To first order, what is left of the violations moves the optimum by this much.
    optimum = problem.solution.opt_val
    doubt = abs(cost_at(model, x.value) - optimum) + sum(
        np.sum(np.abs(each.dual_value) * each.violation())
        for each in constraints[model.is_semidefinite :]
    )
    is_accurate = doubt <= JUDGE_ACCURACY / 4 * max(1, abs(optimum))
    is_feasible = violation_at(model, x.value) <= RIGHT_VIOLATION / 4
    return (float(optimum), x.value) if is_accurate and is_feasible else None


def draw_units(rng, model):
    # A congruence would turn a fixed trace into another kind of constraint.
    spread = model.spread * (model.trace is None and rng.random() < 0.5)
    spread *= rng.uniform(0.3, 1)
    rows, columns = (10 ** (spread * rng.uniform(-0.5, 0.5, n)) for n in model.shape)
    anywhere = np.eye(*model.shape)
    return Units(
        10 ** rng.uniform(-6, 6),
        rng.choice([0, 0, 0, 0, -1, 1]) * 10 ** rng.uniform(0, 3),
        10 ** rng.uniform(-4, 4),
        rows,
        rows if model.is_semidefinite else columns,
        10 ** rng.uniform(-5, 5, len(stacked(model.equalities, anywhere))),
        10 ** rng.uniform(-5, 5, len(stacked(model.inequalities, anywhere))),
    )


def in_units(model, units):
    """The problem that the optimizer is given."""
    m, n = model.shape
    if model.is_semidefinite:
        fixed = {}
        if model.trace is not None:
            fixed["trace"] = units.size * model.trace
        if model.diagonal is not None:
            fixed["diagonal"] = units.size * units.rows**2 * model.diagonal
        manifold = BoundedRankPSD(n, n, dtype=model.dtype, **fixed)
    else:
        manifold = BoundedRank(m, n, min(m, n), dtype=model.dtype)

    @pymanopt.function.autograd(manifold)
    def cost(*point):
        value = model.cost(AUTOGRAD, units.matrix(*point))
        if model.nuclear:
            value = value + model.nuclear * anp.sum(point[1]) / units.size
        return units.weight * (value + units.constant)

    def scaled(functions, factors):
        return lambda *point: factors * stacked(functions, units.matrix(*point))

    constraints = {
        name: scaled(getattr(model, name), getattr(units, name))
        for name in ("equalities", "inequalities")
        if getattr(model, name)
    }
    kind = ConstrainedProblem if constraints else pymanopt.Problem
    return kind(manifold, cost, **constraints)


def draw(name, seed):
    """The first case of this family and seed on which Clarabel is sure."""
    key = zlib.crc32(name.encode()), seed
    spoils = np.random.default_rng(key).random() < INFEASIBLE_SHARE
    for redraw in itertools.count(1):
        rng = np.random.default_rng([*key, redraw])
        model = FAMILIES[name](rng)
        if is_spoiled := spoils and bool(model.equalities or model.inequalities):
            model = contradicted(rng, model)
        answer = reference(model)
        if answer and is_spoiled == (answer[0] == math.inf):
            units = draw_units(rng, model)
            return Case(in_units(model, units), model, units, *answer)


def judge(case, result):
    """The verdict, the signed cost error and the violation, in well-scaled units."""
    point = (result.point,) if case.model.is_semidefinite else result.point
    x, certificate = case.units.matrix(*point), result.certificate
    is_global = bool(certificate and certificate.global_minimum)
    claims, gives_up = result.converged or is_global, result.status is Status.INFEASIBLE
    if not np.isfinite(x).all():
        return Verdict.FALSE, math.nan, math.nan
    violation, unit = violation_at(case.model, x), max(1, abs(case.optimum))
    error = (cost_at(case.model, x) - case.optimum) / unit
    if case.solution is None:
        is_right, is_false = gives_up, claims
    else:
        gap = certificate.duality_gap if certificate else math.inf
        is_close = abs(error) <= RIGHT_COST and violation <= RIGHT_VIOLATION
        is_far = not (abs(error) <= FALSE_COST and violation <= FALSE_VIOLATION)
        understates = gap / case.units.weight / unit < error - JUDGE_ACCURACY
        is_right = result.converged and is_global and is_close
        is_false = gives_up or understates or (claims and is_far)
    verdict = Verdict.RIGHT if is_right else Verdict.UNFINISHED
    return Verdict.FALSE if is_false else verdict, error, violation


def attempt(name, seed, options):
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        case, started = draw(name, seed), time.perf_counter()
        try:
            result = solve(case.problem, convex=True, max_time=options.seconds)
        except Exception as exception:
            outcome = Outcome(Verdict.FALSE, time.perf_counter() - started, 0)
            account = repr(exception)[:150]
        else:
            seconds = time.perf_counter() - started
            verdict, error, violation = judge(case, result)
            outcome = Outcome(verdict, seconds, result.cost_evaluations)
            cost = "infeasible" if case.solution is None else f"cost error {error:.0e}"
            account = (
                f"{result.status.name}, rank {result.rank} of {min(case.model.shape)}"
                f", {cost}, violation {violation:.0e}"
            )
    if options.verbose > (outcome.verdict is Verdict.RIGHT):
        print(
            f"  {name} {seed}: {outcome.verdict.name}, {account}"
            f", {outcome.seconds:.2f} s, {outcome.evaluations} evaluations",
            flush=True,
        )
    return outcome


def summary(outcomes):
    verdicts, seconds = [x.verdict for x in outcomes], [x.seconds for x in outcomes]
    return (
        f"{verdicts.count(Verdict.RIGHT)} of {len(outcomes)}",
        verdicts.count(Verdict.UNFINISHED),
        verdicts.count(Verdict.FALSE),
        f"{statistics.median(seconds):.2f}",
        f"{max(seconds):.1f}",
        round(statistics.mean(x.evaluations for x in outcomes)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"of: {', '.join(FAMILIES)}")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=72, help="for each family")
    parser.add_argument("--seconds", type=float, default=20, help="for each run")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("-v", "--verbose", action="count", default=0)
    options = parser.parse_args()
    print_machine()
    row = table(
        "Family",
        "Right",
        "Unfinished",
        "False",
        "Median seconds",
        "Slowest",
        "Mean evaluations",
    )
    seeds, everything = range(options.first_seed, options.first_seed + options.runs), []
    with ProcessPoolExecutor(options.jobs) as pool:
        runs = {
            name: pool.map(partial(attempt, name, options=options), seeds)
            for name in options.families or FAMILIES
        }
        for name, outcomes in runs.items():
            everything += (outcomes := list(outcomes))
            row(name, *summary(outcomes))
    row("all", *summary(everything))


if __name__ == "__main__":
    main()
