r"""
Graph similarity
================

Score how alike each vertex of one directed graph is to each vertex of another. Two
vertices are alike if their parents are alike and so are their children. For adjacency
matrices A and B, the scores S solve

.. math:: \max_S \; \| A S B^T + A^T S B \|^2, \quad \| S \| = 1

and a bound on the rank of S makes this affordable for large graphs. A dense eigenvalue
problem checks the answer.

The graphs are W. W. Zachary's karate club and J. F. Padgett's Florentine families, as
NetworkX ships them. Here each tie points to the better connected of its two ends.
"""

import autograd.numpy as np
import matplotlib.pyplot as plt
import networkx
import pymanopt

from pymanopt_rankadapt import BoundedRankSphere, RankAdaptive


def directed(graph):
    order = sorted(graph, key=graph.degree)
    return np.triu(networkx.to_numpy_array(graph, order, weight=None)), order


a, _ = directed(networkx.karate_club_graph())
b, families = directed(networkx.florentine_families_graph())
manifold = BoundedRankSphere(len(a), len(b), 4)


@pymanopt.function.autograd(manifold)
def cost(u, s, vt):
    return -np.sum(((a @ u * s) @ (vt @ b.T) + (a.T @ u * s) @ (vt @ b)) ** 2)


result = RankAdaptive(verbosity=0).run(pymanopt.Problem(manifold, cost))
best = np.linalg.eigh(np.kron(a, b) + np.kron(a.T, b.T))[0][-1] ** 2
print(f"Rank {result.rank} reaches {-result.cost:.3f}; any rank reaches {best:.3f}")
assert result.converged and 0.99 * best < -result.cost <= best

u, s, vt = result.point
plt.figure(layout="constrained")
plt.imshow(np.abs((u * s) @ vt).T, aspect="auto")
plt.yticks(range(len(b)), families)
plt.xlabel("members of the club, by their number of ties")
plt.colorbar(label="similarity")
plt.show()
