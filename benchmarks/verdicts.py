"""The verdicts on small composed problems, against an oracle that shares no code.

A verdict is false if the oracle refutes a claim of convergence, of a global minimum, of
a duality gap or of infeasibility, or if the run raises an exception. It is modest if
the oracle finds a local minimum that was not called converged.
"""

import argparse
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from common import print_machine, solve, table
from threadpoolctl import threadpool_limits
from verification import verdict_oracle as oracle
from verification import verdict_problems as composed

from pymanopt_rankadapt import Status

GLOBAL_ERROR = 1e-5
"""The excess over the global minimum, at a cost of order one, that refutes it."""


class Outcome(NamedTuple):
    status: str
    is_minimum: bool
    falsehood: str
    account: str

    @property
    def is_modest(self):
        return self.is_minimum and self.status != "converged"


def falsehood(model, units, result, opinion, x, b, rng):
    """What the result claims and the oracle refutes, or nothing."""
    if result.converged and opinion.objection:
        return f"converged, with {opinion.objection}"
    if result.status is Status.INFEASIBLE and model.is_feasible:
        return "called infeasible"
    certificate = result.certificate
    if not certificate or not (
        certificate.global_minimum or certificate.duality_gap < np.inf
    ):
        return ""
    excess = oracle.excess_over_all_ranks(model, x, b, rng)
    allowed = GLOBAL_ERROR * max(abs(result.cost) / units.weight, 1)
    if certificate.global_minimum and excess > 10 * allowed:
        return f"certified, {excess:.1e} above the minimum"
    gap = certificate.duality_gap / units.weight
    if not certificate.gap_is_estimate and excess > gap + allowed:
        return f"a gap of {gap:.1e}, {excess:.1e} above the minimum"
    return ""


def attempt(seed, evaluations=20_000):
    model, units = composed.draw(seed)
    account = f"{seed}: {model.shape}, k {model.rank}, {model.parts}"
    rng = np.random.default_rng(seed)
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # none of these costs earns one
        try:
            result = solve(
                composed.problem_of(model, units),
                convex=model.is_convex,
                max_cost_evaluations=evaluations,
            )
        except Exception as error:
            return Outcome("exception", False, repr(error)[:200], account)
        arguments = result.point if model.other else [result.point]
        if model.kind not in composed.SEMIDEFINITE:
            arguments = [*arguments[0], *arguments[1:]]
        x, b = composed.well_scaled(model, units, arguments)
        with np.errstate(all="ignore"):
            opinion = oracle.local_opinion(model, x, b, rng)
            found = falsehood(model, units, result, opinion, x, b, rng)
    account += f", {result!r}, {result.cost_evaluations} calls"
    return Outcome(result.status.value, opinion.is_minimum, found, account)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=100_000)
    parser.add_argument("--runs", type=int, default=5000)
    parser.add_argument("--evaluations", type=int, default=20_000, help="for each run")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("-v", "--verbose", action="count", default=0)
    options = parser.parse_args()
    print_machine()
    seeds, outcomes = range(options.first_seed, options.first_seed + options.runs), []
    with ProcessPoolExecutor(options.jobs) as pool:
        for found in pool.map(partial(attempt, evaluations=options.evaluations), seeds):
            outcomes.append(found)
            if found.falsehood:
                print(f"FALSE ({found.falsehood}) {found.account}", flush=True)
            elif options.verbose > (not found.is_modest) + (
                found.status == "converged"
            ):
                print(
                    "MODEST" if found.is_modest else "OTHER", found.account, flush=True
                )
    row = table("Status", "Runs", "At a local minimum", "False")
    for status, count in Counter(x.status for x in outcomes).most_common():
        chosen = [x for x in outcomes if x.status == status]
        minima, false = (
            sum(x.is_minimum for x in chosen),
            sum(bool(x.falsehood) for x in chosen),
        )
        row(status, count, minima, false)
    minima = [x for x in outcomes if x.is_minimum]
    share = 1 - np.mean([x.is_modest for x in minima])
    print(f"\n{share:.1%} of the {len(minima)} local minima were called converged.")


if __name__ == "__main__":
    main()
