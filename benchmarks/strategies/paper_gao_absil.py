"""Gao and Absil: sections 4.1 to 4.5."""

import time
from typing import NamedTuple
from unittest import mock

import numpy as np
from applications.completion import movielens
from common import panels, rmse, sampled, save, solve, table
from pymanopt.optimizers import ConjugateGradient
from strategies.comparators import Completion

from pymanopt_rankadapt import Entries, problems
from pymanopt_rankadapt.strategies import GaoAbsil, gao_absil


class Trace(NamedTuple):
    seconds: list
    residuals: list
    ranks: list
    point: tuple

    def summary(self):
        return (
            f"rank {self.ranks[-1]}, {self.residuals[-1]:.0e}, {self.seconds[-1]:.2g} s"
        )


def rram(data, shape, k, start, inner=None, max_time=1000, **settings):
    problem = problems.completion(data, k, shape=shape)
    options = {"inner": inner, "max_iterations": 1000, "max_time": max_time}
    result = solve(problem, start, strategy=GaoAbsil(**settings), **options)
    seconds, costs, ranks = zip(*((x.time, x.cost, x.rank) for x in result.history))
    residuals = np.sqrt(2 * np.array(costs)) / np.linalg.norm(data[0])
    return Trace(seconds, residuals, ranks, result.point)


def follow(iterates, data, shape, max_time=1000):
    """Run a fixed-rank method under the paper's stopping rules, which are not timed."""
    entries, seconds, residuals = Entries(*data[1], shape), [0.0], [np.inf]
    resumed = time.perf_counter()
    for point in iterates:
        seconds.append(seconds[-1] + time.perf_counter() - resumed)
        residuals.append(
            np.linalg.norm(entries(*point) - data[0]) / np.linalg.norm(data[0])
        )
        change = abs(1 - residuals[-1] / residuals[-2])
        if (
            residuals[-1] < 1e-12
            or change < 1e-4
            or len(seconds) > 1000
            or seconds[-1] > max_time
        ):
            break
        resumed = time.perf_counter()
    return Trace(
        seconds[1:], residuals[1:], [len(point[1])] * (len(seconds) - 1), point
    )


def lrgeomcg(case, k, start=None):
    methods = Completion(case.data, case.shape, k)
    return follow(methods.lrgeomcg(start or methods.start), case.data, case.shape)


def random_start(case, k):
    rng = np.random.default_rng([k, 1])
    return case.problem(k).manifold.as_point(
        tuple(rng.standard_normal((2, case.shape[0], k)))
    )


def section_4_1(axes, full):
    cases = [
        (10_000, 40, 3),
        (2000, 20, 3),
        (6000, 20, 3),
        (10_000, 10, 3),
        (2000, 20, 2),
        (2000, 20, 8),
    ]
    if full:
        cases[1:] = [(2000 * j, 20, 3) for j in range(1, 11)]
        cases += [(10_000, 10 * j, 3) for j in range(1, 9)]
        cases += [(10_000, 20, j) for j in range(1, 11)]
    row = table("4.1: size, rank, OS", "RBB", "LRGeomCG")
    for size, rank, oversampling in cases:
        case = sampled(size, size, rank, oversampling, 0)
        start = Completion(case.data, case.shape, rank).start
        traces = {
            "RBB": rram(
                case.data,
                case.shape,
                rank,
                start,
                max_reductions=0,
                gradient_tolerance=0,
            ),
            "LRGeomCG": lrgeomcg(case, rank, start),
        }
        row(f"{size}², {rank}, {oversampling}", *(x.summary() for x in traces.values()))
        if not axes.lines:
            draw(axes, traces, "4.1: 10,000², rank 40")


def section_4_2(axes):
    case = sampled(1000, 1000, 10, 3, 0)
    row = table(
        "4.2: k",
        "RRAM, spectral",
        "LRGeomCG, spectral",
        "RRAM, random",
        "LRGeomCG, random",
    )
    for k in range(10, 21):
        traces = []
        for start in None, random_start(case, k):
            traces += [rram(case.data, case.shape, k, start), lrgeomcg(case, k, start)]
        row(k, *(x.summary() for x in traces))
        for trace, color in zip(traces[2:], ("C0", "C1")):
            axes.semilogy(trace.residuals, color=color, linewidth=0.8)
    axes.legend(["RRAM-RBB", "LRGeomCG"], fontsize=7)
    axes.set(
        title="4.2: random starts, k = 10 to 20",
        xlabel="iteration",
        ylabel="relative residual",
    )


