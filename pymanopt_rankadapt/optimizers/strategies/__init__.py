"""The methods that decide when and how ``RankAdaptive`` changes the rank."""

from .auto import Auto
from .gao_absil import GaoAbsil
from .zhou import Zhou

__all__ = ["Auto", "GaoAbsil", "Zhou"]
