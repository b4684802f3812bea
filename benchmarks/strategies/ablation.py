"""What each rule of the default method is for: the suites, with that rule switched off.

The budget is in evaluations and the measure is work, so the table does not depend on
the machine. A problem is solved again only if the rule had a part in its first solve.
"""

import argparse
import contextlib
import math
import pkgutil
import statistics
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import cache, wraps
from typing import NamedTuple
from unittest import mock

import numpy as np
from applications.completion import speed
from common import solve, table
from optimizers import convex, hard, race
from threadpoolctl import threadpool_limits

BUDGET = 6000
SUITES = "hard", "convex", "speed", "race"
RACED = "patch regression", "half seen photograph", "likes", "kernel matrix"


class Rule(NamedTuple):
    """What to replace, by what, and a function that is called where it matters."""

    target: str
    replacement: object
    witness: str | None = None


def nothing(*arguments, **options):
    return None


def no_moves(*arguments):
    return False
    yield


AUTO, GENERAL = "strategies.auto.", "varieties.general."
TRIALS, SLOW = AUTO + "trials:Trials.", "inner.second_order:SecondOrder.step"
KRYLOV = "varieties.krylov:KrylovModel.step"
RULES = {
    "Blocks at a gap": Rule(AUTO + "increase:_GAP", math.inf),
    "Leaps": Rule(AUTO + "increase:RankIncrease._leap", nothing),
    "Whitening": Rule(GENERAL + "variety:whitened", nothing),
    "Bold blocks where surplus is shed": Rule(
        AUTO + "increase:_BOLD", 1, "varieties.semidefinite.variety:Semidefinite.local"
    ),
    "Equilibrating N": Rule(
        "problems.matrix_completion:CompletionObjective.magnitudes", nothing
    ),
    "An increase at ‖g‖ ≤ σ / 50": Rule(AUTO + "method:_SOLVED", 0.0),
    "Believing a fall of σ": Rule(AUTO + "method:_CLEAR_FALL", math.inf),
    "Early growth where surplus is shed": Rule(
        AUTO + "method:_LEAD", 0.02, "varieties.semidefinite.variety:Semidefinite.local"
    ),
    "λ after a cautious increase": Rule(
        AUTO + "increase:_REGULARIZATION", 0.0, AUTO + "method:concave_weights"
    ),
    "The logarithm in R": Rule(
        AUTO + "method:concave_weights", lambda s, knee: np.ones(len(s))
    ),
    "Dropping components": Rule(
        "engine.truncation:VanishingComponents.without", nothing
    ),
    "Trials on the way": Rule(TRIALS + "on_the_way", no_moves, TRIALS + "_due"),
    "Trials at the end": Rule(TRIALS + "at_the_end", no_moves, SLOW),
    "λ in a trial": Rule(AUTO + "solves:_continuation", no_moves),
    "Second-order steps": Rule("engine.run:Run.slow_down", nothing),
    "Newton after Gauss–Newton": Rule("inner.second_order:_LEVEL", 0.0, SLOW),
    "Corrections of a poor step": Rule("inner.second_order:_CORRECTIONS", 0, SLOW),
    "L-BFGS after a Newton step": Rule(
        "inner.automatic:Automatic._pace", lambda *x: 0.0
    ),
    "Letting μ fall before that": Rule(
        "inner.second_order:SecondOrder.is_gathering_pace",
        property(nothing, nothing),
        KRYLOV,
    ),
    "Variable projection": Rule(
        GENERAL + "variety:General.projection_model",
        nothing,
        GENERAL + "variable_projection:VariableProjection.model",
    ),
    "Its factorization": Rule(
        GENERAL + "variable_projection:MAX_UNKNOWNS",
        0,
        GENERAL + "schur:SchurPattern.complement",
    ),
    "Recognizing least squares": Rule(GENERAL + "variety:recognized", nothing),
    "Learned blocks": Rule(
        GENERAL + "scaling:_SEPARABLE", -1.0, GENERAL + "scaling:LearnedScaling.learn"
    ),
    "Blocks for short rows": Rule(
        "problems.preconditioner:_MAX_BLOCK_RANK",
        0,
        "problems.preconditioner:_packed_blocks",
    ),
    "Units for rows": Rule("varieties.semidefinite.calls:Calls.calibrate", nothing),
    "A frozen active set": Rule(
        "objective.constrained:Lagrangian.with_active_set",
        lambda *x: contextlib.nullcontext(),
    ),
}


