"""The methods that ``RankAdaptive`` can follow, each holding its parameters."""

from .optimizers.strategies import Auto, GaoAbsil, Zhou

__all__ = ["Auto", "GaoAbsil", "Zhou"]
