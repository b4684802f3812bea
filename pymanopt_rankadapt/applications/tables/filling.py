"""Predictions, written into the gaps of the user's own container."""

from __future__ import annotations

import warnings
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from ... import _checks
from ..._checks import Array

# In a typical observed cell, the fitted table is 0.67 standard deviations off at most.
# Another one is off by more than the first number, in a sample of the second.
_FOREIGN, _WITNESSES = 1.5, 10_000


class _Model(Protocol):
    @property
    def _doubt(self) -> Any: ...
    @property
    def shape(self) -> tuple[int, int]: ...
    @property
    def labels(self) -> Any: ...
    @property
    def loss(self) -> str: ...
    def _predict(self, i: Array, j: Array) -> Array: ...
    def _deviations(self, i: Array, j: Array, means: Array) -> Array: ...
    def _positions(self, rows: Any, cols: Any) -> list[Array]: ...


def filled(model: _Model, data: Any, pivot: tuple[Any, ...] | None) -> Any:
    """``pivot`` names the columns of the long frame that was fitted, if one was."""
    library = _checks.library(data)
    if library == "dask" and pivot:
        return data.map_partitions(lambda x: filled(model, x, pivot), meta=data._meta)
    if library == "polars" and hasattr(data, "collect"):
        return filled(model, data.collect(), pivot).lazy()
    if scipy.sparse.issparse(data) or library == "dask":
        raise TypeError(
            f"A {type(data).__name__} has no room for its gaps. Use predict "
            "for the cells that you need."
        )
    if library not in ("pandas", "polars"):
        return _array(model, data)
    if not hasattr(data, "columns"):
        return _long(model, data, _levels(data))
    if library == "pandas" and data.shape[1] == 1 < data.index.nlevels and not pivot:
        column = data.iloc[:, 0]
        return _replaced(data, {0: _long(model, column, _levels(column))})
    if pivot and pivot[2] in (names := list(data.columns)):
        sides = [
            data[x] if x in names else data.index.get_level_values(x) for x in pivot[:2]
        ]
        return _replaced(
            data, {names.index(pivot[2]): _long(model, data[pivot[2]], sides)}
        )
    return _wide(model, data)


def _array(model: _Model, data: Any) -> Array:
    values = _checks.real_array("data", data)
    _require_shape(model, values.shape)
    is_gap = np.isnan(values)
    _warn_if_foreign(model, values, *map(np.arange, values.shape))
    fills = _signed(model, model._predict(*np.nonzero(is_gap)), values)
    result = data.copy() if isinstance(data, np.ndarray) else values.copy()
    result[is_gap] = _fitting(fills, result.dtype)
    return result


def _wide(model: _Model, frame: Any) -> Any:
    if model.labels is None:
        _require_shape(model, frame.shape)
        rows, cols = map(np.arange, frame.shape)
    else:
        rows, cols = (
            _places(x, own) for x, own in zip(_axes(frame, model), model.labels)
        )
    if (cols < 0).all() or (len(rows) and (rows < 0).all()):
        raise ValueError(
            f"data has none of the fitted {'columns' if (cols < 0).all() else 'rows'}. "
            "Give the table that was fitted. For new rows, use LowRankImputer."
        )
    columns, new = _checks.frame_columns(frame), {}
    known = {
        k: _checks.real_array("data", columns[k]) for k in np.flatnonzero(cols >= 0)
    }
    everything = np.column_stack(list(known.values()))
    _warn_if_foreign(model, everything, rows, cols[cols >= 0])
    for k, values in known.items():
        if len(gaps := np.flatnonzero(np.isnan(values))):
            fills = model._predict(rows[gaps], np.full(len(gaps), cols[k]))
            new[int(k)] = _written(columns[k], gaps, _signed(model, fills, everything))
    return _replaced(frame, new)