def located(target):
    module, path = target.split(":")
    *owners, name = path.split(".")
    return pkgutil.resolve_name(f"pymanopt_rankadapt.{module}:{'.'.join(owners)}"), name


def watched(rule, seen):
    """Note in ``seen`` whether the rule has a part in a solve."""
    owner, name = located(RULES[rule].witness or RULES[rule].target)
    if not callable(function := getattr(owner, name)):
        seen.add(rule)
        return contextlib.nullcontext()

    @wraps(function)
    def witness(*arguments, **options):
        seen.add(rule)
        return function(*arguments, **options)

    return mock.patch.object(owner, name, witness)


drawn_convex = cache(convex.draw)


def outcome(suite, name, seed):
    """Whether a problem is solved, whether a claim is false, and the evaluations."""
    if suite == "speed":
        case, k = speed.generate(name, seed)
        owner, name = located("kernels.pattern:Pattern._run")
        function, passes = getattr(owner, name), []

        def counted(*arguments, **options):
            passes.append(None)
            return function(*arguments, **options)

        with mock.patch.object(owner, name, counted):
            result = solve(case.problem(k), max_cost_evaluations=BUDGET // 30)
        return case.error(result.point) < 1e-8, False, len(passes)
    if suite == "race":
        cost, calls = race.COSTS[name](np.random.default_rng(seed)), []
        counted = cost._replace(loss=lambda *x: calls.append(None) or cost.loss(*x))
        problem = race.problem_on(race.manifold_of(cost), counted)
        counts = [0]
        result = solve(
            problem,
            max_cost_evaluations=BUDGET // 30,
            callback=lambda _: counts.append(len(calls)),
        )
        trace = list(zip(counts, (x.cost for x in result.history)))
        return True, False, min(race.arrival(trace, result.cost, 1e-3), len(calls))
    if suite == "convex":
        case = drawn_convex(name, seed)
        result = solve(case.problem, convex=True, max_cost_evaluations=BUDGET)
        verdict = convex.judge(case, result)[0].value
        return verdict == "right", verdict == "false", result.cost_evaluations
    case = hard.FAMILIES[name](np.random.default_rng([zlib.crc32(name.encode()), seed]))
    result = solve(case.problem, max_cost_evaluations=BUDGET)
    point = result.point
    found = point @ point.T if hasattr(point, "T") else (point.u * point.s) @ point.vt
    is_solved = (
        result.rank == case.rank and hard.error(found, case.truth) <= case.accuracy
    )
    return is_solved, result.converged and not is_solved, result.cost_evaluations


def study(problem, rules):
    """The outcome of one problem with all rules, and without each."""
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        seen = set()
        with contextlib.ExitStack() as stack:
            for rule in rules:
                stack.enter_context(watched(rule, seen))
            outcomes = dict.fromkeys([None, *rules], outcome(*problem))
        for rule in seen:
            with mock.patch.object(
                *located(RULES[rule].target), RULES[rule].replacement
            ):
                outcomes[rule] = outcome(*problem)
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", help="words from their names")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=2, help="for each hard family")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    rules = [x for x in RULES if any(word in x for word in options.rules or [""])]
    seeds = range(options.first_seed, options.first_seed + options.runs)
    problems = [("hard", name, seed) for name in hard.FAMILIES for seed in seeds]
    problems += [("convex", x, seed) for x in convex.FAMILIES for seed in seeds[::2]]
    problems += [("speed", name, seeds[0]) for name in list(speed.CASES)[:4]]
    problems += [("race", name, seeds[0]) for name in RACED]
    problems = [x for x in problems if x[0] in options.suites]
    with ProcessPoolExecutor(options.jobs) as pool:
        studies = list(pool.map(study, problems, [rules] * len(problems)))
    titles = {
        "hard": ["Hard", "Work"],
        "convex": ["Convex", "Work"],
        "speed": ["Speed cases' work"],
        "race": ["Race's work"],
    }
    headings = (title for suite in options.suites for title in titles[suite])
    row = table("Without", *headings, "Converged, wrong")
    for rule in [None, *rules]:
        cells = []
        for suite in options.suites:
            chosen = [x for problem, x in zip(problems, studies) if problem[0] == suite]
            work = statistics.geometric_mean(x[rule][2] / x[None][2] for x in chosen)
            solved = f"{sum(x[rule][0] for x in chosen)}"
            solved += f" of {len(chosen)}" * (rule is None)
            cells += [solved, f"{work:.2f}"][-len(titles[suite]) :]
        row(rule or "Nothing", *cells, sum(x[rule][1] for x in studies))


if __name__ == "__main__":
    main()
