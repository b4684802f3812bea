"""A scikit-learn transformer that fills missing values from a low-rank model."""

from .applications.tables.sklearn_imputer import LowRankImputer

__all__ = ["LowRankImputer"]
