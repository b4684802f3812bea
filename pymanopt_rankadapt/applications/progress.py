"""Lines of progress on standard error, for a fit that proves long."""

from __future__ import annotations

import sys
import time

# The seconds after which a fit counts as long. Tuned.
_QUIET = 10.0


class ProgressLog:
    """Prints nothing at verbosity 0, late lines at 1, and all lines above that."""

    def __init__(self, name: str, verbosity: int) -> None:
        self._name = name
        self._verbosity = verbosity
        self._started = time.perf_counter()

    def report(self, text: str) -> None:
        """Print one line, after the name and the elapsed time, if it is due."""
        elapsed = time.perf_counter() - self._started
        if self._verbosity > 1 or (self._verbosity and elapsed > _QUIET):
            print(f"{self._name}: {elapsed:5.1f} s, {text}", file=sys.stderr)
