"""What the loop asks of a variety, beyond the state of the run."""

from __future__ import annotations

from typing import Any

from ..objective.interface import Evaluation
from . import convergence, curvature, start
from .run import Run
from .steps import measure_step


class Checks:
    """The start and the final checks on ``BoundedRank``. Other varieties override."""

    def __init__(self, run: Run) -> None:
        self.run = run

    def begin(self, initial_point: Any) -> None:
        """Set the run's current point and its scales."""
        start.begin(self.run, initial_point)

    def confirm(self) -> bool:
        """Whether a small gradient is small against the curvature too."""
        return curvature.confirm(self.run)

    def lower_point(self) -> Evaluation | None:
        """A clearly lower point, found where first derivatives cannot show one."""
        return convergence.lower_point(self.run)

    def down_negative_curvature(self) -> Evaluation | None:
        """A clearly lower point, along a direction in which the cost curves down."""
        return curvature.down_negative_curvature(self.run)

    def gradient_is_wrong(self) -> bool:
        """Whether differences of the cost contradict a hand-written gradient."""
        return convergence.gradient_is_wrong(self.run)

    def rescale(self) -> None:
        """Take the scales from the current point, after leaving a flat start."""
        start.rescale(self.run)
        measure_step(self.run)
