"""Keeps the module paths of earlier releases working, for pickles and for programs.

No other file knows those paths.
"""

from __future__ import annotations

import abc
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from . import fitting, optimizers, strategies  # noqa: F401  (the parents of old modules)
from ._checks import Array
from .engine import moves, records
from .engine.run import Run
from .strategies.interface import RunView, state_of
from .verification import Certificate


class _Strategy(strategies.Strategy):
    """The base of a strategy that overrides ``_moves``, as in release 0.1.0."""

    @abc.abstractmethod
    def _moves(self, run: Run) -> moves.Moves[records.Status]: ...

    def moves(self, run: RunView) -> moves.Moves[records.Status]:
        return self._moves(state_of(run))


def _solve(
    until: Callable[[Any], bool],
    max_steps: int | None = None,
    damping: float = 0.0,
    sheds: bool = False,
) -> moves.Solve:
    return moves.Solve(until, max_steps, damping, sheds)


class Fences(NamedTuple):
    """How an imputer stored by release 0.2.0 tells typos in new rows."""

    middles: Array
    widths: Array
    is_pooled: bool

    def outliers(self, rows: Array, cols: Array, values: Array) -> Array:
        """Mark cells two widths beyond their column's range, in an ordinary row."""
        beyond = np.abs(values - self.middles[cols]) / self.widths[cols] - 0.5
        is_gross, is_unusual = beyond > 2.0, beyond > 0.25
        for index in (rows, cols) if self.is_pooled else (rows,):
            is_gross &= np.bincount(index, is_unusual)[index] == 1
        return is_gross


def _named(*members: Any) -> dict[str, Any]:
    return {member.__name__: member for member in members}


# Parents come before their children.
_MOVED: dict[str, dict[str, Any]] = {
    "engine.records": _named(Certificate),
    "fitting.outliers": _named(Fences),
    "problem": {},
    "problem.objective": _named(Certificate),
    "objective.interface": _named(Certificate),
    "optimizers.result": _named(
        records.Event, records.Record, records.State, records.Status
    ),
    "optimizers.moves": {"Jump": moves.Jump, "Solve": _solve, "Strategy": _Strategy},
    "optimizers.steps": {"normal_step": Run.raised},
    "optimizers.strategies": {},
    "optimizers.strategies.auto": _named(strategies.Auto),
    "optimizers.strategies.gao_absil": _named(strategies.GaoAbsil),
    "optimizers.strategies.zhou": _named(strategies.Zhou),
}


def install() -> None:
    """Make each moved name importable from where it was."""
    for path, members in _MOVED.items():
        name = f"{__package__}.{path}"
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update(members)
        parent, _, child = name.rpartition(".")
        setattr(sys.modules[parent], child, module)
