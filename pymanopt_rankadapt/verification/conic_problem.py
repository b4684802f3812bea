"""The hook by which a convex program with known constraints is verified."""

from __future__ import annotations

import abc
from typing import Any

import numpy as np
from pymanopt import Problem

from .verdict import Criteria, Hints, Verdict


class ConicProblem(Problem, abc.ABC):
    """A linear cost under linear constraints, whose data give its dual problem."""

    @abc.abstractmethod
    def _judge(
        self, point: Any, criteria: Criteria, hints: Hints, rng: np.random.Generator
    ) -> Verdict:
        """Apply the verifier's tests. Like them, this uses nothing of the search."""
