"""The verifier: the only source of ``converged``, ``global_minimum`` and infeasibility.

It sees a problem and a point, and nothing of the search that led there.
``docs/verdict.md`` states its conditions. ``local.py`` applies them in order.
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
