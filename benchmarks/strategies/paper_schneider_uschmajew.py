"""Schneider and Uschmajew: Figures 1 and 2."""

import numpy as np
from common import panels, sampled, save, table
from strategies.comparators import Completion

from pymanopt_rankadapt import ProjectedDescent

SIZE, ITERATIONS = 2000, 200


def descend(case, k, start, retraction_free):
    """Return the errors on all cells and on the sample, and the seconds taken."""
    errors, size = [], np.linalg.norm(case.data[0])
    options = {
        "retraction_free": retraction_free,
        "max_iterations": ITERATIONS,
        "verbosity": 0,
    }

    def record(state):
        errors.append((case.error(state.point), np.sqrt(2 * state.cost) / size))

    ProjectedDescent(callback=record, **options).run(case.problem(k), start)
    return np.array(errors), ProjectedDescent(**options).run(
        case.problem(k), start
    ).time


def main(options):
    figure, axes = panels(2, 2)
    row = table(
        "Rank",
        "k",
        "Algorithm",
        "Iterations",
        "Error",
        "Error on the sample",
        "Seconds",
    )
    for ax, (rank, k) in zip(axes, [(20, 20), (80, 80), (10, 20), (40, 80)]):
        # Their sample is three times the dimension at rank k, whatever the true rank.
        oversampling = 3 * (2 * SIZE - k) * k / ((2 * SIZE - rank) * rank)
        case = sampled(SIZE, SIZE, rank, oversampling, 0)
        start = Completion(case.data, case.shape, k).start
        for number, color in (3, "C0"), (4, "C1"):
            errors, seconds = descend(case, k, start, retraction_free=number == 4)
            row(rank, k, number, len(errors), *errors[-1], seconds)
            ax.semilogy(errors[:, 0], color=color, label=f"Algorithm {number}")
            ax.semilogy(errors[:, 1], "--", color=color)
        ax.set(
            title=f"rank {rank}, k = {k}", xlabel="iteration", ylabel="relative error"
        )
        ax.legend()
    save(figure, "schneider-uschmajew")
