"""The completion problem, for observations that stay on a Dask cluster.

The problem is to minimize ½ Σ (Xᵢⱼ − Aᵢⱼ)² + λ ‖X‖_* over the m×n matrices of rank at
most k, where the sum is over the observed cells of A.
"""

from __future__ import annotations

from typing import Any

from . import _checks
from .applications.cluster.shuffle import require_frame, shuffled
from .applications.completion.matrix_completion import completion_of
from .applications.completion.samples import LocalSamples
from .objective import BoundedRankProblem

__all__ = ["completion"]

_COLUMNS = ["row", "col", "value"]


def completion(
    frame: Any, max_rank: int, *, shape: tuple[int, int], penalty: float = 0.0
) -> BoundedRankProblem:
    """Build ``problems.completion`` for observations that stay on a Dask cluster.

    It uses the current ``distributed.Client``, which must stay open while the problem
    is in use. The workers need this package installed.

    Args:
        frame: A Dask DataFrame with columns ``row``, ``col`` and ``value``, in any
            order and partitioning. A NaN value is missing. To survive the loss of a
            worker it must be recomputable, as one that is read from files is.
        max_rank: The bound k.
        shape: The matrix's shape.
        penalty: The weight of the nuclear norm.

    Returns:
        A problem on ``BoundedRank``, as ``problems.completion`` gives.

    Raises:
        RuntimeError: If no client is running.
        ValueError: If a cell is repeated, infinite or outside the shape.

    Example:
        >>> import dask.dataframe
        >>> from dask.distributed import Client
        >>> cells = {"row": [0, 1], "col": [1, 0], "value": [3.0, 4.0]}
        >>> frame = dask.dataframe.from_dict(cells, npartitions=1)
        >>> with Client(processes=False, dashboard_address="127.0.0.1:0"):
        ...     problem = completion(frame, max_rank=1, shape=(2, 2))
        ...     problem.cost(problem.manifold.as_point([[0, 0], [0, 0]]))
        12.5
    """
    shape = _checks.matrix_shape(shape)
    _checks.integer("max_rank", max_rank, low=1, high=min(shape))
    _checks.number("penalty", penalty, low=0)
    require_frame("frame", frame)
    missing = [name for name in _COLUMNS if name not in frame.columns]
    if missing:
        raise ValueError(
            f"frame has no column {missing}. Rename its columns to {_COLUMNS}."
        )
    cells, _ = shuffled(frame, _COLUMNS, shape)
    return completion_of(cells.samples(LocalSamples), max_rank, penalty)
