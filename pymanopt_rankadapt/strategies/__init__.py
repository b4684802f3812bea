"""The methods that ``RankAdaptive`` can follow, and the parts to write another."""

from ..solver.moves import Jump, Solve
from .auto import Auto
from .gao_absil import GaoAbsil
from .strategy import RunView, Strategy
from .zhou import Zhou

__all__ = ["Auto", "GaoAbsil", "Jump", "RunView", "Solve", "Strategy", "Zhou"]
