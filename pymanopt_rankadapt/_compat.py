"""Keeps the module paths of earlier releases working, for pickles and for programs.

No other file knows those paths.
"""

from __future__ import annotations

import abc
import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from . import strategies
from ._checks import Array
from .applications import tables  # noqa: F401  (the parents of old modules)
from .solver import moves, rank_changes, status
from .solver.run import Run
from .strategies.strategy import RunView, state_of

normal_step = rank_changes.increased


class Strategy(strategies.Strategy):
    """The base of a strategy that overrides ``_moves``, as in release 0.1.0."""

    @abc.abstractmethod
    def _moves(self, run: Run) -> moves.Moves[status.Status]: ...

    def moves(self, run: RunView) -> moves.Moves[status.Status]:
        return self._moves(state_of(run))


def Solve(
    until: Callable[[Any], bool],
    max_steps: int | None = None,
    damping: float = 0.0,
    sheds: bool = False,
) -> moves.Solve:
    """Make the move by the keywords of release 0.1.0."""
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


_TABLES = "applications.tables"
_STATUS = "Event Record State Status"

# Each row: a module of an earlier release, the module of today, and the names in it.
_MOVED = (
    ("engine.records", "solver.status", _STATUS),
    ("engine.records", "verification.records", "Certificate"),
    ("fitting.codes", f"{_TABLES}.codes", "Codes"),
    ("fitting.columns", f"{_TABLES}.columns", "Columns"),
    ("fitting.folding", f"{_TABLES}.folding", "Folding LossFolding"),
    ("fitting.gaussian", f"{_TABLES}.gaussian", "Gaussian"),
    ("fitting.labels", f"{_TABLES}.labels", "PolarsLabels"),
    ("fitting.linked", f"{_TABLES}.linked", "Linked"),
    ("fitting.model", f"{_TABLES}.completion_model", "CompletionModel Doubt PathStep"),
    ("fitting.outcome", f"{_TABLES}.outcome", "Factors Spread"),
    ("fitting.outliers", "_compat", "Fences"),
    ("fitting.screening", f"{_TABLES}.screening", "Screen"),
    ("objective.interface", "verification.records", "Certificate"),
    ("observations.losses", "applications.completion.losses", "Huber Logistic Poisson"),
    ("optimizers.moves", "solver.moves", "Jump"),
    ("optimizers.moves", "_compat", "Solve Strategy"),
    ("optimizers.result", "solver.status", _STATUS),
    ("optimizers.steps", "_compat", "normal_step"),
    ("optimizers.strategies.auto", "strategies", "Auto"),
    ("optimizers.strategies.gao_absil", "strategies", "GaoAbsil"),
    ("optimizers.strategies.zhou", "strategies", "Zhou"),
    ("problem.objective", "verification.records", "Certificate"),
    ("robust.pca", "applications.robust_pca", "RobustPCAResult"),
    ("verification.result", "verification.records", "Certificate Verification"),
)


def install() -> None:
    """Make each name of the table importable from where it was."""
    for old_path, new_path, names in _MOVED:
        old_module = _module_at(f"{__package__}.{old_path}")
        new_module = importlib.import_module(f".{new_path}", __package__)
        for name in names.split():
            setattr(old_module, name, getattr(new_module, name))


def _module_at(path: str) -> ModuleType:
    """Return an imported module, or else make an empty one, and its parents."""
    if path not in sys.modules:
        parent, _, child = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        setattr(_module_at(parent), child, sys.modules[path])
    return sys.modules[path]