def decaying(size):
    return sampled(size, size, 20, 3, 0, 10.0 ** -np.arange(20))


def section_4_3(axes, rank_axes):
    case, traces = decaying(1000), {}
    for steps, width in (5, 1), (100, 1), (20, 2):
        settings = {
            "inner_iterations": steps,
            "increase_by": width,
            "increase_threshold": 2,
        }
        name = f"j_max {steps}, l {width}"
        traces[name] = rram(
            case.data, case.shape, 20, None, gradient_tolerance=1e-15, **settings
        )
        rank_axes.plot(traces[name].ranks, label=name)
    traces["LRGeomCG"] = lrgeomcg(case, 20)
    rank_axes.set(title="4.3: rank", xlabel="iteration")
    row = table("4.3", "Result")
    for name, trace in traces.items():
        row(name, trace.summary())
    draw(axes, traces, "4.3: decaying spectrum")


def section_4_4(axes, full):
    flat, steep = sampled(10_000, 10_000, 10, 3, 0), decaying(50_000 if full else 5000)
    row = table("4.4", "RRAM-RBB", "RRAM-RCG")
    for name, case, k, start, settings in [
        ("reduction", flat, 15, random_start(flat, 15), {}),
        (
            "increase",
            steep,
            20,
            None,
            {"increase_threshold": 2, "gradient_tolerance": 1e-15},
        ),
    ]:
        inners = {"RBB": None, "RCG": ConjugateGradient("PolakRibiere")}
        traces = {
            f"{name}, {label}": rram(case.data, case.shape, k, start, inner, **settings)
            for label, inner in inners.items()
        }
        row(f"{name}, {case.shape[0]}²", *(x.summary() for x in traces.values()))
        draw(axes, traces, "4.4: the inner solver")


class TheirRule(gao_absil._Rules):
    """As in the authors' code: one flat step after the tenth ends a solve, and below
    rank k that does not end the run."""

    def end_the_solve(self, at):
        self._residuals.append(at.residual)
        *_, old, new = np.inf, *self._residuals
        is_flat = len(self._residuals) > 11 and abs(1 - new / old) < 1e-4
        self.fired = is_flat and not self._run.spare
        return is_flat


def section_4_5(axes, path):
    train, (truth, cells), shape = movielens.load(path)
    methods, budget = Completion(train, shape, 10), 10 if len(truth) < 100_000 else 70
    traces = {"RRAM-RBB": rram(train, shape, 10, None, max_time=budget)}
    with mock.patch.object(gao_absil, "_Rules", TheirRule):
        traces["RRAM-RBB, their code's rule"] = rram(
            train, shape, 10, None, None, budget
        )
    for k in 2, 5, 8:
        traces[f"RRAM-RBB, k = {k}"] = rram(train, shape, k, None, None, budget)
    names = {"LRGeomCG": methods.lrgeomcg, "NIHT": methods.niht, "CGIHT": methods.cgiht}
    for name, method in {
        **names,
        "ASD": methods.asd,
        "ScaledASD": methods.scaled_asd,
    }.items():
        traces[name] = follow(method(methods.start), train, shape, budget)
    row = table("4.5", "Rank", "Training RMSE", "Test RMSE", "Seconds")
    for name, trace in traces.items():
        fit = trace.residuals[-1] * rmse(0, train[0])
        row(
            name,
            trace.ranks[-1],
            fit,
            rmse(Entries(*cells, shape)(*trace.point), truth),
            trace.seconds[-1],
        )
    traces = {name: x for name, x in traces.items() if "," not in name}
    draw(axes, traces, "4.5: MovieLens, training part")


def draw(axes, traces, title):
    for name, trace in traces.items():
        axes.semilogy(trace.seconds, trace.residuals, label=name)
    axes.set(title=title, xlabel="seconds", ylabel="relative residual")
    axes.legend(fontsize=7)


def main(options):
    figure, axes = panels(2, 3)
    section_4_1(axes[0], options.full)
    section_4_2(axes[1])
    section_4_3(axes[2], axes[5])
    section_4_4(axes[3], options.full)
    section_4_5(axes[4], options.file)
    save(figure, "gao-absil")
