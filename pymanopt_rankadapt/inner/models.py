"""What the second-order solver asks of a quadratic model of the cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

from ..objective.interface import Evaluation, Penalty


class Step(NamedTuple):
    """A step of a model."""

    gain: float
    """The fall of the cost that the model predicts."""
    length: float
    """Its Frobenius norm."""
    damping: float
    """The relative damping that would about halve it."""
    trial: Callable[[], Evaluation]
    """Evaluates the point to which it leads."""


class Model(Protocol):
    """A quadratic model at one point."""

    def step(self, damping: float, is_exact: bool) -> Step | None:
        """Minimize the model plus a relative damping. None if it is not convex.

        The Gauss–Newton model leaves out the curvature of the variety, and the exact
        one, Newton's, has it.
        """


class Modeller(Protocol):
    """Makes the models of one run."""

    needs_correction: bool
    """Whether a step can leave a curved valley that a second, short one regains."""

    def model(
        self, at: Evaluation, regularization: Penalty, is_near_last: bool = False
    ) -> Model:
        """The model at an iterate, of the cost plus ``regularization * sum(s)``."""
