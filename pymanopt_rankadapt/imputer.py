"""A scikit-learn transformer that fills missing values from a low-rank model."""

from __future__ import annotations

from typing import Any

import numpy as np

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "LowRankImputer needs scikit-learn 1.6 or later: install the extra 'sklearn'."
    ) from error

from ._checks import Array
from .fitting.complete import (
    Choices,
    checked,
    fit_best,
    observed_bounds,
    without_empty,
)
from .fitting.folding import Folding
from .observations.readers import read

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill NaN cells from the model that ``complete`` would choose.

    Observed values are kept. ``fit`` learns the columns' factors, and ``transform``
    solves a small regression for each row, so new rows need no refit. A column with
    no value in ``fit`` is kept, and filled with zero.

    Args:
        max_rank: The highest rank to try. By default 100.
        rank: Fix the rank.
        penalty: Fix the penalty, in the units of the scaled columns.
        scale: Divide each column by its standard deviation. Turn it off where all
            are in the same units; rows then get offsets too.
        random_state: The seed for the held-out part.

    Attributes:
        rank_: The rank chosen.
        penalty_: The penalty chosen.
        validation_error_: The held-out root-mean-square error, in scaled units.

    Example:
        >>> import numpy as np
        >>> table = np.outer(np.arange(1.0, 21.0), [1.0, 10.0, 200.0])
        >>> imputer = LowRankImputer().fit(table)
        >>> imputer.transform([[2.5, np.nan, 500.0]]).round(4).tolist()
        [[2.5, 25.0, 500.0]]
    """

    def __init__(
        self,
        *,
        max_rank: int | None = None,
        rank: int | None = None,
        penalty: float | None = None,
        scale: bool = True,
        random_state: Any = 0,
    ) -> None:
        self.max_rank = max_rank
        self.rank = rank
        self.penalty = penalty
        self.scale = scale
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> LowRankImputer:
        """Learn the model from a table with NaN for missing cells. ``y`` is ignored."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        # An offset for a whole row means something only if the columns share a unit.
        sides = not self.scale, True
        choices = checked(
            Choices(self.max_rank, self.rank, self.penalty, sides, 0.1, seed, 0)
        )
        X = self._validated(X, reset=True).astype(float)
        self._columns = ~np.isnan(X).all(axis=0)
        if not self._columns.any():
            raise ValueError("X holds no observations. Give at least one value.")
        X = X[:, self._columns]
        self._centres, spreads = np.nanmean(X, axis=0), np.nanstd(X, axis=0)
        self._units = np.ones_like(spreads)
        if self.scale:
            self._units = np.where(spreads > 1e-14 * abs(self._centres), spreads, 1.0)
        data, _ = without_empty(read((X - self._centres) / self._units))
        outcome = fit_best(data, choices)
        self._folding = Folding(outcome, data)
        self.rank_, self.penalty_ = outcome.fit.rank, outcome.penalty
        self.validation_error_ = outcome.validation_error
        bounds = [observed_bounds(column[~np.isnan(column)], False) for column in X.T]
        self._bounds = np.transpose(bounds) if outcome.penalty else (-np.inf, np.inf)
        return self

    def transform(self, X: Any) -> Array:
        """Return a copy of the table with its NaN cells filled."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        rows = np.flatnonzero(np.isnan(X).any(axis=1))
        known = (X[np.ix_(rows, self._columns)] - self._centres) / self._units
        fitted = np.zeros((len(rows), X.shape[1]))
        values = self._folding.rows(known) * self._units + self._centres
        fitted[:, self._columns] = np.clip(values, *self._bounds)
        X[rows] = np.where(np.isnan(X[rows]), fitted, X[rows])
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validated(self, X: Any, reset: bool) -> Array:
        kinds = [np.float64, np.float32]
        return validate_data(
            self, X, reset=reset, dtype=kinds, ensure_all_finite="allow-nan", copy=True
        )
