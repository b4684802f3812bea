"""Whether a matrix holds more than chance would put there (Horn's parallel analysis).

Its singular values are held against those of the same entries with random signs.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..._checks import Array
from ...linalg.partial_svd import partial_svd
from ..completion.cells import Cells, lots
from ..completion.observations import Observations
from ..completion.samples import LocalSamples
from .outcome import Factors

# Over that of chance, a singular value is plainly noise below the first factor, and
# plainly more above the second. In between it is the longer search that decides.
_NOISE, _MORE = 1.02, 1.05
# In a small matrix, two draws of noise differ by so many of Tracy and Widom's units.
_DRAWS = 2.5
# With a greater share of the cells, the gaps are accidents more than choices.
_SPARSE = 0.5


def leaves_noise(fit: Factors, data: Cells) -> bool:
    """Whether a fit's residuals hold no further component."""
    m, n = data.shape
    wobble = _DRAWS * (m * n) ** (-1 / 6) * (m**0.5 + n**0.5) ** (-2 / 3)
    ratio = _over_chance(data, lambda x: x.masses**0.5 * fit.residuals(x), 1)
    return ratio < max(_NOISE, 1 + wobble)


def has_tastes(data: Cells) -> bool:
    """Whether rows differ in which cells they have, and not only in how many."""
    if (density := data.size / math.prod(data.shape)) > _SPARSE:
        return False
    spread = math.sqrt(1 - density)
    return _over_chance(data, lambda x: np.ones(x.size), 2) > _MORE * spread


def _over_chance(
    data: Cells, entries: Callable[[Observations], Array], place: int
) -> float:
    """The singular value in this place, with long rows and columns scaled down."""
    if min(data.shape) <= place:
        return 1.0
    # Without the mean, chance would be that of the shortest rows, and hide all else.
    a, b = ((count + count.mean()) ** -0.5 for count in data.counts())

    def value(is_flipped: bool, count: int) -> float:
        def make(block: Observations) -> LocalSamples:
            values = entries(block) * a[block.rows] * b[block.cols]
            if is_flipped:
                values *= np.sign(lots(block.rows, block.cols, -2) - 0.5)
            return LocalSamples(block.reweighted(values, values), 0.0)

        operator, rng = data.samples(make).weights(), np.random.default_rng(0)
        found = partial_svd(operator, count, rng, tolerance=0.03).values
        return float(found[count - 1 :].max(initial=0))

    return value(False, place) / (value(True, 1) or math.inf)
