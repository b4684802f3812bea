"""The sets of matrices of bounded rank, as Pymanopt manifolds.

``bounded_rank.py`` defines the variety of m×n matrices: its points, tangent cone,
metric and retraction. ``semidefinite.py`` does so for the matrices X = Y Yᴴ. The other
files implement those two.
"""

from .bounded_rank import BoundedRank, BoundedRankSphere, RankBounded
from .semidefinite import BoundedRankPSD

__all__ = ["BoundedRank", "BoundedRankPSD", "BoundedRankSphere", "RankBounded"]
