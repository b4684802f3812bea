"""The verifier: the only source of ``converged``, ``global_minimum`` and infeasibility.

It sees a problem and a point, and nothing of the search that led there.
``docs/verdict.md`` states its conditions. ``verify.py`` evaluates the point as a
``Candidate``, ``measurements.py`` takes the scales and the rounding errors there,
``local.py`` applies the tests in order, and ``certificate.py`` bounds the distance from
the global minimum of a convex cost.
"""

from .records import Certificate, Verification
from .verdict import Criteria, Finding, Hints, Verdict
from .verify import judge, unmeasured, verify

__all__ = [
    "Certificate",
    "Criteria",
    "Finding",
    "Hints",
    "Verdict",
    "Verification",
    "judge",
    "unmeasured",
    "verify",
]
