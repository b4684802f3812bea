r"""
Background subtraction
======================

Separate a video into a background and what moves across it. With a row for each frame,
the background has low rank even when the lighting changes, and what moves is a sparse
error. ``robust_pca`` finds the rank, the noise and the moving pixels.

The clip has 100 frames of 200×300 pixels. It is put together from scikit-image's
photographs, so that the true background is known: the face from ``chelsea`` (by Stefan
van der Walt) crosses ``coffee`` (by Rachel Michetti), under two lights that flicker.
The baseline is each pixel's median.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from skimage.color import rgb2gray

from pymanopt_rankadapt import robust_pca

scene = rgb2gray(skimage.data.coffee())[::2, ::2]
face = rgb2gray(skimage.data.chelsea())[30:280:5, 110:360:5]
times, from_left = np.arange(100)[:, None, None], np.linspace(1, 0, 300)
light = from_left * np.sin(times / 2) + (1 - from_left) * np.cos(times / 7)
background = scene * (0.7 + 0.3 * light)
video, is_moving = background.copy(), np.zeros(background.shape, dtype=bool)
for time in range(100):
    top, left = 75 + int(60 * np.sin(time / 9)), 5 * time // 2
    place = time, slice(top, top + 50), slice(left, left + 50)
    video[place], is_moving[place] = face, True
video += np.random.default_rng(0).normal(0, 0.005, video.shape)

result = robust_pca(video.reshape(100, -1).astype(np.float32))
found, marked = (x.reshape(video.shape) for x in (result.low_rank, result.outliers))
errors = [np.std(x - background) for x in (found, np.median(video, axis=0))]
print(result, f"has an error of {errors[0]:.4f}, and the median {errors[1]:.4f}")
assert errors[0] < errors[1] / 20 and np.mean(marked == is_moving) > 0.99

_, axes = plt.subplots(1, 3, figsize=(10, 2.6), layout="constrained")
for ax, title, clip in zip(
    axes, ("Frame", "Background", "Outliers"), (video, found, marked)
):
    ax.imshow(clip[30], cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
