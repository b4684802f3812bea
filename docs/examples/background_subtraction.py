r"""
Background subtraction
======================

Separate a video into a background and what moves across it. With a column for each
frame, the background has low rank even when the lighting changes. A robust loss lets
the moving pixels go unfitted, and a nuclear norm finds the rank:

.. math:: \min_X \; \sum_{ij} \sqrt{\delta^2 + (X_{ij} - A_{ij})^2} + \lambda \| X \|_*

The video is generated, so that the true background is known: a bright square crosses
scikit-image's photograph ``camera`` (by Lav Varshney), under two lights that flicker.
The baseline is each pixel's median.
"""

import autograd.numpy as np
import matplotlib.pyplot as plt
import pymanopt
import skimage.data

from pymanopt_rankadapt import BoundedRank, RankAdaptive

scene = skimage.data.camera().reshape(32, 16, 32, 16).mean(axis=(1, 3)) / 255
times, from_left = np.arange(28)[:, None, None], np.linspace(1, 0, 32)
light = from_left * np.sin(times) + (1 - from_left) * np.cos(times / 3)
background = scene * (0.7 + 0.3 * light)
video = background.copy()
for time, frame in enumerate(video):
    frame[20:25, time : time + 5] = 1
frames = video.reshape(28, -1).T
manifold = BoundedRank(*frames.shape, 10)


@pymanopt.function.autograd(manifold)
def cost(u, s, vt):
    return np.sum(np.sqrt(0.01**2 + ((u * s) @ vt - frames) ** 2)) + 20 * np.sum(s)


result = RankAdaptive(verbosity=0).run(pymanopt.Problem(manifold, cost))
u, s, vt = result.point
found = ((u * s) @ vt).T.reshape(video.shape)
ours, median = (
    np.abs(x - background).mean() for x in (found, np.median(video, axis=0))
)
print(f"Rank {result.rank}: mean error {ours:.4f}, of the median {median:.4f}")
assert result.converged and ours < median / 10

_, axes = plt.subplots(1, 3, figsize=(7, 2.8), layout="constrained")
parts = {"A frame": video, "Background": found, "The rest": np.abs(video - found)}
for ax, (title, part) in zip(axes, parts.items()):
    ax.imshow(part[14], cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plt.show()
