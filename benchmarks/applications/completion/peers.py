"""The solvers that people use for completion today. Each must be told a rank."""

import numpy as np
import pymanopt
import scipy.sparse
from common import timed
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.optimizers import ConjugateGradient
from pymanopt.optimizers.line_search import AdaptiveLineSearcher
from scipy.sparse.linalg import svds

GOAL = 1e-8


def sparse_problem(manifold, case):
    """Completion with a hand-written sparse gradient, one residual per point."""
    matrix = scipy.sparse.csr_array(case.data, shape=case.shape)
    rows, cols = matrix.tocoo().coords
    last = [None, None]

    def residual(u, s, vt):
        if last[0] is not u:
            left, right = (
                (u * s).take(rows, 0),
                np.ascontiguousarray(vt.T).take(cols, 0),
            )
            last[:] = u, np.einsum("ij,ij->i", left, right) - matrix.data
        return last[1]

    @pymanopt.function.numpy(manifold)
    def cost(u, s, vt):
        return residual(u, s, vt) @ residual(u, s, vt) / 2

    @pymanopt.function.numpy(manifold)
    def gradient(u, s, vt):
        parts = residual(u, s, vt), matrix.indices, matrix.indptr
        g = scipy.sparse.csr_array(parts, shape=case.shape)
        gv = g @ vt.T
        return gv * s, np.sum(u * gv, axis=0), (g.T @ u * s).T

    return pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)


def spectral_start(case, rank):
    matrix = scipy.sparse.csr_array(case.data, shape=case.shape)
    u, s, vt = svds(matrix * (np.prod(case.shape) / matrix.nnz), rank, random_state=0)
    return u[:, ::-1].copy(), s[::-1].copy(), vt[::-1].copy()


def reached(trace):
    """The first time at the goal, or else the last error, as a key to sort by."""
    return next(((0, t) for t, error in trace if error <= GOAL), (1, trace[-1][1]))


def stock_conjugate_gradient(case, rank, beta_rule, budget):
    """Return (seconds, error) at each iteration, and a function that times it anew."""

    def trace():
        manifold = FixedRankEmbedded(*case.shape, rank)
        problem, setup = timed(sparse_problem, manifold, case)
        start, seconds = timed(spectral_start, case, rank)
        optimizer = ConjugateGradient(
            beta_rule,
            line_searcher=AdaptiveLineSearcher(initial_step_size=start[1][-1]),
            max_time=budget,
            min_gradient_norm=1e-10 * np.linalg.norm(case.data[0]),
            verbosity=0,
            log_verbosity=1,
        )
        log = optimizer.run(problem, initial_point=start).log["iterations"]
        times = np.array(log["time"]) - log["time"][0] + setup + seconds
        return list(zip(times, map(case.error, log["point"])))

    return trace(), lambda: reached(trace())[1]


def cmfrec_als(case, rank, cg_steps, budget, scale=1.0):
    """The same, from fresh fits of more and more sweeps. No CG steps means Cholesky.

    Its CG has an absolute tolerance, which only a ``scale`` on the data can lower.
    """
    import cmfrec

    matrix = scale * scipy.sparse.coo_matrix(case.data, shape=case.shape)
    off = ["user_bias", "item_bias", "center", "use_float", "finalize_chol", "verbose"]

    def fit(sweeps):
        model = cmfrec.CMF(
            k=rank,
            lambda_=1e-12,
            niter=sweeps,
            use_cg=cg_steps > 0,
            max_cg_steps=cg_steps or 1,
            precompute_for_predictions=False,
            random_state=0,
            **dict.fromkeys(off, False),
        )
        seconds = timed(model.fit, matrix)[1]
        return seconds, case.error((model.A_ / scale, np.ones(rank), model.B_.T))

    counts, trace = [8, 16], [fit(8), fit(16)]
    while trace[-1][1] > GOAL and trace[-1][0] < budget / 2 and counts[-1] < 100:
        # Aim just short of the goal, so that it is not charged for spare sweeps.
        rate = np.log(trace[-2][1] / trace[-1][1]) / (counts[-1] - counts[-2])
        more = 0.8 * np.log(trace[-1][1] / GOAL) / max(rate, 1e-9)
        counts.append(counts[-1] + int(np.clip(more, 1, counts[-1] // 2)))
        trace.append(fit(counts[-1]))
    return trace, lambda: fit(counts[-1])[0]
