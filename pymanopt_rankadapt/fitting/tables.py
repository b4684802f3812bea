"""Labelled data: pandas tables in, and labels to positions."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from ..observations.readers import read


def read_labelled(
    data: Any, shape: Any, weights: Any
) -> tuple[Observations, tuple[Any, Any] | None]:
    """Read any data, and return the row and column labels if there are any."""
    pandas = sys.modules.get("pandas")  # without it imported, data is not a table
    if pandas is None or not isinstance(data, (pandas.DataFrame, pandas.Series)):
        return read(data, shape, weights), None
    is_wide = data.ndim == 2
    if not is_wide and data.index.nlevels != 2:
        raise ValueError(
            "A Series as data needs an index of two levels, such as "
            'df.set_index(["user", "item"])["rating"].'
        )
    for index in data.axes:
        if index.has_duplicates:
            second = int(index.duplicated().argmax())
            raise ValueError(
                f"data gives the label {index[second]!r} twice, the second time at "
                f"position {second}. Drop or average duplicate entries."
            )
    if isinstance(weights, type(data)):
        weights = weights.reindex_like(data)
    if is_wide:
        return read(data, shape, weights), (data.index, data.columns)
    index = data.index.remove_unused_levels()
    if any((codes < 0).any() for codes in index.codes):
        raise ValueError("The index of data has a missing label. Drop those entries.")
    if shape is not None and tuple(shape) != index.levshape:
        raise ValueError("The labels of data set its shape. Leave shape out.")
    observations = read((data, tuple(index.codes)), index.levshape, weights)
    return observations, (index.levels[0], index.levels[1])


def label_positions(index: Any, labels: Any) -> Array:
    """The position of each label in a pandas index, or -1."""
    import pandas

    is_nested = index.nlevels > 1
    if not pandas.api.types.is_list_like(labels) or (
        is_nested and type(labels) is tuple
    ):
        return index.get_indexer([labels])[0]
    if isinstance(labels, np.ndarray):
        return index.get_indexer(labels.ravel()).reshape(labels.shape)
    return index.get_indexer(pandas.Index(labels))
