"""Labelled data, wide or long, from pandas or polars."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ... import _checks
from ..._checks import Array
from ...kernels.indices import refuse_repeats, sort_cells
from ..completion.cells import Cells
from ..completion.observations import Observations
from ..completion.readers import are_cells, read
from .labels import PolarsLabels

Labels = tuple[Any, Any]

# A frame with more columns than this, or an array with fewer rows, is not a long table.
_LONG_WIDTH, _LONG_LENGTH = 6, 20


class Pivot(NamedTuple):
    """The columns of a long frame, as ``DataFrame.pivot`` names them."""

    rows: Any
    columns: Any
    values: Any


def read_labelled(
    data: Any, shape: Any, weights: Any, pivot: Pivot
) -> tuple[Cells, Labels | None, tuple[Any, ...] | None]:
    """Read any data. Also return any labels, and the names in a long frame."""
    library = _checks.library(data)
    if library == "polars" and hasattr(data, "collect"):
        data = data.collect()
    is_frame = library in ("pandas", "polars") and hasattr(data, "columns")
    if any(name is not None for name in pivot):
        if library == "dask":
            return _read_on_cluster(data, shape, weights, pivot)
        if not is_frame:
            raise TypeError(
                "index, columns and values name the columns of a pandas or polars "
                f"DataFrame, but data is a {type(data).__name__}. Leave them out."
            )
        return _read_long(data, shape, weights, pivot)
    if library == "pandas" and is_frame and data.shape[1] == 1 < data.index.nlevels:
        data, is_frame = data.iloc[:, 0], False
    if is_frame:
        return *_read_wide(data, shape, weights), None
    if library == "pandas" and hasattr(data, "index"):
        return *_read_series(data, shape, weights), None
    if isinstance(data, np.ndarray | list | tuple) and shape is None:
        _refuse_long_array(data)
    return read(data, shape, weights), None, None


def _read_wide(frame: Any, shape: Any, weights: Any) -> tuple[Observations, Labels]:
    if shape is None:
        _refuse_long_frame(frame)
    if _checks.library(frame) == "polars":
        labels = PolarsLabels(list(range(len(frame)))), PolarsLabels(frame.columns)
    else:
        labels = frame.index, frame.columns
        if isinstance(weights, type(frame)):
            weights = _aligned(weights, frame)
    table = _checks.real_array("data", frame)
    for i, j in np.argwhere(np.isinf(table))[:1].tolist():
        raise ValueError(
            f"data is infinite in the column {labels[1][j]!r}, at row {labels[0][i]}. "
            "Mark a missing cell with NaN."
        )
    return read(table, shape, weights), labels


def _aligned(weights: Any, data: Any) -> Any:
    if all(a.equals(b) for a, b in zip(weights.axes, data.axes)):
        return weights
    if any(axis.has_duplicates for axis in weights.axes):
        raise ValueError(
            "weights repeats a label, and is not labelled like data. Give it in the "
            "order of data, with .to_numpy()."
        )
    return weights.reindex_like(data)


def _read_series(series: Any, shape: Any, weights: Any) -> tuple[Observations, Labels]:
    if series.index.nlevels != 2:
        raise ValueError(
            "A Series as data needs an index of two levels, such as "
            'df.set_index(["user", "item"])["rating"].'
        )
    index = series.index.remove_unused_levels()
    if isinstance(weights, type(series)) and weights.index.nlevels == 2:
        weights = _aligned(weights, series)
    labels = index.levels[0], index.levels[1]
    return _read_cells(series, list(index.codes), labels, shape, weights), labels


def _read_long(
    frame: Any, shape: Any, weights: Any, pivot: Pivot
) -> tuple[Observations, Labels, tuple[Any, ...]]:
    is_pandas = _checks.library(frame) == "pandas"
    if is_pandas and (levels := _only_in_index(frame, frame.index.names, pivot)):
        frame = frame.reset_index(levels)
    pivot = _named(frame, weights, pivot)
    if isinstance(weights, str):
        weights = frame[weights]
    elif is_pandas and _checks.library(weights) == "pandas" and weights.ndim == 1:
        weights = _aligned(weights, frame[pivot.values])
    codes, (rows, cols) = zip(*(_factorized(frame[name]) for name in pivot[:2]))
    labels = rows, cols
    cells = _read_cells(frame[pivot.values], list(codes), labels, shape, weights)
    return cells, labels, tuple(pivot)


def _read_on_cluster(
    frame: Any, shape: Any, weights: Any, pivot: Pivot
) -> tuple[Cells, Labels, tuple[Any, ...]]:
    from ..cluster.shuffle import require_frame, shuffled

    require_frame("data", frame)
    if shape is not None:
        raise ValueError("The labels of data set its shape. Leave shape out.")
    if not (weights is None or isinstance(weights, str)):
        raise TypeError(
            "For a Dask frame, weights must be the name of one of its columns, got "
            f"{type(weights).__name__}. Add them with data.assign(weight=...)."
        )
    if _only_in_index(frame, [frame.index.name], pivot):
        frame = frame.reset_index()
    pivot = _named(frame, weights, pivot)
    return *shuffled(frame, [*pivot, *filter(None, [weights])]), tuple(pivot)


def _only_in_index(frame: Any, levels: Any, pivot: Pivot) -> list[Any]:
    return [
        x for x in levels if x is not None and x in pivot and x not in frame.columns
    ]


def _named(frame: Any, weights: Any, pivot: Pivot) -> Pivot:
    """Check the names of a long frame's columns. One left over holds the values."""
    if pivot.columns is None and pivot.values is None:
        raise ValueError(
            "index is for long frames, and needs columns and values too. To label the "
            f"rows of a wide frame, pass data.set_index({pivot.rows!r})."
        )
    names = list(frame.columns)
    weight_name = weights if isinstance(weights, str) else None
    others = [name for name in names if name not in (*pivot, weight_name)]
    if pivot.values is None and len(others) == 1:
        pivot = pivot._replace(values=others[0])
    wanted = dict(zip(("index", "columns", "values"), pivot))
    for keyword, name in {
        **wanted,
        **({"weights": weights} if weight_name else {}),
    }.items():
        if names.count(name) != 1:
            raise ValueError(
                f"{keyword} must name one column of data, out of {names}, got {name!r}."
            )
    return pivot


