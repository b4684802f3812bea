"""Robust principal component analysis, with nothing to tune."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ... import _checks
from ..._checks import Array
from ...linalg import thin
from ...manifolds.points import Point, from_product
from ..completion.observations import SINGLE_ERROR, is_single
from ..progress import ProgressLog
from ..tables.labels import PolarsLabels, labelled_frame
from .outlier_search import Search

# A row is in a unit of its own if its median is this many times the typical one.
_UNEVEN = 10.0
# Outliers this many times as common in the largest cells call for a second search, and
# for a warning.
_CROWDED, _PACKED = 1.4, 3.0
# About the cells behind that median: at most, and at least.
_WITNESSES, _FEW = 100, 20


@dataclass(frozen=True, eq=False, repr=False)
class RobustPCAResult:
    """The data are ``low_rank``, plus noise, plus gross errors in the ``outliers``.

    Attributes:
        low_rank: The dense matrix, with its gaps filled: a frame for a frame, and
            float32 for float32.
        point: The same as ``(u, s, vt)``.
        outliers: A mask of the cells with gross errors, as an array or a frame.
        noise: The standard deviation of the other cells about ``low_rank``.
        converged: Whether the rank, the noise and the fit all settled.
        rank_limited: Whether ``max_rank`` kept out a component above the noise.

    Example:
        >>> import numpy as np
        >>> data = np.outer(np.arange(1.0, 21), np.arange(1.0, 31))
        >>> data[3, 4] = -500
        >>> result = robust_pca(data)
        >>> result.rank, np.argwhere(result.outliers).tolist()
        (1, [[3, 4]])
    """

    low_rank: Any
    point: Point
    outliers: Any
    noise: float
    converged: bool
    rank_limited: bool

    @property
    def rank(self) -> int:
        """The rank of ``low_rank``."""
        return len(self.point.s)

    def __repr__(self) -> str:
        return (
            f"RobustPCAResult(rank={self.rank}, noise={self.noise:.3g}, "
            f"outliers={np.count_nonzero(np.asarray(self.outliers))}, "
            f"converged={self.converged})"
        )


def robust_pca(
    data: Any, *, max_rank: int | None = None, verbosity: int = 1
) -> RobustPCAResult:
    """Part a matrix into low rank, noise and sparse gross errors.

    The rank, the level of the noise and the outliers are all found from the data.
    Where there is no noise the low-rank part is exact. It is not centred. Rows or
    columns that are far larger than the others are first scaled down to them.

    Args:
        data: A dense array, or a pandas or polars DataFrame. NaN, nulls and masked
            cells are missing.
        max_rank: The highest rank to use. By default there is no bound.
        verbosity: 0 is silent, 1 shows progress on standard error once a run has
            taken ten seconds, and 2 shows it from the start.

    Returns:
        A ``RobustPCAResult``. If it has not converged, there is a warning too.

    Raises:
        ValueError: If the data are not a matrix of numbers, or hold an infinity.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(80, 3)) @ rng.normal(size=(3, 60))
        >>> errors = 50 * (rng.random(truth.shape) < 0.1)
        >>> result = robust_pca(truth + errors)
        >>> result.rank, np.allclose(result.low_rank, truth)
        (3, True)
    """
    _checks.integer("verbosity", verbosity, 0)
    matrix, is_seen, dtype = _read(data)
    bound = min(matrix.shape)
    if max_rank is not None:
        bound = min(_checks.integer("max_rank", max_rank, 1), bound)
    log = ProgressLog("robust_pca", verbosity)

    def report(rank: int, noise: float) -> None:
        log.report(f"rank {rank:<4} noise {unit * noise:.3g}")

    is_rounded = dtype is np.float32 or is_single(matrix.ravel())
    # Powers of two change no digit. These keep all squares in range.
    sample = np.abs(matrix.ravel()[:: matrix.size // 10_000 + 1])
    unit = float(_power_of_two(np.median(sample[sample > 0]) if sample.any() else 1))
    matrix /= unit
    rows, cols = _level(matrix), _level(matrix.T)
    precision = SINGLE_ERROR if is_rounded else thin.EPS
    new_search = partial(Search, matrix, is_seen, precision, bound)
    converged = (search := new_search()).run(report)
    if search.crowding() > _CROWDED:
        # Large cells are fitted last, and may have been given up as outliers by then.
        a, b = _level(matrix, True), _level(matrix.T, True)
        (even := new_search()).run(report)
        matrix *= a
        matrix *= b.T
        u, s, vt = even.point
        del even
        verdict = (other := new_search()).resume(
            from_product(a * u * s, b * vt.T), report
        )
        if other.length() < search.length():
            search, converged = other, verdict
    if search.crowding() > _PACKED:
        warnings.warn(
            "The outliers crowd among the largest cells, so they may be data whose "
            "errors grow with their size. If so, take logarithms.",
            stacklevel=2,
        )
    if not converged:
        warnings.warn(
            "robust_pca did not converge: the data may have too many errors or gaps "
            "for their rank, or no clear rank. Set max_rank.",
            stacklevel=2,
        )
    u, s, vt = search.point
    point = from_product(unit * rows * u * s, cols * vt.T)
    low_rank = np.matmul(
        (point.u * point.s).astype(dtype), point.vt.astype(dtype), out=matrix
    )
    parts = [_like(data, x) for x in (low_rank, search.is_outlier)]
    return RobustPCAResult(
        parts[0], point, parts[1], unit * search.noise, converged, search.is_limited
    )


def _power_of_two(sizes: Any) -> Any:
    return 2.0 ** (np.frexp(sizes)[1] - 1)


def _level(matrix: Array, is_whole: bool = False) -> Array:
    """Divide rows that are in far larger units, or all, by those. Return the units."""
    sample = np.sort(np.abs(matrix[:, :: matrix.shape[1] // _WITNESSES + 1]), axis=1)
    middles = sample.shape[1] - 1 - np.count_nonzero(sample, axis=1) // 2
    sizes = sample[np.arange(len(sample)), middles, None].astype(float)
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    if is_whole:
        sizes = np.where(sizes > 0, sizes, typical)
    elif sample.shape[1] < _FEW or sizes.max() < _UNEVEN * typical:
        return np.ones((len(matrix), 1))
    matrix /= (units := _power_of_two(np.maximum(sizes / typical, not is_whole)))
    return units


def _read(data: Any) -> tuple[Array, Array, type]:
    """A copy with zeros in the gaps, a mask of the other cells, and its type."""
    if scipy.sparse.issparse(data):
        raise TypeError(
            "data is sparse, but robust_pca needs a dense matrix. Pass data.toarray(), "
            'or if the cells not stored are missing, use complete(data, loss="huber").'
        )
    kinds = (
        getattr(data, "dtypes", [getattr(data, "dtype", None)])
        if np.ndim(data) == 2
        else []
    )
    dtype: type = (
        np.float32 if {str(x).lower() for x in kinds} == {"float32"} else float
    )
    given = (
        data
        if type(data) is np.ndarray and data.dtype.kind in "fiub"
        else _checks.real_array("data", data)
    )
    matrix: Array = np.array(given, dtype, order="C")
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(
            f"data must be a matrix, got shape {matrix.shape}. For frames of a clip, "
            "pass clip.reshape(len(clip), -1)."
        )
    if np.isinf(matrix).any():
        cell = tuple(np.argwhere(np.isinf(matrix))[0].tolist())
        raise ValueError(
            f"data holds infinity at {cell}. Mark a missing cell with NaN."
        )
    is_seen = ~np.isnan(matrix)
    if not is_seen.any():
        raise ValueError("data holds no observations. Give at least one value.")
    matrix[~is_seen] = 0
    return matrix, is_seen, dtype


def _like(data: Any, matrix: Array) -> Any:
    if _checks.library(data) == "pandas":
        return labelled_frame(matrix, data.index, data.columns)
    if _checks.library(data) == "polars":
        return labelled_frame(matrix, PolarsLabels([]), PolarsLabels(data.columns))
    return matrix
