r"""
Multi-response regression
=========================

Predict the 300 pixels of the lower half of a face from the 325 of the upper half. With
only 90 faces, the coefficients B need both a ridge and a bound on their rank:

.. math:: \min_B \; \| Z B - Y \|^2 + \alpha \| B \|^2, \quad \mathrm{rank}(B) \le 8

This problem has a closed form, which checks the answer. The data are from Labeled Faces
in the Wild (G. B. Huang, M. Ramesh, T. Berg and E. Learned-Miller), as scikit-image
ships them.
"""

import autograd.numpy as np
import matplotlib.pyplot as plt
import pymanopt
import skimage.data

from pymanopt_rankadapt import BoundedRank, RankAdaptive

faces = skimage.data.lfw_subset()[:100].reshape(100, -1)
mean = faces[:90].mean(axis=0)
upper, lower = np.split(faces - mean, [325], axis=1)
z, y, ridge = upper[:90], lower[:90], 10.0
manifold = BoundedRank(325, 300, 8)


@pymanopt.function.autograd(manifold)
def cost(u, s, vt):
    return np.sum(((z @ u * s) @ vt - y) ** 2) + ridge * np.sum(s**2)


u, s, vt = RankAdaptive(verbosity=0).run(pymanopt.Problem(manifold, cost)).point
coefficients = (u * s) @ vt

full = np.linalg.solve(z.T @ z + ridge * np.eye(325), z.T @ y)
leading = np.linalg.eigh(y.T @ z @ full)[1][:, -8:]
difference = np.abs(coefficients - full @ leading @ leading.T).max()
print(f"Largest difference from the closed form: {difference:.0e}")
assert difference < 1e-7

guesses = np.hstack([upper[90:], upper[90:] @ coefficients]) + mean
_, axes = plt.subplots(2, figsize=(7, 3.2), layout="constrained")
for ax, rows, title in zip(
    axes, (faces[90:], guesses), ("New faces", "Lower halves predicted")
):
    ax.imshow(np.hstack(rows[:6].reshape(6, 25, 25)), cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plt.show()