def _factorized(column: Any) -> tuple[Array, Any]:
    """The position of each entry among the sorted labels, or -1, and those labels."""
    if _checks.library(column) == "pandas":
        codes, labels = column.factorize(sort=True)
        return codes, labels.rename(column.name)
    labels = PolarsLabels(column.drop_nulls().unique().sort().to_list(), column.name)
    return labels.get_indexer(column.to_list()), labels


def _read_cells(
    values: Any, codes: list[Array], labels: Labels, shape: Any, weights: Any
) -> Observations:
    if any((part < 0).any() for part in codes):
        position = int(np.argmin(np.minimum(*codes)))
        raise ValueError(
            f"data has a missing label at position {position}. Drop such entries."
        )
    extent = len(labels[0]), len(labels[1])
    if shape is not None and tuple(shape) != extent:
        raise ValueError("The labels of data set its shape. Leave shape out.")
    rows, cols = (part.astype(np.int32, copy=False) for part in codes)
    refuse_repeats(*sort_cells(rows, cols, extent), labels)
    return read((values, tuple(codes)), extent, weights)


def _refuse_long_frame(frame: Any) -> None:
    """Refuse two columns of ids beside values, unless gaps show a wide table."""
    if not 3 <= frame.shape[1] <= _LONG_WIDTH:
        return
    parts = _checks.frame_columns(frame)
    codes = {}
    for position, part in enumerate(parts):
        values = part.to_numpy()
        is_whole = values.dtype.kind != "f" or (values == np.floor(values)).all()
        if is_whole and values.dtype.kind in "iufOU" and not _has_gaps(part):
            codes[position] = np.unique(values.astype(str), return_inverse=True)[1]
    ids = list(codes)[:2]
    if len(ids) < 2 or not are_cells(codes[ids[0]], codes[ids[1]]):
        return
    rest = [part for position, part in enumerate(parts) if position not in ids]
    if len(rest) == 1 or not any(map(_has_gaps, rest)):
        raise ValueError(
            "data looks like a long table, with one cell in each row. If so, call "
            f"complete(data, index={parts[ids[0]].name!r}, "
            f"columns={parts[ids[1]].name!r}, values={rest[0].name!r}). If it is the "
            "matrix itself, give shape=data.shape."
        )


def _has_gaps(column: Any) -> bool:
    if _checks.library(column) == "pandas":
        return bool(column.isna().any())
    return bool(
        column.has_nulls() or (column.dtype.is_float() and column.is_nan().any())
    )


def _refuse_long_array(data: Any) -> None:
    """Refuse an array or a list that holds (row, col, value) in each of its rows."""
    if isinstance(data, np.ndarray):
        if data.shape[1:] != (3,) or len(data) < _LONG_LENGTH or np.ma.is_masked(data):
            return
        array = data
    elif len(data) > 3 and all(type(x) in (tuple, list) and len(x) == 3 for x in data):
        if any(isinstance(x, str) for x in data[0][:2]):
            raise ValueError(
                "data looks like a list of (row, col, value). If so, call complete("
                "pandas.DataFrame(data), index=0, columns=1, values=2)."
            )
        if len(data) < _LONG_LENGTH and not isinstance(data[0], tuple):
            return
        array = _checks.real_array("data", data)
    else:
        return
    if (
        array.dtype.kind in "iuf"
        and np.isfinite(array).all()
        and are_cells(*array.T[:2])
    ):
        raise ValueError(
            "data looks like rows of (row, col, value). If so, call rows, cols, values "
            "= numpy.transpose(data); complete((values, (rows, cols))). If it is the "
            f"matrix itself, give shape={array.shape}."
        )
