"""The solvers that people use for completion today. Each must be told a rank."""

import numpy as np
import pymanopt
import scipy.sparse
from common import timed
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.optimizers import ConjugateGradient
from scipy.sparse.linalg import svds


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


def stock_conjugate_gradient(case, rank, beta_rule, budget):
    """Return (seconds, error) at each iteration."""
    problem, setup = timed(sparse_problem, FixedRankEmbedded(*case.shape, rank), case)
    start, seconds = timed(spectral_start, case, rank)
    gradient_norm = 1e-10 * np.linalg.norm(case.data[0])
    optimizer = ConjugateGradient(
        beta_rule,
        max_time=budget,
        min_gradient_norm=gradient_norm,
        verbosity=0,
        log_verbosity=1,
    )
    log = optimizer.run(problem, initial_point=start).log["iterations"]
    times = np.array(log["time"]) - log["time"][0] + setup + seconds
    return list(zip(times, map(case.error, log["point"])))


def cmfrec_als(case, rank, use_cg, budget):
    """Return (seconds, error) for fresh fits of more and more sweeps."""
    import cmfrec

    matrix = scipy.sparse.coo_matrix(case.data, shape=case.shape)
    plain = {
        "user_bias": False,
        "item_bias": False,
        "center": False,
        "use_float": False,
    }
    trace, sweeps = [], 8
    while not trace or (trace[-1][1] > 1e-8 and trace[-1][0] < budget and sweeps < 500):
        model = cmfrec.CMF(
            k=rank,
            lambda_=1e-9,
            niter=sweeps,
            use_cg=use_cg,
            precompute_for_predictions=False,
            random_state=0,
            verbose=False,
            **plain,
        )
        seconds = timed(model.fit, matrix)[1]
        trace.append((seconds, case.error((model.A_, np.ones(rank), model.B_.T))))
        sweeps += sweeps // 4
    return trace
