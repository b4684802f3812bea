r"""
A matrix equation
=================

Solve Poisson's equation on a rectangle. On a grid it is the Sylvester equation
:math:`A X + X B = F`, where A and B take second differences. If the source F has low
rank then X nearly does, and X minimizes the energy

.. math:: \frac{1}{2} \langle X, A X + X B \rangle - \langle X, F \rangle

whose gradient is the residual. So ``tolerance`` is the relative residual to reach, and
the rank grows until that is met. The data are generated: a source and a sink.
SciPy's dense solver checks the answer. For large grids, see the preconditioner in the
Lyapunov recipe.
"""

import autograd.numpy as np
import matplotlib.pyplot as plt
import pymanopt
import scipy.linalg

from pymanopt_rankadapt import BoundedRank, RankAdaptive

m, n = 60, 90
a, b = (2 * np.eye(x) - np.eye(x, k=1) - np.eye(x, k=-1) for x in (m, n))
left = np.exp(-((np.arange(m)[:, None] - [20, 40]) ** 2) / 20) * [1, -1]
right = np.exp(-((np.arange(n)[:, None] - [25, 60]) ** 2) / 20)
manifold = BoundedRank(m, n, 40)


@pymanopt.function.autograd(manifold)
def energy(u, s, vt):
    us, vs = u * s, vt.T * s
    quadratic = np.sum(us * (a @ us)) + np.sum(vs * (b @ vs))
    return quadratic / 2 - np.sum((left.T @ us) * (right.T @ vt.T))


optimizer = RankAdaptive(tolerance=1e-6, verbosity=0)
result = optimizer.run(pymanopt.Problem(manifold, energy))
u, s, vt = result.point
exact = scipy.linalg.solve_sylvester(a, b, left @ right.T)
error = np.linalg.norm((u * s) @ vt - exact) / np.linalg.norm(exact)
print(f"Rank {result.rank}, relative error {error:.0e}")
assert result.converged and error < 1e-5

_, (field, spectrum) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
field.contourf((u * s) @ vt, 20, cmap="RdBu_r")
field.set_title("The solution")
spectrum.semilogy(np.linalg.svd(exact)[1][:25], "o", fillstyle="none", label="dense")
spectrum.semilogy(s, ".", label="found")
spectrum.set_title("Its singular values")
spectrum.legend()
plt.show()
