"""Short implementations of the methods that the papers compare with.

They report or yield their iterates, so that the caller times and stops them all alike.
"""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, svds

from pymanopt_rankadapt import BoundedRank, Entries


def _blocks(weights, m, n, basis):
    """(basis ⊗ I)ᵀ W (basis ⊗ I), where vec stacks n columns of length m."""
    half = (basis.T @ weights.reshape(n, -1)).reshape(-1, n, m)
    return (basis.T @ half).reshape(basis.shape[1] * m, -1)


def apm(target, weights, k, rng, report):
    """Alternating projections: exact least squares in each factor in turn."""
    m, n = target.shape
    swapped = weights.reshape(n, m, n, m).transpose(1, 0, 3, 2).reshape(m * n, m * n)
    weighted = (weights @ target.ravel("F")).reshape((m, n), order="F")

    def best(weights, weighted, basis):
        gram = scipy.linalg.cho_factor(_blocks(weights, *weighted.shape, basis))
        return (
            scipy.linalg.cho_solve(gram, (weighted @ basis).ravel("F")).reshape(k, -1).T
        )

    right = rng.standard_normal((n, k))
    for _ in range(1000):
        right = np.linalg.qr(right)[0]
        left = np.linalg.qr(best(weights, weighted, right))[0]
        right = best(swapped, weighted.T, left)
        if report(left @ right.T):
            break


def dmm(target, weights, k, rng, report):
    """Double minimization: BFGS over the null space, with the matrix eliminated."""
    m, n = target.shape
    inverse, last = np.linalg.inv(weights), [None]

    def eliminated(flat):
        null = flat.reshape(n, n - k)
        misfit = (target @ null).ravel("F")
        gram = scipy.linalg.cho_factor(_blocks(inverse, m, n, null))
        multipliers = scipy.linalg.cho_solve(gram, misfit)
        lagrange = multipliers.reshape((m, n - k), order="F")
        last[0] = target - (inverse @ (lagrange @ null.T).ravel("F")).reshape(
            (m, n), order="F"
        )
        return misfit @ multipliers, (2 * last[0].T @ lagrange).ravel()

    def callback(intermediate_result):
        if report(last[0]):
            raise StopIteration

    start = np.linalg.qr(rng.standard_normal((n, n - k)))[0].ravel()
    options = {"gtol": 0, "ftol": 0, "maxiter": 1000, "maxcor": 50}
    scipy.optimize.minimize(
        eliminated,
        start,
        jac=True,
        method="L-BFGS-B",
        callback=callback,
        options=options,
    )


class Completion:
    """Methods for completion at a fixed rank, which yield their iterates."""

    def __init__(self, data, shape, rank):
        self._matrix = scipy.sparse.csr_array(data, shape=shape)
        self._entries = Entries(*self._matrix.tocoo().coords, shape)
        self._stratum, self._rank = BoundedRank(*shape, rank).stratum(rank), rank
        self.start = self._truncate(self._matrix)

    def lrgeomcg(self, point):
        """Polak–Ribière+ conjugate gradients, with exact steps on tangent lines."""
        stratum, residual = self._stratum, self._residual(point)
        gradient = stratum.projection(point, self._sparse(residual))
        direction = -gradient
        while True:
            yield point
            seen = self._sample(*stratum.as_factors(point, direction))
            slope = seen @ residual
            for step in -slope / (seen @ seen) * 0.5 ** np.arange(30):
                moved = stratum.retraction(point, step * direction)
                trial = self._residual(moved)
                if trial @ trial <= residual @ residual + 2e-4 * step * slope:
                    break
            else:
                return
            new = stratum.projection(moved, self._sparse(trial))
            change = new - stratum.transport(point, moved, gradient)
            beta = (
                stratum.inner_product(moved, new, change)
                / stratum.norm(point, gradient) ** 2
            )
            direction = max(beta, 0) * stratum.transport(point, moved, direction) - new
            if stratum.inner_product(moved, direction, new) >= 0:
                direction = -new
            point, residual, gradient = moved, trial, new

    def niht(self, point, conjugate=False):
        """Hard thresholding, with steps that are exact in the column space."""
        direction = None
        while True:
            yield point
            u, s, vt = point
            descent = -self._residual(point)
            inside = self._sparse(descent).T @ u
            if conjugate and direction is not None:
                old = self._sample(u, self._sparse(direction).T @ u)
                descent = (
                    descent - self._sample(u, inside) @ old / (old @ old) * direction
                )
            direction = descent
            along = self._sparse(direction).T @ u
            step = np.vdot(inside, along) / np.sum(self._sample(u, along) ** 2)
            low_rank = aslinearoperator(u * s) @ aslinearoperator(vt)
            point = self._truncate(
                low_rank + aslinearoperator(self._sparse(step * direction))
            )

    def cgiht(self, point):
        """NIHT along directions that are conjugate in the current column space."""
        return self.niht(point, conjugate=True)

    def asd(self, point, scaled=False):
        """Alternating steepest descent on two factors, with exact steps."""
        u, s, vt = point
        left, right, residual = u * s**0.5, vt.T * s**0.5, self._residual(point)
        while True:
            yield left, np.ones(self._rank), right.T
            for side in (0, 1):
                moving, fixed = (left, right) if side == 0 else (right, left)
                matrix = self._sparse(residual)
                gradient = (matrix.T if side else matrix) @ fixed
                direction = (
                    gradient @ np.linalg.inv(fixed.T @ fixed) if scaled else gradient
                )
                seen = self._sample(
                    *((fixed, direction) if side else (direction, fixed))
                )
                step = np.vdot(gradient, direction) / (seen @ seen)
                moving -= step * direction
                residual = residual - step * seen

    def scaled_asd(self, point):
        """ASD, with each gradient scaled by the other factor's Gram matrix."""
        return self.asd(point, scaled=True)

    def _sample(self, left, right):
        return self._entries(left, np.ones(left.shape[1]), right.T)

    def _residual(self, point):
        return self._entries(*point) - self._matrix.data

    def _sparse(self, values):
        parts = values, self._matrix.indices, self._matrix.indptr
        return scipy.sparse.csr_array(parts, shape=self._matrix.shape)

    def _truncate(self, matrix):
        u, s, vt = svds(matrix, self._rank, tol=1e-6, random_state=0)
        return u[:, ::-1].copy(), s[::-1].copy(), vt[::-1].copy()
