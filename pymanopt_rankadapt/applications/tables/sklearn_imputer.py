"""A scikit-learn transformer that fills missing values from a low-rank model."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import scipy.sparse

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "LowRankImputer needs scikit-learn 1.6 or later: install the extra 'sklearn'."
    ) from error

from ... import _checks
from ..._checks import Array
from ..completion import losses
from ..completion.cells import whole
from ..completion.observations import Observations
from ..completion.readers import read
from .choices import Choices
from .doubts import warn_of_freedom, warn_of_outliers
from .folding import Folding, LossFolding
from .model_search import Found, fit_best
from .screening import Screen


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill missing cells from the model that ``complete`` would choose.

    Observed values are kept. ``fit`` learns how the columns vary together, and
    ``transform`` solves a small regression for each row, so new rows need no refit.

    Args:
        max_rank: The highest rank to try. By default 100.
        rank: Fix the rank.
        penalty: Fix the weight of a nuclear norm, in the units of the scaled columns.
        scale: Whether each column is in a unit of its own. None decides from the data.
        loss: As for ``complete``. With ``"logistic"`` and ``"poisson"`` the fills are
            probabilities and rates, and ``scale`` does not apply.
        random_state: The seed for the held-out cells.
        missing_values: The value that marks a missing cell. NaN, nulls and masked
            cells always do.
        add_indicator: Append a column of ones and zeros, saying which cells were
            missing, for each column that had any missing in ``fit``.
        keep_empty_features: Keep a column that had no value in ``fit``, and fill it
            with zero. False drops it.

    Attributes:
        rank_: The rank chosen.
        penalty_: The penalty chosen, as for ``CompletionModel``.
        validation_error_: The root-mean-square error to expect, in scaled units.

    Raises:
        ValueError: From ``fit`` and ``transform``, for text, dates or infinity.

    Example:
        >>> import numpy as np
        >>> table = np.outer(np.arange(1.0, 21.0), [1.0, 10.0, 200.0])
        >>> imputer = LowRankImputer().fit(table)
        >>> imputer.transform([[2.5, np.nan, 500.0]]).round(4).tolist()
        [[2.5, 25.0, 500.0]]
    """

    # What an imputer stored by an earlier release lacks.
    missing_values: Any = np.nan
    add_indicator, keep_empty_features = False, True
    loss, _is_signed = "squared", False
    _screen: tuple[Screen | None, Any] = None, None
    # Only such an imputer has this.
    _fences: Any = None
    _groups: Array | None = None

    def __init__(
        self,
        *,
        max_rank: int | None = None,
        rank: int | None = None,
        penalty: float | None = None,
        scale: bool | None = True,
        loss: str = "squared",
        random_state: Any = 0,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        keep_empty_features: bool = True,
    ) -> None:
        self.max_rank = max_rank
        self.rank = rank
        self.penalty = penalty
        self.scale = scale
        self.loss = loss
        self.random_state = random_state
        self.missing_values = missing_values
        self.add_indicator = add_indicator
        self.keep_empty_features = keep_empty_features

    def fit(self, X: Any, y: Any = None) -> LowRankImputer:
        """Learn the model from a table with missing cells. ``y`` is ignored."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        loss = losses.named(self.loss)
        choices = Choices(
            self.max_rank,
            self.rank,
            self.penalty,
            self.scale if loss is None or loss.is_plain else False,
            seed,
            reports_scaled=True,
            loss=loss,
        )
        X = self._validated(X, reset=True)
        if np.isnan(X).all():
            raise ValueError("X holds no observations. Give at least one value.")
        self._indicated = np.flatnonzero(np.isnan(X).any(axis=0))
        data = read(X, X.shape)
        data = loss.checked(data) if loss else data
        self._is_signed = self.loss == "logistic" and bool((X == -1).any())
        found = fit_best(data, choices)
        names = getattr(self, "feature_names_in_", None)
        warn_of_outliers(found, None if names is None else (range(len(X)), names))
        warn_of_freedom(found)
        outcome, self._columns = found.outcome, found.observed[1]
        self.rank_, self.penalty_ = outcome.factors.rank, outcome.penalty
        self.validation_error_ = outcome.validation_error
        self._centres, self._units, _ = found.columns
        self._folding = _folding(found)
        self._bounds = (-np.inf, np.inf) if found.bounds is None else found.bounds
        self._fences, self._screen = None, (found.screen, found.screened)
        self._groups = found.groups[1] if found.groups else None
        return self

    def transform(self, X: Any) -> Array:
        """Return a copy of the table with its missing cells filled."""
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        is_missing = np.isnan(X)
        rows = np.flatnonzero(is_missing.any(axis=1))
        fitted = np.zeros((len(rows), X.shape[1]))
        table = self._screened(X[rows])[:, self._columns]
        if (loss := losses.named(self.loss)) and not is_missing.all():
            loss.checked(read(X, X.shape))
        if self._is_signed:  # the fills are then means on the scale of the other cells
            fitted[:, self._columns] = 2 * self._expected(np.maximum(table, 0)) - 1
        else:
            fitted[:, self._columns] = self._expected(table)
        X[rows] = np.where(is_missing[rows], fitted, X[rows])
        if not self.keep_empty_features:
            X = X[:, self._columns]
        if self.add_indicator:
            X = np.hstack([X, is_missing[:, self._indicated].astype(X.dtype)])
        return X

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that ``transform`` returns."""
        names = super().get_feature_names_out(input_features)
        kept = list(names if self.keep_empty_features else names[self._columns])
        if self.add_indicator:
            kept += [f"missingindicator_{name}" for name in names[self._indicated]]
        return np.asarray(kept, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _screened(self, table: Array) -> Array:
        """The rows, with NaN in place of codes and typos."""
        screen, known = self._screen
        if screen is None:
            return table
        cells = Observations.of_table(table[:, known].astype(float))
        rows, cols = cells.rows, np.flatnonzero(known)[cells.cols]

        def predict(is_out: Array) -> Array:
            rest = table.astype(float)
            rest[rows[is_out], cols[is_out]] = np.nan
            rest[:, self._columns] = self._expected(rest[:, self._columns])
            return np.nan_to_num(screen.deviations(cells.with_values(rest[rows, cols])))

        if screen.pilot or screen.suspects(cells).any():
            is_out = screen.outliers(cells, predict)
            table[rows[is_out], cols[is_out]] = np.nan
        return table

    def _expected(self, table: Array) -> Array:
        if self._fences is not None:
            rows, cols = np.nonzero(~np.isnan(table))
            is_wrong = self._fences.outliers(rows, cols, table[rows, cols])
            table[rows[is_wrong], cols[is_wrong]] = np.nan
        known = (table - self._centres) / self._units
        if self._groups is None:
            fitted = self._folding.rows(known)
        else:  # the cells of one group say nothing of another's
            fitted = np.empty(known.shape)
            for group in np.unique(self._groups):
                own = self._groups == group
                fitted[:, own] = self._folding.rows(np.where(own, known, np.nan))[
                    :, own
                ]
        return np.clip(fitted * self._units + self._centres, *self._bounds)

    def _validated(self, X: Any, reset: bool) -> Array:
        """A copy of the table that may be written to, with NaN for missing cells."""
        marker, named = self.missing_values, X
        if scipy.sparse.issparse(X):
            raise TypeError(
                "X is sparse, which the imputer does not support. If the cells that "
                "are not stored are the missing ones, use complete(X)."
            )
        if _checks.library(X) in ("pandas", "polars") and hasattr(X, "columns"):
            kinds = {str(kind).lower() for kind in X.dtypes}
            X = _checks.real_array("X", X)
            X = X.astype(np.float32) if kinds == {"float32"} else X
        elif _has_nulls(X) or (isinstance(X, np.ndarray) and X.dtype.kind in "mM"):
            X = _checks.real_array("X", X)
        X = check_array(
            X,
            dtype=[np.float64, np.float32],
            ensure_all_finite=False,
            estimator=self,
            input_name="X",
        ).copy()
        validate_data(self, named, reset=reset, skip_check_array=True)
        if isinstance(marker, numbers.Real):
            X[X.dtype.type(marker) == X] = np.nan
        elif marker is not None and _checks.library(marker) != "pandas":
            raise ValueError(
                f"missing_values must be a number, None or pandas.NA, got {marker!r}."
            )
        if np.isinf(X).any():
            i, j = np.argwhere(np.isinf(X))[0].tolist()
            j = getattr(self, "feature_names_in_", range(j + 1))[j]
            raise ValueError(
                f"X holds infinity at {i, j}. Mark a missing cell with NaN."
            )
        return X


def _folding(found: Found) -> Any:
    """What fills new rows, given the columns' part of a fit."""
    outcome, fallback = found.outcome, found.fallback
    if outcome.gaussian:
        return outcome.gaussian
    if outcome.loss:
        return LossFolding(outcome.factors, outcome.loss)
    data = whole(found.columns.standardized(found.raw))
    if outcome.method != "exact":
        return Folding(outcome.factors, data, outcome.validation_error)
    is_free = outcome.is_free(*np.indices(data.shape).reshape(2, -1)).reshape(
        data.shape
    )
    is_typical = np.logical_not(is_free.sum(axis=1))
    if fallback and fallback.gaussian and is_typical.mean() < 0.5:
        return fallback.gaussian
    return Folding(outcome.factors, data, 0.0, is_typical | ~is_typical.any())


def _has_nulls(table: Any) -> bool:
    """Whether a table marks missing cells in a way that scikit-learn would lose."""
    if isinstance(table, list | tuple):
        return any(map(np.ma.isMA, table))
    if isinstance(table, np.ndarray) and table.dtype == object:
        return any(_checks.library(cell) == "pandas" for cell in table.flat)
    return bool(np.ma.isMA(table))
