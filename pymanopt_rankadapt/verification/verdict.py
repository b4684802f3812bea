"""What the verifier is asked, and what it tells an optimizer."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..objective.whitened import Change
from .candidate import Candidate
from .records import Certificate, Verification

TOLERANCE = 1e-10
"""The default for relative stationarity. Double precision reaches it on a cost whose
condition number is up to about 1e5, with no appeal to rounding."""
LINEAR_TOLERANCE = 5e-6
"""The same for a linear cost under a bound on the trace, where it is the relative
duality gap. The solution is often not unique, and further digits come slowly."""
COARSEST = 1e-5
"""The most relative error that rounding can excuse. More may be a kink of the cost."""
STEP_TOLERANCES = 100
"""The longest relative Newton step, in tolerances: the condition number let pass."""


class Criteria(NamedTuple):
    """What a point must meet. None means that the user did not say."""

    tolerance: float | None = None
    min_gradient_norm: float | None = None
    is_convex: bool = False
    """The user's word, which is sampled before a certificate rests on it."""
    default: float = TOLERANCE
    cost_scale: float = math.inf
    """A bound on the scale, where the cost holds terms that are not the user's."""
    is_linear: bool = False
    """Whether the user's cost is then linear, so that only its value is asked."""
    measures_only: bool = False
    """Whether the run ended early. The point is then measured, and cannot pass."""

    @property
    def is_default(self) -> bool:
        return self.tolerance is None and self.min_gradient_norm is None


class Hints(NamedTuple):
    """What a search has learned. It makes a test sharper, and excuses none."""

    multipliers: Any = None
    changes: tuple[Change, ...] | None = None
    """A change of variable X = L Z Rᴴ in which the Hessian is well conditioned."""
    is_stiff: bool = False
    """Asks for the Newton step even where a proof could stand in for it."""
    is_unchecked: bool = False
    """Whether the cost has yet to be checked for being a function of X."""
    flatter_point: Callable[[], Any] | None = None
    """Finds a near minimum under a lower penalty, which gives a dual point."""


class Finding(enum.Enum):
    """The outcome of the tests. Each value is the reason that the user reads."""

    CONVERGED = "the point passed every test"
    NOT_STATIONARY = "the gradient is not small"
    SADDLE = "the gradient is small, but a point nearby is lower"
    LONG_STEP = "the gradient is small, but the Newton step is not"
    ROUNDING = "rounding errors keep the point from the tolerance"
    NO_MINIMUM = (
        "the cost levels off as the point goes to infinity, and has no minimum that way"
    )
    WRONG_GRADIENT = "differences of the cost contradict the gradient"
    DEGENERATE = (
        "the Lagrangian curves down, and the constraints are too degenerate to show "
        "whether they bar that way"
    )
    NOT_FINITE = "the cost or its gradient is not finite at the point, or next to it"
    VIOLATED = "the point breaks a constraint, or one that has a multiplier is slack"
    INFEASIBLE = "the point minimizes the violation of the constraints, and breaks them"
    UNTESTED = "the run ended early, and its point was only measured"


class Verdict(NamedTuple):
    """A ``Verification``, with what an optimizer needs to go on."""

    finding: Finding
    stationarity: float = math.inf
    least_curvature: float = math.nan
    violation: float = 0.0
    certificate: Certificate | None = None
    lower: Candidate | None = None
    """A point from which a search should go on."""
    is_cost_lower: bool = True
    """False if it only lowers the violation, or the cost by less than its rounding."""
    excess: float = 1.0
    """The factor by which the point missed the test that it failed."""
    remark: str = ""
    """A sentence that qualifies the finding."""
    rests_on_guess: bool = False
    """Whether the normal part was taken for the rounding of the data by its look."""
    warning: str = ""

    @property
    def converged(self) -> bool:
        return self.finding is Finding.CONVERGED

    def verification(self) -> Verification:
        reason = f"{self.finding.value[0].upper()}{self.finding.value[1:]}."
        return Verification(
            self.converged,
            f"{reason} {self.remark}".strip(),
            float(self.stationarity),
            float(self.least_curvature),
            float(self.violation),
            self.certificate,
            self.lower.public_point() if self.lower and self.is_cost_lower else None,
        )
