"""What a strategy is, and what it sees of a run.

A strategy is a generator of moves: ``Solve`` descends at a fixed rank, and ``Jump``
goes to an iterate that has been evaluated. ``solver/loop.py`` carries them out.
"""

from __future__ import annotations

import abc
import math
from typing import ClassVar

from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer

from .. import _checks
from .._checks import Array
from ..manifolds import BoundedRank
from ..objective.iterate import Iterate
from ..solver import rank_changes
from ..solver.moves import Moves
from ..solver.run import Run
from ..solver.status import Status

# The relative residual of the normal part's singular triplets, which is enough to
# compare them and to step along them. Tuned.
_TRIPLET_TOLERANCE = 1e-3


class RunView:
    """A run, as a strategy sees it. The optimizer makes it, and keeps it current.

    An **iterate** has the attributes ``cost``, ``rank``, ``gradient_norm`` (at fixed
    rank) and ``singular_values``. Nothing here changes the current one: a strategy
    does that by yielding ``Solve`` or ``Jump``.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> class Peek(Strategy):
        ...     def moves(self, run):
        ...         print(run.current.rank, run.normal_slopes(2).round(6))
        ...         yield from ()
        >>> result = RankAdaptive(strategy=Peek(), verbosity=0).run(problem)
        0 [3. 2.]
    """

    def __init__(self, run: Run) -> None:
        self._run = run

    @property
    def current(self) -> Iterate:
        """The current iterate."""
        return self._run.current

    @property
    def iteration(self) -> int:
        """The number of the current iterate."""
        return self._run.monitor.iteration

    @property
    def max_rank(self) -> int:
        """The bound k on the rank."""
        return self._run.max_rank

    @property
    def threshold(self) -> float:
        """The stationarity that the run must reach, as an absolute value."""
        return self._run.threshold

    @property
    def stalled(self) -> bool:
        """Whether the last ``Solve`` ended because it found no further step."""
        return self._run.state.stalled

    def is_stationary(self) -> bool:
        """Whether stationarity, normal part included, is within the threshold."""
        return self._run.is_stationary()

    def normal_slopes(self, count: int) -> Array:
        """Return how steeply the best ``count`` new components each lower the cost.

        These are the top singular values of the normal part, less any penalty.
        """
        count = _checks.integer("count", count, 1)
        return self._run.spectrum(count, _TRIPLET_TOLERANCE).excess[:count]

    def increased(self, by: int = 1) -> Iterate | None:
        """Return the iterate after a line search along up to ``by`` new components.

        Return None at the bound k, or if no new component lowers the cost.
        """
        run = self._run
        count = min(_checks.integer("by", by, 1), run.spare)
        if not count:
            return None
        descent = run.spectrum(count, _TRIPLET_TOLERANCE).descent(count)
        return rank_changes.increased(run, run.current, descent)

    def truncated(self, rank: int) -> Iterate | None:
        """Return the iterate cut to this rank, or None if its cost is not finite."""
        run = self._run
        rank = _checks.integer("rank", rank, run.min_rank, run.current.rank)
        cut = rank_changes.truncated(run, rank)
        return cut if cut.cost < math.inf else None


def state_of(view: RunView) -> Run:
    """Return the run behind a view, for the strategies of this package."""
    return view._run


class Strategy(abc.ABC):
    """A method that decides when and how the rank changes. Override ``moves``.

    The optimizer does the rest: the inner solvers, the budgets, the history, and the
    checks behind ``converged``. One strategy may serve many runs, so keep a run's
    state in local variables.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> from pymanopt_rankadapt.strategies import Jump, Solve
        >>> class RankByRank(Strategy):
        ...     def moves(self, run):
        ...         while not run.is_stationary() and (raised := run.increased()):
        ...             yield Jump(raised)
        ...             yield Solve(lambda x: x.gradient_norm <= run.threshold / 10)
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> RankAdaptive(strategy=RankByRank(), verbosity=0).run(problem).rank
        2
    """

    _general_only: ClassVar[str | None] = None
    """The method's name, for error messages, if it is for general matrices alone."""

    @abc.abstractmethod
    def moves(self, run: RunView) -> Moves[Status | None]:
        """Yield moves until the iterate is stationary or nothing is left to try.

        It is called again if the optimizer's checks then find a lower point. It may
        return the status to report if the iterate proves not to be stationary, which
        by default is ``Status.STALLED``.
        """

    def _check_manifold(self, manifold: Manifold) -> None:
        """Raise ``ValueError`` if the method does not apply to this manifold."""
        if self._general_only and not isinstance(manifold, BoundedRank):
            raise ValueError(
                f"The method {self._general_only!r} is for general matrices, and "
                f"cannot apply to {type(manifold).__name__}. Use RankAdaptive with "
                "its default strategy."
            )

    def _opening(self, run: Run, has_start: bool) -> Moves[None]:
        """Yield the method's initialization, which comes once, before ``moves``.

        ``has_start`` says that the user or an outer loop has chosen the start.
        """
        yield from ()

    def _inner(self) -> Optimizer | None:
        """Return the method's own fixed-rank optimizer, or None for the default."""
        return None
