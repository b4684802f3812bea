r"""
Similarity learning
===================

Learn a distance under which each wine is nearer to wines of its own cultivar than to
others. The squared distance is :math:`d(a, b) = (a - b)^T X (a - b)`, for a positive
semidefinite X. The cost is a logistic loss on triplets of a wine, a friend and a
stranger, plus the trace of X, which keeps its rank low. The factor Y of
:math:`X = Y Y^T` then maps the wines to a few dimensions.

The data are 13 chemical measurements of 178 wines, by M. Forina and others, as
scikit-learn ships them. The baseline is the Euclidean distance.
"""

import autograd.numpy as np
import matplotlib.pyplot as plt
import numpy
import pymanopt
from sklearn.datasets import load_wine
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale

from pymanopt_rankadapt import BoundedRankPSD, RankAdaptive

wines, kinds = load_wine(return_X_y=True)
wines = scale(wines)
known, labels = wines[::2], kinds[::2]
a, b, c = numpy.random.default_rng(0).integers(len(known), size=(3, 10_000))
is_triplet = (labels[a] == labels[b]) & (labels[a] != labels[c])
near, far = (known[a[is_triplet]] - known[other[is_triplet]] for other in (b, c))
manifold = BoundedRankPSD(13, 13)


@pymanopt.function.autograd(manifold)
def cost(y):
    margins = np.sum((far @ y) ** 2 - (near @ y) ** 2, axis=1)
    return np.mean(np.logaddexp(0, 1 - margins)) + 0.05 * np.sum(y**2)


result = RankAdaptive(convex=True, verbosity=0).run(pymanopt.Problem(manifold, cost))
mapped = wines @ result.point
learned, plain = (
    KNeighborsClassifier(1).fit(x[::2], labels).score(x[1::2], kinds[1::2])
    for x in (mapped, wines)
)
print(f"Rank {result.rank}: nearest neighbours {learned:.3f}, Euclidean {plain:.3f}")
assert result.certificate.global_minimum and learned >= plain

plt.scatter(*mapped[1::2, :2].T, c=kinds[1::2])
plt.title("Wines that were held out, by cultivar, under the learned distance")
plt.show()
