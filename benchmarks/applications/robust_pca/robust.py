"""``robust_pca`` beside ``pyrpca`` and TensorLy, which solve the convex relaxation."""

import warnings

import numpy as np
import pyrpca
import tensorly.decomposition
from applications.robust_pca.robust_cases import KINDS, draw
from common import panels, print_machine, save, solve, table, timed
from threadpoolctl import threadpool_limits

from pymanopt_rankadapt import problems, robust_pca

SIZE, RANKS, SHARES = 150, (2, 5, 10, 20, 30, 45), (0.02, 0.05, 0.1, 0.2, 0.3)
RECOVERED = 1e-5


def by_tensorly(data):
    # It counts the nuclear norm once for each of the two sides.
    options = {"reg_E": 2 / len(data) ** 0.5, "n_iter_max": 400, "verbose": 0}
    return tensorly.decomposition.robust_pca(data, **options)[0]


METHODS = {
    "`robust_pca`": lambda data: robust_pca(data, verbosity=0).low_rank,
    "`pyrpca`": lambda x: pyrpca.rpca_pcp_ialm(x, len(x) ** -0.5, verbose=False)[0],
    "TensorLy": by_tensorly,
}


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def speed(rng):
    row = table("Rank 10, 10% errors", "Size", "Seconds", "Error")
    for size, names in (1000, list(METHODS)[:2]), (300, METHODS):
        data, truth, _ = draw(rng, size, 10, 0.1)
        for name in names:
            found, seconds = timed(METHODS[name], data)
            row(name, f"{size}²", seconds, f"{error(found, truth):.0e}")


def with_noise(rng):
    row = table("500², rank 10, 30% gaps", "Rank", "Error over the told fit's")
    for kind in KINDS:
        data, truth, is_wrong = draw(rng, 500, 10, 0.1, kind, 0.01, 0.3)
        problem = problems.completion(np.where(is_wrong, np.nan, data), 10)
        (u, s, vt), result = solve(problem, tolerance=1e-6).point, robust_pca(data)
        row(
            kind,
            result.rank,
            f"{error(result.low_rank, truth) / error(u * s @ vt, truth):.2f}",
        )


def phases(rng):
    names = list(METHODS)[:2]
    row = table(f"Recovered, of {len(RANKS) * len(SHARES)}", *names, "`pyrpca` alone")
    figure, axes = panels(2, 3)
    for kind, ax in zip(KINDS, axes):
        wins = np.zeros((2, len(RANKS), len(SHARES)), dtype=bool)
        for i, j in np.ndindex(wins.shape[1:]):
            data, truth, _ = draw(rng, SIZE, RANKS[i], SHARES[j], kind)
            wins[:, i, j] = [error(METHODS[x](data), truth) < RECOVERED for x in names]
        row(kind, *wins.sum(axis=(1, 2)).tolist(), int(np.sum(wins[1] & ~wins[0])))
        for name, won, style in zip(names, wins, ({"s": 150}, {"marker": "x"})):
            ax.scatter(*np.nonzero(won.T), label=name.strip("`"), **style)
        ax.set_xticks(range(len(SHARES)), SHARES)
        ax.set_yticks(range(len(RANKS)), RANKS)
        ax.set(title=kind, xlabel="share of errors", ylabel="rank")
    axes[-1].axis("off")
    axes[-1].legend(*axes[0].get_legend_handles_labels(), title="Recovered by")
    save(figure, "phases")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    with threadpool_limits(1):
        for part in speed, with_noise, phases:
            part(np.random.default_rng(1000))
