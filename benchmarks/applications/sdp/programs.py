"""Semidefinite programs in SDPA files, or generated, beside CSDP, SCS and Clarabel.

Each peer is asked for 1e-7, and has failed unless its value is within 1e-5 of ours.
"""

import argparse
import gzip
import re
import shutil
import subprocess
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse
from common import print_machine, solve, table, timed
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from pymanopt_rankadapt import problems

# Clarabel factors a dense matrix with a row for each cell of a block.
CLARABEL_ORDER = 110


def planted(n, count, rank, rng):
    """Random sparse constraints, and a C that makes a chosen matrix the solution."""
    y = rng.standard_normal((n, rank))
    members = (
        np.tile(np.arange(n), 4)[:, None] + rng.integers(1, n, (4 * n, rank + 1))
    ) % n
    members[:, 0] = np.tile(np.arange(n), 4)
    nulls = np.linalg.svd(y[members])[0][:, :, -1]
    owners = np.repeat(np.arange(4 * n), rank + 1)
    root = scipy.sparse.csr_array(
        (nulls.ravel(), (owners, members.ravel())), (4 * n, n)
    )
    owners, values = np.repeat(np.arange(count), 3), rng.standard_normal(3 * count)
    rows, cols = rng.integers(n, size=(2, 3 * count))
    a = scipy.sparse.csr_array((values, (owners, rows * n + cols)), (count, n * n))
    b = np.bincount(owners, values * np.sum(y[rows] * y[cols], axis=1))
    # With these signs the value is a sum of positive terms, and does not cancel.
    weights = np.sign(b) * np.abs(rng.normal(size=count))
    dual = scipy.sparse.csr_array((values * weights[owners], (rows, cols)), (n, n))
    c = root.T @ root + dual
    return (c, a, b), np.vdot(y, c @ y)


def generated(sizes):
    row = table("Order", "Constraints", "Status", "Rank", "Error", "Seconds", "Peak MB")
    for n in sizes:
        data, value = planted(n, 5 * n, 3, np.random.default_rng(1000))
        tracemalloc.start()
        result, seconds = timed(lambda data=data: solve(problems.semidefinite(*data)))
        peak = round(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
        error = f"{abs(result.cost / value - 1):.0e}"
        row(n, 5 * n, result.status.value, result.rank, error, seconds, peak)


def csdp(path, problem, budget):
    if not shutil.which("csdp"):
        return None
    content = Path(path).read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "file").write_bytes(
            gzip.decompress(content) if content[0] == 0x1F else content
        )
        Path(folder, "param.csdp").write_text("axtol=1e-7\natytol=1e-7\nobjtol=1e-7\n")
        options = {
            "cwd": folder,
            "timeout": budget,
            "capture_output": True,
            "text": True,
        }
        try:
            done, seconds = timed(subprocess.run, ["csdp", "file"], **options)
        except subprocess.TimeoutExpired:
            return None
    value = re.search(r"Primal objective value: (\S+)", done.stdout)
    return value and (-float(value[1]), seconds)


def conic_form(program, is_upper):
    """The dual as both solvers take it: a scaled triangle of S for each block."""
    sizes = np.bincount(blocks := program.blocks)
    places = np.empty(program.order, int)
    places[np.argsort(blocks, kind="stable")] = np.concatenate(
        [np.arange(x) for x in sizes]
    )
    firsts = np.cumsum([0, *(sizes * (sizes + 1) // 2)])

    def columns(terms):
        owners, rows, cols, values = terms[2:6]
        for owner, w, scale in zip(terms.term_owners, terms.vectors.T, terms.scales):
            i, j = np.nonzero(np.triu(np.outer(w, w)))
            added = np.full(len(i), owner), i, j, scale * w[i] * w[j]
            owners, rows, cols, values = map(
                np.append, (owners, rows, cols, values), added
            )
        i, j, size = places[rows], places[cols], sizes[blocks[rows]]
        cells = j * (j + 1) // 2 + i if is_upper else i * size - i * (i + 1) // 2 + j
        entries = (
            values * np.where(i == j, 1, 2**0.5),
            (firsts[blocks[rows]] + cells, owners),
        )
        return scipy.sparse.csc_matrix(entries, (firsts[-1], terms.number))

    cost = columns(program.cost_forms.terms).toarray().ravel()
    return -columns(program.all.terms), cost, program.all_sides, sizes.tolist()


def scs(path, problem, budget):
    import scs

    a, b, c, sizes = conic_form(problem._program, False)
    options = {
        "eps_abs": 1e-7,
        "eps_rel": 1e-7,
        "time_limit_secs": budget,
        "verbose": False,
    }
    found, seconds = timed(scs.solve, {"A": a, "b": b, "c": c}, {"s": sizes}, **options)
    return (
        (-found["info"]["pobj"], seconds)
        if found["info"]["status"] == "solved"
        else None
    )


def clarabel(path, problem, budget):
    import clarabel

    if np.bincount(problem._program.blocks).max() > CLARABEL_ORDER:
        return None
    a, b, c, sizes = conic_form(problem._program, True)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, budget, 1
    settings.tol_gap_rel = settings.tol_feas = 1e-7
    cones, zero = (
        list(map(clarabel.PSDTriangleConeT, sizes)),
        scipy.sparse.csc_matrix((len(c),) * 2),
    )
    found, seconds = timed(
        lambda: clarabel.DefaultSolver(zero, c, a, b, cones, settings).solve()
    )
    return -found.obj_val, seconds


def files(paths, budget):
    peers = {"CSDP": csdp, "SCS": scs, "Clarabel": clarabel}
    row = table("Problem", "Status", "Value", "Gap", "Rank", "Seconds", *peers)
    for path in paths:
        result, seconds = timed(
            solve, problem := problems.read_sdpa(path), max_time=3 * budget
        )
        gap, cells = result.certificate.duality_gap / abs(result.cost or 1), []
        for peer in peers.values() if gap < np.inf else ():
            found = peer(path, problem, budget)
            is_right = found and (
                not result.converged or abs(found[0] / result.cost - 1) < 1e-5
            )
            cells.append(found[1] if is_right else "–")
        numbers = (
            (f"{-result.cost:.7g}", f"{gap:.0e}", result.rank) if cells else [""] * 3
        )
        row(
            Path(path).name.split(".")[0],
            result.status.value,
            *numbers,
            seconds,
            *cells or [""] * 3,
        )


def rotations(graphs):
    row = table("Pose graph", "Value", "Gap", "Rank", "Seconds", "In factorizations")
    for path, block in graphs:
        c = scipy.sparse.load_npz(path)
        result, seconds = timed(
            lambda c=c, d=int(block): solve(problems.semidefinite(c, block=d))
        )
        shifted = scipy.sparse.csc_array(c + scipy.sparse.eye_array(c.shape[0]))
        unit, gap = (
            min(timed(splu, shifted)[1] for _ in range(3)),
            result.certificate.duality_gap,
        )
        value = f"{result.cost:.9g}"
        row(
            Path(path).stem,
            value,
            f"{gap / result.cost:.0e}",
            result.rank,
            seconds,
            round(seconds / unit),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="sparse SDPA files")
    parser.add_argument(
        "--graph",
        nargs=2,
        action="append",
        metavar=("NPZ", "D"),
        help="a connection Laplacian, and its block order",
    )
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000, 20_000])
    parser.add_argument("--budget", type=float, default=10, help="seconds for a peer")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    with threadpool_limits(1):
        if options.files:
            files(options.files, options.budget)
        if options.graph:
            rotations(options.graph)
        if not (options.files or options.graph):
            generated(options.sizes)
