r"""
Multi-class classification
==========================

Fit a logistic classifier whose ten classes share a few features. The weights W have a
row for each pixel and a column for each class, and a nuclear norm makes their rank low:

.. math:: \min_{W, b} \; \frac{1}{N} \sum_i \ell(W^T x_i + b, y_i) + \lambda \| W \|_*

The problem is convex, so the result says whether it is the global minimum. The data are
the handwritten digits of E. Alpaydin and C. Kaynak, as scikit-learn ships them. The
baseline is scikit-learn's logistic regression, of full rank.
"""

import autograd.numpy as np
import matplotlib.pyplot as plt
import pymanopt
from autograd.scipy.special import logsumexp
from pymanopt.manifolds import Euclidean, Product
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

from pymanopt_rankadapt import BoundedRank, RankAdaptive

pixels, digits = load_digits(return_X_y=True)
x, x_test, y, y_test = train_test_split(pixels / 16, digits, random_state=0)
targets = np.eye(10)[y]
manifold = Product([BoundedRank(64, 10, 10), Euclidean(10)])


@pymanopt.function.autograd(manifold)
def cost(u, s, vt, bias):
    scores = (x @ u * s) @ vt + bias
    losses = logsumexp(scores, axis=1) - np.sum(targets * scores, axis=1)
    return np.mean(losses) + 0.04 * np.sum(s)


result = RankAdaptive(convex=True, verbosity=0).run(pymanopt.Problem(manifold, cost))
(u, s, vt), bias = result.point
accuracy = np.mean(np.argmax((x_test @ u * s) @ vt + bias, axis=1) == y_test)
baseline = LogisticRegression(max_iter=1000).fit(x, y).score(x_test, y_test)
print(f"Rank {result.rank}: accuracy {accuracy:.3f}, at full rank {baseline:.3f}")
assert result.certificate.global_minimum and accuracy > baseline - 0.05

figure, axes = plt.subplots(2, 4, figsize=(7, 4), layout="constrained")
figure.suptitle("The features that all classes share")
for ax, feature, size in zip(axes.flat, u.T, s):
    ax.imshow(feature.reshape(8, 8), cmap="RdBu", vmin=-0.4, vmax=0.4)
    ax.set_title(f"{size:.2f}")
for ax in axes.flat:
    ax.axis("off")
plt.show()
