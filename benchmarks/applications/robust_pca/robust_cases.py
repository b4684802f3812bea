"""Matrices of low rank with gross errors, of several kinds."""

import numpy as np

KINDS = "large", "one-signed", "clustered", "signal's size", "decaying"


def draw(rng, size, rank, share, kind="large", noise=0.0, gaps=0.0):
    """The data, the truth with entries of unit size, and a mask of the errors."""
    spectrum = np.geomspace(1, 1e-2 if kind == "decaying" else 1, rank)
    truth = (
        rng.standard_normal((size, rank)) * spectrum @ rng.standard_normal((rank, size))
    )
    truth /= truth.std()
    is_wrong = rng.random(truth.shape) < share
    if kind == "clustered":
        side = max(size // 40, 2)
        is_wrong = is_wrong.repeat(side, 0).repeat(side, 1)[:size, :size]
    errors = rng.uniform(0 if kind == "one-signed" else -10, 10, truth.shape)
    errors *= 3**0.5 / 10 if kind == "signal's size" else 1
    data = truth + is_wrong * errors + noise * rng.standard_normal(truth.shape)
    data[rng.random(truth.shape) < gaps] = np.nan
    return data, truth, is_wrong
