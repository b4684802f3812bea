r"""
Rotations along a robot's path
==============================

A robot measures how it has turned between one pose and the next, and between poses
at which it comes back to a place. Adding up the turns drifts. The headings
:math:`R_i` that agree best with all measurements minimize

.. math:: \sum_{(i, j)} \| R_j - \tilde R_{ij} R_i \|^2 = \langle C, Y Y^T \rangle,

where Y stacks them. Relaxed to any rank this is a semidefinite program. If its solution
has rank two, the headings are proven to be the best. The path here is generated.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

from pymanopt_rankadapt import RankAdaptive, problems

rng, lap, count = np.random.default_rng(0), 300, 1500
phases = 2 * np.pi * np.arange(count) / lap
headings = phases + 0.9 * np.sin(4 * phases)
first = np.append(np.arange(count - 1), np.arange(0, count - lap, 5))
second = np.append(np.arange(1, count), np.arange(lap, count, 5))
turns = headings[second] - headings[first] + 0.03 * rng.standard_normal(len(first))

cos, sin = np.cos(turns), np.sin(turns)
rotations = np.stack([cos, -sin, sin, cos], axis=1).reshape(-1, 2, 2)
blocks = np.stack([-rotations, np.broadcast_to(np.eye(2), rotations.shape)], axis=1)
layout = np.column_stack([first, second]).ravel(), 2 * np.arange(len(first) + 1)
misfit = scipy.sparse.bsr_array((blocks.reshape(-1, 2, 2), *layout))

problem = problems.semidefinite(misfit.T @ misfit, block=2)
result = RankAdaptive(verbosity=0).run(problem)
print(f"Rank {result.rank}, within {result.certificate.duality_gap:.0e} of the minimum")
assert result.rank == 2 and result.certificate.global_minimum

# The headings are known only relative to one another, so take the first as given.
relative = result.point.reshape(count, 2, 2) @ result.point[:2].T
estimates = {
    "True": headings,
    "Turns added up": np.append(0, np.cumsum(turns[: count - 1])),
    "Certified": np.arctan2(relative[:, 1, 0], relative[:, 0, 0]),
}
errors = [np.angle(np.exp(1j * (x - headings))).std() for x in estimates.values()]
assert errors[2] < errors[1] / 2

_, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, (name, angles) in zip(axes, estimates.items()):
    path = np.cumsum(np.exp(1j * angles))
    ax.plot(path.real, path.imag, linewidth=1)
    ax.set(title=name, aspect="equal", xticks=[], yticks=[])
plt.show()
