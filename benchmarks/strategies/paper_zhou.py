"""Zhou et al.: Table 1 and Figure 3 of the paper, and the poster's table."""

import time

import numpy as np
from common import panels, save, solve, table
from pymanopt.optimizers import SteepestDescent
from strategies import comparators

from pymanopt_rankadapt import ProjectedDescent, problems, strategies

TOLERANCE = 1e-7


def instance(m, n, seed):
    rng = np.random.default_rng(seed)
    target = rng.standard_normal((m, 5)) @ rng.standard_normal((5, n))
    basis = np.linalg.qr(rng.standard_normal((m * n, m * n)))[0]
    spectrum = np.logspace(-2, 0, m * n) * rng.uniform(0.5, 1.5, m * n)
    return target, basis * spectrum @ basis.T


def riemannian(run):
    def method(target, weights, k, rng):
        u, v = (np.linalg.qr(rng.standard_normal((n, k)))[0] for n in target.shape)
        problem = problems.weighted_approximation(target, weights, k)
        result = run(problem, (u, rng.uniform(size=k), v.T))
        return result.point.s, [(x.time, x.cost) for x in result.history]

    return method


def dense(run):
    def method(target, weights, k, rng):
        first = np.linalg.norm(weights @ target.ravel("F"))
        trace, spectra, clock = [], [], [time.perf_counter()]

        def report(x):
            """Stop on the same relative gradient. This check is not timed."""
            now, misfit = time.perf_counter(), (x - target).ravel("F")
            gradient = weights @ misfit
            trace.append((now - clock[0], misfit @ gradient))
            u, s, vt = np.linalg.svd(x, full_matrices=False)
            spectra.append(s)
            g, u, vt = gradient.reshape(x.shape, order="F"), u[:, :k], vt[:k]
            tangent = np.linalg.norm(
                np.r_[(u.T @ g).ravel(), ((g - u @ (u.T @ g)) @ vt.T).ravel()]
            )
            clock[0] += time.perf_counter() - now
            return tangent < TOLERANCE * first

        run(target, weights, k, rng, report)
        return spectra[-1], trace

    return method


def rram(problem, start):
    strategy = strategies.Zhou(distance_threshold=1e-4)
    return solve(
        problem, start, strategy=strategy, inner=SteepestDescent(), tolerance=TOLERANCE
    )


METHODS = {
    "RRAM": riemannian(rram),
    "SULS": riemannian(ProjectedDescent(verbosity=0, tolerance=TOLERANCE).run),
    "DMM": dense(comparators.dmm),
    "APM": dense(comparators.apm),
    '`"zhou"`, defaults': riemannian(lambda *x: solve(*x, strategy="zhou")),
}


def experiment(m, n, bounds, runs):
    """Print the table, and return the first run's traces at the highest bound."""
    outcomes = {(k, name): [] for k in bounds for name in METHODS}
    for seed in range(runs):
        target, weights = instance(m, n, seed)
        size = target.ravel("F") @ weights @ target.ravel("F")
        for k, name in outcomes:
            s, trace = METHODS[name](
                target, weights, k, np.random.default_rng([seed, k])
            )
            seconds, cost = trace[-1]
            outcomes[k, name].append(
                (np.sum(s > 1e-8), cost, (abs(cost) / size) ** 0.5, seconds, trace)
            )
    row = table(
        "k",
        f"{m}×{n}, {runs} runs",
        "Rank",
        "Rank 5 found",
        "f",
        "Relative error",
        "Worst",
        "Seconds",
    )
    for (k, name), results in outcomes.items():
        ranks, costs, errors, seconds = np.transpose([x[:4] for x in results])
        row(
            k,
            name,
            ranks.mean(),
            f"{np.sum(ranks == 5)}/{runs}",
            costs.mean(),
            errors.mean(),
            errors.max(),
            seconds.mean(),
        )
    return {name: outcomes[bounds[-1], name][0][4] for name in METHODS}


def main(options):
    figure, (axes,) = panels(1, 1)
    for name, trace in experiment(100, 15, (3, 5, 10), 10).items():
        axes.semilogy(*zip(*trace), label=name.replace("`", ""))
    axes.set(xlabel="seconds", ylabel="cost", title="k = 10, true rank 5")
    axes.legend(fontsize=8)
    save(figure, "zhou")
    experiment(80, 10, (3, 5, 7), 100 if options.full else 20)
