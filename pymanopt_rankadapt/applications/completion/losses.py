"""Losses ℓ(x, a) between a fitted entry x and an observed value a.

The logistic and Poisson losses are the negative log-likelihoods of generalized linear
models with their canonical links, up to terms in a alone. Least squares has faster
paths of its own, and no class here. Pickles of imputers hold these classes.
"""

from __future__ import annotations

import abc
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from scipy.special import expit, logit, xlogy

from ..._checks import Array
from .cells import Cells
from .observations import Observations

C = TypeVar("C", bound=Cells)

# The bound on the argument of an exponential. Derived: a double overflows beyond about
# e⁷⁰⁹, so this leaves a little room for sums. The kernels' ``exp`` holds within it.
_LARGEST_LOG = 700.0
# A held-out error counts in full up to this many of Huber's thresholds. Tuned.
_GROSS_ERROR = 3.0


class Loss(abc.ABC):
    """A loss ℓ(x, a) that is convex in x. Its methods act entry by entry.

    A new loss must provide ``name``, ``terms``, ``curvature`` and ``conjugate``, and a
    line in ``named``. It must be a frozen dataclass: the kernels compile one pass for
    each loss and look it up by value, and a cluster receives it as a pickle.

    The rest has defaults. Override ``takes`` and ``domain`` if some values are not
    allowed, and ``stiffness`` if the curvature can be zero. If x is the expected value
    itself, set ``is_plain``. Otherwise override ``mean`` and ``link``.
    """

    name: str
    """What the user passes as ``loss``."""
    domain = "any number"
    """The values that the loss takes, in words, for an error message."""
    is_plain = False
    """Whether x is itself the mean, in the units of the data."""

    @abc.abstractmethod
    def terms(self, x: Any, a: Any, ops: Any = np) -> tuple[Any, Any]:
        """Return ℓ(x, a) and its derivative in x.

        This runs on NumPy's arrays, and is also compiled: then x and a are vectors of
        ``kernels/lanes.py``, and ``ops`` is that module. So it may use only

        - the operators ``+ - * / >``, with a vector and never a number on the left;
        - ``ops.where``, and ``ops.maximum`` and ``ops.minimum`` with a vector first;
        - ``ops.exp`` within ±700, and ``ops.log1p`` from 0 to 1.

        It may not branch on x or a. Both results must be finite at x = a = 0, with
        which the kernels pad their vectors.
        """

    @abc.abstractmethod
    def curvature(self, x: Array, a: Array) -> Array:
        """Return the second derivative of ℓ in x."""

    @abc.abstractmethod
    def conjugate(self, slope: Array, a: Array) -> Array:
        """Return the conjugate supₓ (slope · x − ℓ(x, a)), where that is finite."""

    def stiffness(self, x: Array, a: Array) -> Array:
        """Return a positive curvature, to precondition and to reweight by."""
        return self.curvature(x, a)

    def mean(self, x: Array) -> Array:
        """Return the value to expect where the fit is x: the inverse link function."""
        return x

    def link(self, mean: Array) -> Array:
        """Return the x at which this value is expected: the link function."""
        return mean

    def levelled(self, values: Array) -> Array:
        """Return the values on a scale on which they are nearer to normal."""
        return values

    def deviance(self, x: Array, a: Array) -> Array:
        """Return 2 (ℓ(x, a) − inf ℓ(·, a)), the analogue of a squared error."""
        value, _ = self.terms(x, a)
        # The conjugate at a slope of zero is −inf ℓ.
        return 2 * np.maximum(value + self.conjugate(0 * a, a), 0)

    def takes(self, values: Array) -> Array:
        """Return a mask of the values that are in the domain."""
        return np.isfinite(values)

    def checked(self, data: C, labels: Sequence[Any] | None = None) -> C:
        """Return the data as this loss reads them, or raise an error naming a cell.

        ``labels`` holds the labels of the rows and those of the columns, for the error.
        """

        def first_fault(block: Observations) -> list[tuple[int, int, float]]:
            """List the row, column and value of the first cell that is refused."""
            if np.iscomplexobj(block.values):
                raise ValueError(
                    f'data is complex, which loss="{self.name}" cannot take.'
                )
            first = np.flatnonzero(~self.takes(block.values))[:1]
            return [
                (int(block.rows[i]), int(block.cols[i]), block.values[i]) for i in first
            ]

        faults = list(itertools.chain(*data.gathered(first_fault)))
        if not faults:
            return data
        row, col, value = faults[0]
        if labels:
            row = labels[0][row]
            col = labels[1][col]
        raise ValueError(
            f"data holds {value:g} at ({row}, {col}), but "
            f'loss="{self.name}" takes {self.domain}. Recode it, or mark it as '
            "missing."
        )