def _warn_if_foreign(model: _Model, table: Array, rows: Array, cols: Array) -> None:
    """Rows that go by number may have been sorted, or be those of another table."""
    places = np.flatnonzero(~np.isnan(table))
    i, j = np.divmod(places[:: len(places) // _WITNESSES + 1], table.shape[1])
    if not (model._doubt and len(i)):
        return
    values, means = table[i, j], model._predict(rows[i], cols[j])
    if model.loss == "logistic":
        values = np.maximum(values, 0)
    allowed = _FOREIGN * model._deviations(rows[i], cols[j], means)
    is_off = ~np.isclose(means, values) & (np.abs(means - values) > allowed)
    # A handful of cells can be off by chance.
    if is_off.mean() > 0.5 + len(i) ** -0.5:
        warnings.warn(
            "Most observed cells of data differ from those that were fitted, so its "
            "rows may be in another order, and the fills wrong. Give the table as it "
            "was fitted. For new rows, use LowRankImputer.",
            stacklevel=5,
        )


def _axes(frame: Any, model: _Model) -> tuple[Any, Any]:
    if _checks.library(frame) == "pandas":
        return frame.index, frame.columns
    if (name := model.labels[0].name) is not None and name in frame.columns:
        return frame[name].to_list(), frame.columns
    if len(frame) != model.shape[0]:  # its rows are known only by their places
        _require_shape(model, frame.shape)
    return model.labels[0], frame.columns


def _places(labels: Any, own: Any) -> Array:
    if labels is own or (hasattr(own, "equals") and own.equals(labels)):
        return np.arange(len(own))
    if not own.is_unique:
        raise ValueError("The fitted data repeat a label, so data must have the same.")
    return own.get_indexer(labels)


def _levels(series: Any) -> list[Any]:
    if _checks.library(series) != "pandas" or series.index.nlevels != 2:
        raise ValueError(
            "A Series as data needs an index of two levels: row and column."
        )
    return [series.index.get_level_values(level) for level in (0, 1)]


def _long(model: _Model, column: Any, sides: list[Any]) -> Any:
    values = _checks.real_array("data", column)
    gaps = np.flatnonzero(np.isnan(values))
    i, j = model._positions(*sides)
    return _written(
        column, gaps, _signed(model, model._predict(i[gaps], j[gaps]), values)
    )


def _require_shape(model: _Model, shape: tuple[int, ...]) -> None:
    if shape != model.shape:
        raise ValueError(
            f"data has shape {shape}, but the model has {model.shape}. Give the table "
            "that was fitted. For new rows, use LowRankImputer."
        )


def _signed(model: _Model, fills: Array, values: Array) -> Array:
    """Among −1 and 1, a probability becomes a mean."""
    return 2 * fills - 1 if model.loss == "logistic" and (values == -1).any() else fills


def _fitting(fills: Array, dtype: np.dtype[Any]) -> Array:
    """The nearest values of a type."""
    if dtype.kind in "iu":
        return np.clip(np.rint(fills), np.iinfo(dtype).min, np.iinfo(dtype).max).astype(
            dtype
        )
    return fills > 0.5 if dtype.kind == "b" else fills.astype(dtype)


def _written(column: Any, gaps: Array, fills: Array) -> Any:
    """A copy of a column, with these values at these places."""
    if _checks.library(column) == "polars":
        import polars

        if column.dtype == polars.Null:
            column = column.cast(float)
        fills = (
            _fitting(fills, column.head(0).to_numpy().dtype)
            if column.dtype.is_integer()
            else fills
        )
        new = polars.Series(fills > 0.5 if column.dtype == polars.Boolean else fills)
        return column.clone().scatter(gaps, new.cast(column.dtype))
    kind = column.dtype
    if hasattr(column, "sparse"):
        return _written(column.sparse.to_dense(), gaps, fills).astype(kind)
    column = column.copy()
    column.iloc[gaps] = _fitting(fills, getattr(kind, "numpy_dtype", kind))
    return column


def _replaced(frame: Any, columns: dict[int, Any]) -> Any:
    if _checks.library(frame) == "polars":
        return frame.with_columns(list(columns.values()))
    frame = frame.copy()
    for position, column in columns.items():
        frame.isetitem(position, column.array)
    return frame
