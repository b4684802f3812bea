"""Row and column labels: to positions, and back to a frame."""

from __future__ import annotations

import numbers
import warnings
from typing import Any

import numpy as np

from ..._checks import Array


class PolarsLabels:
    """The labels of one side of a polars frame, which has no index of its own."""

    nlevels, is_unique = 1, True

    def __init__(self, values: list[Any], name: str | None = None) -> None:
        self.values, self.name = values, name
        self._positions = {label: index for index, label in enumerate(values)}

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int) -> Any:
        return self.values[index]

    def get_indexer(self, labels: Any) -> Array:
        """The position of each label, or -1."""
        return np.array([self._positions.get(x, -1) for x in labels], dtype=int)


def label_positions(name: str, labels: Any, index: Any) -> Array:
    """The position of each label in an index, or -1."""
    flat, shape = _flattened(labels, index.nlevels > 1)
    if index.is_unique:
        found = index.get_indexer(flat)
    else:
        found = _among_repeats(name, flat, index)
    if (found < 0).any():
        stranger = next(iter(flat[int(np.argmin(found)) :]))
        kinds = {_kind(index[i]) for i in (0, len(index) - 1)}
        if _kind(stranger) not in kinds and (found < 0).all():
            warnings.warn(
                f"{name} holds labels of another type than the model's: {stranger!r} "
                f"against {index[0]!r}. They count as unseen. Convert them first.",
                stacklevel=4,
            )
    return found.reshape(shape)


def _flattened(labels: Any, is_nested: bool) -> tuple[Any, tuple[int, ...]]:
    """The labels in one dimension, and their shape."""
    if isinstance(labels, np.ndarray):
        return labels.ravel(), labels.shape
    if hasattr(labels, "to_list"):  # a Series or an index
        is_pandas = hasattr(labels, "array")
        return (labels.to_numpy() if is_pandas else labels.to_list()), (len(labels),)
    is_one = isinstance(labels, str | bytes) or (is_nested and type(labels) is tuple)
    if is_one or not np.iterable(labels):
        return [labels], ()
    labels = list(labels)
    if labels and isinstance(labels[0], list | np.ndarray):
        parts, shapes = zip(*(_flattened(part, is_nested) for part in labels))
        return [label for part in parts for label in part], (len(labels), *shapes[0])
    return labels, (len(labels),)


def _among_repeats(name: str, labels: Any, index: Any) -> Array:
    is_single = ~index.duplicated(keep=False)
    repeated = index[~is_single].unique()
    if (hits := repeated.get_indexer(labels)).max(initial=-1) >= 0:
        raise ValueError(
            f"{name} holds the label {repeated[hits.max()]!r}, which the data use "
            "more than once. Use to_dense(), or call reset_index() before complete()."
        )
    return np.append(np.flatnonzero(is_single), -1)[
        index[is_single].get_indexer(labels)
    ]


def _kind(label: Any) -> type:
    kinds = str, numbers.Number, tuple
    return next((kind for kind in kinds if isinstance(label, kind)), object)


def labelled_frame(matrix: Array, rows: Any, cols: Any) -> Any:
    """A frame of the library that the labels came from."""
    if not isinstance(cols, PolarsLabels):
        import pandas

        return pandas.DataFrame(matrix, rows, cols, copy=False)
    import polars

    frame = polars.DataFrame(matrix, list(map(str, cols.values)), orient="row")
    if rows.name is None:
        return frame
    return frame.insert_column(0, polars.Series(rows.name, rows.values))
