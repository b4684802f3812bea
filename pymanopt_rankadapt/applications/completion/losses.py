"""Losses ℓ(x, a) between a fitted entry x and an observed value a.

``terms`` is written once for two kinds of numbers: NumPy's arrays, and the vectors of
the compiled kernels. ``ops`` holds the few functions that both have.
"""

from __future__ import annotations

import abc
import itertools
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from scipy.special import expit, logit, xlogy

from ..._checks import Array
from .cells import Cells
from .observations import Observations

C = TypeVar("C", bound=Cells)

# A rate beyond the exponential of this overflows in any sum.
_LARGEST_LOG = 700.0
# A held-out error counts in full up to this many of Huber's thresholds.
_GROSS = 3.0


class Loss(abc.ABC):
    """A convex loss, with its two derivatives in x."""

    name: str
    domain = "any number"
    is_plain = False
    """Whether x is itself the mean, in the units of the data."""

    @abc.abstractmethod
    def terms(self, x: Any, a: Any, ops: Any = np) -> tuple[Any, Any]:
        """The value and the slope."""

    @abc.abstractmethod
    def curvature(self, x: Array, a: Array) -> Array:
        """The second derivative."""

    @abc.abstractmethod
    def conjugate(self, slope: Array, a: Array) -> Array:
        """The most that ``slope * x`` exceeds the loss by."""

    def stiffness(self, x: Array, a: Array) -> Array:
        """A positive curvature, to precondition and to reweight by."""
        return self.curvature(x, a)

    def mean(self, x: Array) -> Array:
        """The value to expect where the fit is x."""
        return x

    def link(self, mean: Any) -> Any:
        """The inverse of ``mean``."""
        return mean

    def levelled(self, values: Array) -> Array:
        """The values, on a scale on which they are nearer to normal."""
        return values

    def deviance(self, x: Array, a: Array) -> Array:
        """Twice the loss above its least value, as a squared error is."""
        return 2 * np.maximum(self.terms(x, a)[0] + self.conjugate(0 * a, a), 0)

    def takes(self, values: Array) -> Array:
        """Mark the values that are in the domain."""
        return np.isfinite(values)

    def checked(self, data: C, labels: Any = None) -> C:
        """The data as this loss reads them, or an error that names a cell."""

        def faults(block: Observations) -> list[tuple[int, int, float]]:
            if np.iscomplexobj(block.values):
                raise ValueError(
                    f'data is complex, which loss="{self.name}" cannot take.'
                )
            first = np.flatnonzero(~self.takes(block.values))[:1]
            return [
                (int(block.rows[i]), int(block.cols[i]), block.values[i]) for i in first
            ]

        for *cell, value in itertools.chain(*data.gathered(faults)):
            row, col = (side[i] for side, i in zip(labels, cell)) if labels else cell
            raise ValueError(
                f"data holds {value:g} at ({row}, {col}), but "
                f'loss="{self.name}" takes {self.domain}. Recode it, or mark it as '
                "missing."
            )
        return data


@dataclass(frozen=True)
class Huber(Loss):
    """Half the square of x − a up to a threshold, and a constant slope beyond."""

    threshold: float = 1.0
    name, is_plain = "huber", True

    def terms(self, x: Any, a: Any, ops: Any = np) -> tuple[Any, Any]:
        residual = x - a
        slope = ops.minimum(ops.maximum(residual, -self.threshold), self.threshold)
        return slope * (residual - slope * 0.5), slope

    def curvature(self, x: Array, a: Array) -> Array:
        return 1.0 * (np.abs(x - a) <= self.threshold)

    def stiffness(self, x: Array, a: Array) -> Array:
        return self.threshold / np.maximum(np.abs(x - a), self.threshold)

    def conjugate(self, slope: Array, a: Array) -> Array:
        return slope * (a + slope / 2)

    def deviance(self, x: Array, a: Array) -> Array:
        """Logarithmic far out, or errors that no fit predicts would drown the rest."""
        sizes, most = np.abs(x - a), _GROSS * self.threshold
        sizes = np.minimum(sizes, most * (1 + np.log(np.maximum(sizes / most, 1))))
        return 2 * self.terms(sizes, 0.0)[0]


@dataclass(frozen=True)
class Logistic(Loss):
    """log(1 + eˣ) − a x, where x is the log-odds of a one."""

    name, domain = "logistic", "0 and 1, shares between them, or else only −1 and 1"

    def terms(self, x: Any, a: Any, ops: Any = np) -> tuple[Any, Any]:
        positive = ops.maximum(x, 0.0)
        odds = ops.exp(ops.maximum(x - positive * 2.0, -_LARGEST_LOG))
        chance = ops.where(x > 0.0, 1.0, odds) / (odds + 1.0)
        return positive - a * x + ops.log1p(odds), chance - a

    def curvature(self, x: Array, a: Array) -> Array:
        return expit(x) * expit(-x)

    def conjugate(self, slope: Array, a: Array) -> Array:
        chance = np.clip(a + slope, 0, 1)
        return xlogy(chance, chance) + xlogy(1 - chance, 1 - chance)

    def mean(self, x: Array) -> Array:
        return expit(x)

    def link(self, mean: Any) -> Any:
        return logit(mean)

    def takes(self, values: Array) -> Array:
        return (values >= 0) & (values <= 1)

    def checked(self, data: C, labels: Any = None) -> C:
        if all(data.gathered(lambda x: np.isin(x.values, (-1, 1)).all())):
            return cast(
                C, data.derived(lambda x: x.with_values(np.maximum(x.values, 0)))
            )
        return super().checked(data, labels)


@dataclass(frozen=True)
class Poisson(Loss):
    """eˣ − a x, where x is the logarithm of a rate."""

    name, domain = "poisson", "counts, which are not negative"

    def terms(self, x: Any, a: Any, ops: Any = np) -> tuple[Any, Any]:
        rate = ops.exp(ops.minimum(ops.maximum(x, -_LARGEST_LOG), _LARGEST_LOG))
        return rate - a * x, rate - a

    def curvature(self, x: Array, a: Array) -> Array:
        return self.mean(x)

    def conjugate(self, slope: Array, a: Array) -> Array:
        rate = np.maximum(a + slope, 0)
        return xlogy(rate, rate) - rate

    def mean(self, x: Array) -> Array:
        return np.exp(np.minimum(x, _LARGEST_LOG))

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def levelled(self, values: Array) -> Array:
        return np.log1p(values)

    def takes(self, values: Array) -> Array:
        return values >= 0


def named(name: Any) -> Loss | None:
    """The loss of this name. Least squares, which has paths of its own, is None."""
    losses = {
        "squared": None,
        "huber": Huber(),
        "logistic": Logistic(),
        "poisson": Poisson(),
    }
    if not (isinstance(name, str) and name in losses):
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, losses))}, got {name!r}."
        )
    return losses[name]
