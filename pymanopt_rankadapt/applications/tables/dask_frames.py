"""Predictions for the partitions of a Dask frame, made when those are computed."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.dataframe
import numpy as np
import pandas

_APART = "rows and cols are not aligned. Give two columns of the same Dask frame."


def lazy_predictions(
    predict: Callable[..., Any], rows: Any, cols: Any, return_std: bool
) -> Any:
    """A Dask Series of predictions, or that and one of standard deviations."""
    for name, side in ("rows", rows), ("cols", cols):
        if not (isinstance(side, dask.dataframe.Series) or np.isscalar(side)):
            raise TypeError(
                f"Beside a Dask collection, {name} must be a column of the same Dask "
                f"frame or one label, got {type(side).__name__}."
            )
    if len({getattr(x, "npartitions", None) for x in (rows, cols)} - {None}) > 1:
        raise ValueError(_APART)
    names = ["prediction", "std"][: 1 + return_std]
    frame = dask.dataframe.map_partitions(
        partial(_predicted, predict, names),
        rows,
        cols,
        meta=dict.fromkeys(names, float),
    )
    return tuple(frame[name] for name in names) if return_std else frame[names[0]]


def _predicted(
    predict: Callable[..., Any], names: list[str], rows: Any, cols: Any
) -> Any:
    index, *others = (x.index for x in (rows, cols) if isinstance(x, pandas.Series))
    if not all(map(index.equals, others)):
        raise ValueError(_APART)
    found = predict(rows, cols, True) if len(names) > 1 else [predict(rows, cols)]
    return pandas.DataFrame(dict(zip(names, found)), index)