@dataclass(frozen=True)
class Huber(Loss):
    """Huber's loss: ½ (x − a)² up to |x − a| = ``threshold``, and linear beyond."""

    threshold: float = 1.0
    name = "huber"
    is_plain = True

    def terms(self, x: Any, a: Any, ops: Any = np) -> tuple[Any, Any]:
        residual = x - a
        slope = ops.minimum(ops.maximum(residual, -self.threshold), self.threshold)
        return slope * (residual - slope * 0.5), slope

    def curvature(self, x: Array, a: Array) -> Array:
        is_quadratic = np.abs(x - a) <= self.threshold
        return is_quadratic.astype(float)

    def stiffness(self, x: Array, a: Array) -> Array:
        """Return ℓ′ / (x − a), the weight of iteratively reweighted least squares."""
        return self.threshold / np.maximum(np.abs(x - a), self.threshold)

    def conjugate(self, slope: Array, a: Array) -> Array:
        return slope * (a + slope / 2)

    def deviance(self, x: Array, a: Array) -> Array:
        """Return twice the loss, but growing only logarithmically for gross errors.

        Otherwise errors that no fit predicts would drown the rest.
        """
        errors = np.abs(x - a)
        cutoff = _GROSS_ERROR * self.threshold
        compressed = cutoff * (1 + np.log(np.maximum(errors / cutoff, 1)))
        value, _ = self.terms(np.minimum(errors, compressed), 0.0)
        return 2 * value


@dataclass(frozen=True)
class Logistic(Loss):
    """The loss log(1 + eˣ) − a x, where x is the log-odds of a one."""

    name = "logistic"
    domain = "0 and 1, shares between them, or else only −1 and 1"

    def terms(self, x: Any, a: Any, ops: Any = np) -> tuple[Any, Any]:
        # log(1 + eˣ) = max(x, 0) + log(1 + odds), and odds = exp(−|x|) cannot overflow.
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

    def link(self, mean: Array) -> Array:
        return logit(mean)

    def takes(self, values: Array) -> Array:
        return (values >= 0) & (values <= 1)

    def checked(self, data: C, labels: Sequence[Any] | None = None) -> C:
        """Check the data, or recode them as 0 and 1 if all are −1 and 1."""

        def holds_signs(block: Observations) -> bool:
            return bool(np.isin(block.values, (-1, 1)).all())

        def recode(block: Observations) -> Observations:
            return block.with_values(np.maximum(block.values, 0))

        if all(data.gathered(holds_signs)):
            return cast(C, data.derived(recode))
        return super().checked(data, labels)


@dataclass(frozen=True)
class Poisson(Loss):
    """The loss eˣ − a x, where x is the logarithm of a rate."""

    name = "poisson"
    domain = "counts, which are not negative"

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

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def levelled(self, values: Array) -> Array:
        return np.log1p(values)

    def takes(self, values: Array) -> Array:
        return values >= 0


def named(name: object) -> Loss | None:
    """Return the loss of this name, or None for least squares."""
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
