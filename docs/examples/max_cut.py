r"""
Max-cut
=======

Split a graph's vertices in two so that the edges between the parts weigh the most. With
the graph's Laplacian L, the relaxation

.. math:: \max_X \; \frac{1}{4} \langle L, X \rangle, \; X \succeq 0, \; X_{ii} = 1

bounds every cut from above. Random hyperplanes through the rows of the factor Y turn
its solution into cuts, which Goemans and Williamson showed to reach 0.878 of the bound
on average.

The graph joins the characters of *Les Misérables* that appear together (D. E. Knuth,
1993), as NetworkX ships it.
"""

import autograd.numpy as np
import matplotlib.pyplot as plt
import networkx
import numpy
import pymanopt

from pymanopt_rankadapt import BoundedRankPSD, RankAdaptive

graph = networkx.les_miserables_graph()
laplacian = networkx.laplacian_matrix(graph).toarray()
manifold = BoundedRankPSD(len(graph), len(graph), diagonal=1)


@pymanopt.function.autograd(manifold)
def cost(y):
    return -np.sum(y * (laplacian @ y)) / 4


result = RankAdaptive(convex=True, verbosity=0).run(pymanopt.Problem(manifold, cost))
bound = -result.cost + result.certificate.duality_gap
planes = numpy.random.default_rng(0).normal(size=(result.rank, 1000))
sides = np.sign(result.point @ planes)
cuts = np.sum(sides * (laplacian @ sides), axis=0) / 4
print(
    f"Rank {result.rank}: no cut exceeds {bound:.2f}, and one reaches {cuts.max():.0f}"
)
assert result.certificate.global_minimum
assert 0.878 * bound < cuts.mean() < cuts.max() <= bound

places = networkx.kamada_kawai_layout(graph, weight=None)
colors = np.where(sides[:, cuts.argmax()] > 0, "tab:blue", "tab:orange")
networkx.draw(graph, places, node_color=colors, node_size=50, edge_color="lightgray")
plt.show()
