"""Early checks of arguments. Each error names the argument and the remedy."""

from __future__ import annotations

import contextlib
import math
import numbers
import os
import sys
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A column of text is reported as numbers read wrongly if at most this many distinct
# strings in it, such as "NA", are not numbers. Tuned.
_MAX_NULL_MARKERS = 2


def integer(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return ``value`` as an int from ``low`` to ``high``."""
    span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
    message = f"{name} must be an integer {span}, got {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if not low <= int(value) <= high:
        raise ValueError(message)
    return int(value)


def number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    strict: bool = False,
) -> float:
    """Return ``value`` as a finite float in an interval, open if ``strict``."""
    left = "(" if strict or low == -math.inf else "["
    right = ")" if strict or high == math.inf else "]"
    message = f"{name} must be a number in {left}{low}, {high}{right}, got {value!r}."
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    value = float(value)
    inside = low < value < high if strict else low <= value <= high
    if not (inside and math.isfinite(value)):
        raise ValueError(message)
    return value


def fraction(name: str, value: Any) -> float:
    """Return ``value`` as a float strictly between 0 and 1."""
    return number(name, value, 0, 1, strict=True)


def matrix_shape(shape: Any) -> tuple[int, int]:
    """Return ``shape`` as a pair of positive ints."""
    if np.shape(shape) != (2,):
        raise ValueError(f"shape must be a pair (m, n), got {shape!r}.")
    return integer("shape[0]", shape[0], 1), integer("shape[1]", shape[1], 1)


def library(value: Any) -> str:
    """Return the name of the package that an object's class comes from.

    A subclass of a class of dask, pandas or polars counts as theirs.
    """
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    for package in ("dask", "pandas", "polars"):
        if package in packages:
            return package
    return packages[0]


def frame_columns(frame: Any) -> list[Any]:
    """Return the columns of a pandas or polars frame."""
    if library(frame) == "polars":
        return frame.get_columns()
    return [column for _, column in frame.items()]


def real_array(name: str, value: Any) -> Array:
    """Return ``value`` as a float64 array, with NaN for masked and null cells.

    The result may share memory with ``value``, so callers must not write to it.
    """
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if library(value) in ("pandas", "polars"):
        if not hasattr(value, "columns"):
            return _real_column(name, value)
        columns = [_real_column(name, column) for column in frame_columns(value)]
        return np.column_stack(columns) if columns else np.empty(value.shape)
    try:
        has_masks = isinstance(value, list | tuple) and any(map(np.ma.isMA, value))
        array = np.ma.array(value) if has_masks else np.asanyarray(value)
        if array.dtype.kind == "O":
            array = _without_nulls(array)
        if array.dtype.kind in "biufO":
            return np.asarray(np.ma.filled(array.astype(float, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of real numbers: {error}"
        ) from None
    if array.dtype.kind == "c":
        raise ValueError(_complex_refusal(name))
    raise ValueError(
        f"{name} must hold real numbers, got dtype {array.dtype}. Convert it first: "
        "dates, for instance, to days since some date."
    )


def _complex_refusal(name: str) -> str:
    """Return the error message for a complex argument that must be real."""
    return (
        f"{name} is complex, but must be real here. Complex matrices need a manifold "
        "with dtype=complex, problems.completion or problems.weighted_approximation."
    )


def _without_nulls(array: Array) -> Array:
    """Replace the nulls of pandas by NaN in an array of objects that has no mask."""
    pandas = sys.modules.get("pandas")  # without it imported, there is no pandas.NA
    if pandas is None or np.ma.isMA(array):
        return array
    return np.where(pandas.isna(array), np.nan, array)


def _real_column(name: str, column: Any) -> Array:
    """Return a column of pandas or polars as float64, with NaN for its nulls."""
    kind = column.dtype
    title = getattr(column, "name", None)
    where = name if title in (None, "") else f"The column {title!r} of {name}"
    if str(kind) == "category":
        raise ValueError(
            f"{where} is categorical, and a fill would be none of its categories. Drop "
            "it, or if they are amounts, convert it with .astype(float)."
        )
    if library(column) == "polars":
        if kind.is_numeric() or str(kind) in ("Boolean", "Null"):
            return column.cast(float).to_numpy()
        if str(kind) == "String":
            _refuse_numbers_as_text(where, column)
    elif kind.kind in "biuf":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    elif kind.kind == "O":
        cells = _without_nulls(np.asarray(column, object))
        if all(isinstance(x, numbers.Real | Decimal | np.bool_) for x in cells):
            return cells.astype(float)
    if getattr(kind, "kind", None) == "c":
        raise ValueError(_complex_refusal(where))
    raise ValueError(
        f"{where} holds values of type {kind} that are not real numbers. Drop it, make "
        "it the index, or convert it to numbers."
    )


def _refuse_numbers_as_text(where: str, column: Any) -> None:
    """Refuse a polars column of text that is all numbers but for markers of nulls."""
    is_not_number = column.cast(float, strict=False).is_null()
    markers = column.filter(is_not_number).drop_nulls()
    if markers.n_unique() <= _MAX_NULL_MARKERS and len(markers) < column.count():
        raise ValueError(
            f"{where} holds numbers as text. Read it with null_values="
            f"{sorted(markers.unique())}, or use .cast(float, strict=False)."
        )


def field(dtype: Any) -> tuple[type, bool]:
    """Return ``float`` or ``complex`` for a ``dtype``, and whether it is single."""
    with contextlib.suppress(TypeError):
        kind = np.dtype(dtype)
        is_single = kind in (np.float32, np.complex64)
        if is_single or kind in (np.float64, np.complex128):
            return complex if kind.kind == "c" else float, is_single
    raise ValueError(
        f"dtype must be float, complex, np.float32 or np.complex64, got {dtype!r}."
    )


def number_array(name: str, value: Any, dtype: Any = None) -> Array:
    """Return ``value`` as a real or complex array, with NaN for masked and null cells.

    ``dtype`` is ``float``, ``complex``, or None to follow ``value``. The result may
    share memory with ``value``.
    """
    if type(value) is np.ndarray and dtype is not None and value.dtype == dtype:
        return value
    if dtype is not None and np.dtype(dtype).kind == "f":
        return real_array(name, value)
    if not _is_complex(value):
        return real_array(name, value).astype(dtype or float, copy=False)
    if library(value) == "pandas":
        value = _without_nulls(value.to_numpy(object))
    return np.asarray(np.ma.filled(np.ma.array(value, dtype=complex), np.nan))


def array_in_field(name: str, value: Any, dtype: type) -> Array:
    """Return ``value`` as an array, which may be complex only if ``dtype`` is."""
    return number_array(name, value, None if dtype is complex else float)


def _is_complex(value: Any) -> bool:
    """Whether an array has a complex type, or a frame has a complex column."""
    if library(value) == "pandas" and hasattr(value, "columns"):
        return any(kind.kind == "c" for kind in value.dtypes)
    try:
        return library(value) != "polars" and bool(np.iscomplexobj(value))
    except (TypeError, ValueError):
        return False


def finite_array(name: str, value: Any, dtype: Any = float) -> Array:
    """Return ``value`` as a ``number_array`` with no NaN or infinity."""
    array = number_array(name, value, dtype)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. All of it must be finite.")
    return array


def fits_in_memory(what: str, cells: int, remedy: str) -> None:
    """Refuse an array of float64 cells that is larger than the machine's memory."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return  # Windows: NumPy's own MemoryError has to do
    if 8 * cells > memory:
        raise MemoryError(
            f"{what} needs {8e-9 * cells:,.0f} GB and this machine has "
            f"{1e-9 * memory:,.0f} GB of memory. {remedy}"
        )
