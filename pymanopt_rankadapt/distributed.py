"""Completion on a Dask cluster.

The observations are shuffled into blocks of whole rows, prepared once, and left on
the workers. An evaluation sends each block its rows of U and all of V, and gets back
products of the same shapes. Factors travel as task arguments and blocks keep their
lineage, so that Dask can redo whatever a lost worker held.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

try:
    import dask
    import dask.dataframe
    from distributed import get_client
except ImportError as error:
    raise ImportError(
        "Distributed completion needs Dask: install the extra 'dask'."
    ) from error

from . import _checks
from ._checks import Array
from .linalg.operators import Operator
from .objective import BoundedRankProblem
from .observations import indices
from .observations.container import Observations
from .observations.kernels.threads import kernel_threads
from .observations.samples import LocalSamples
from .problems.matrix_completion import completion_of

__all__ = ["completion"]

_COLUMNS = ["row", "col", "value"]
# Entries in a block, at most. Each block receives V, so few large ones are best.
_BLOCK = 50_000_000
_LARGE_GRAPH = "distributed.admin.large-graph-warning-threshold"


def completion(
    frame: Any, max_rank: int, *, shape: tuple[int, int], penalty: float = 0.0
) -> BoundedRankProblem:
    """``problems.completion`` for observations that stay on a Dask cluster.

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
    _checks.integer("max_rank", max_rank, 1, min(shape))
    _checks.number("penalty", penalty, 0)
    if not isinstance(frame, dask.dataframe.DataFrame):
        raise TypeError(
            f"frame must be a Dask DataFrame, got {type(frame).__name__}. For data in "
            "this process use problems.completion."
        )
    if missing := [name for name in _COLUMNS if name not in frame.columns]:
        raise ValueError(
            f"frame has no column {missing}. Rename its columns to {_COLUMNS}."
        )
    try:
        client = get_client()
    except ValueError:
        raise RuntimeError(
            "No Dask client is running. Start one with dask.distributed.Client()."
        ) from None
    return completion_of(
        _ClusterSamples(client, frame[_COLUMNS], shape), max_rank, penalty
    )


class _Cells(NamedTuple):
    rows: Array
    cols: Array
    values: Array


def _read(partition: Any, shape: tuple[int, int]) -> _Cells:
    rows = indices.index_array("row", partition["row"], shape[0])
    cols = indices.index_array("col", partition["col"], shape[1])
    values = _checks.real_array("value", partition["value"])
    if np.isinf(values).any():
        raise ValueError("frame holds an infinite value. Mark a missing cell with NaN.")
    keep = ~np.isnan(values)
    return _Cells(
        rows[keep].astype(np.int32), cols[keep].astype(np.int32), values[keep]
    )


def _row_counts(cells: _Cells) -> tuple[Array, Array]:
    return np.unique(cells.rows, return_counts=True)


def _within(cells: _Cells, rows: slice) -> _Cells:
    keep = (cells.rows >= rows.start) & (cells.rows < rows.stop)
    return _Cells(*(part[keep] for part in cells))


class _Block(LocalSamples):
    """The samples in some rows, on a worker."""

    def __init__(self, pieces: list[_Cells], span: slice, width: int) -> None:
        rows, cols, values = map(np.concatenate, zip(*pieces))
        shape = span.stop - span.start, width
        pattern, order = indices.sort_cells(rows - span.start, cols, shape)
        indices.refuse_repeats(pattern, order, first_row=span.start)
        super().__init__(
            Observations(pattern, values if order is None else values[order], None)
        )

    def __sizeof__(self) -> int:
        return 12 * self.size  # tells the scheduler to move tasks here, not this away

    def product(
        self, left: Array, right: Array, misfit: bool, block: Array, is_right: bool
    ) -> Array:
        operator = self.weighted(left, right, misfit)
        return operator.matmat(block) if is_right else operator.rmatmat(block)

    def own_rounding(self) -> float:
        return self.rounding

    def weights_product(self, block: Array, is_right: bool) -> Array:
        operator = self.weights()
        return operator.matmat(block) if is_right else operator.rmatmat(block)

    def square(self, left: Array, right: Array, misfit: bool) -> float:
        norm = self.weighted(left, right, misfit).norm
        assert norm is not None
        return norm() ** 2


def _block_or_error(pieces: list[_Cells], span: slice, width: int) -> _Block | str:
    try:
        return _Block(pieces, span, width)
    except ValueError as error:
        return str(error)


def _error(block: _Block | str) -> str | None:
    return block if isinstance(block, str) else None


def _call(block: _Block, method: Callable[..., Any], *arguments: Any) -> Any:
    # Dask runs a task on each of a worker's threads already.
    with kernel_threads(1):
        return method(block, *arguments)


class _ClusterSamples:
    """Samples in blocks of rows, on the workers of a cluster."""

    is_weighted = is_local = False
    dtype: type = float

    def __init__(self, client: Any, frame: Any, shape: tuple[int, int]) -> None:
        self._client, self.shape = client, shape
        if max(shape) >= 2**31:
            indices.check_extent(shape, len(frame))
        parts = client.compute(
            [dask.delayed(_read)(x, shape) for x in frame.to_delayed()]
        )
        tallies = client.gather(client.map(_row_counts, parts))
        self.size = int(sum(counts.sum() for _, counts in tallies))
        if not self.size:
            raise ValueError("frame holds no observations. Give at least one entry.")
        indices.check_extent(shape, self.size)
        row_counts = np.zeros(shape[0], dtype=np.int64)
        for rows, counts in tallies:
            row_counts[rows] += counts

        workers = [
            name for name, count in client.nthreads().items() for _ in range(count)
        ]
        count = len(workers) * math.ceil(self.size / len(workers) / _BLOCK)
        shares = np.arange(1, count) * self.size / count
        cuts = np.unique([0, *np.searchsorted(row_counts.cumsum(), shares), shape[0]])
        self._spans = list(map(slice, cuts[:-1].tolist(), cuts[1:].tolist()))
        self._blocks = [
            client.submit(
                _block_or_error,
                [client.submit(_within, part, span) for part in parts],
                span,
                shape[1],
                workers=workers[index % len(workers)],
                allow_other_workers=True,
            )
            for index, span in enumerate(self._spans)
        ]
        if errors := list(
            filter(None, client.gather(client.map(_error, self._blocks)))
        ):
            # The traceback would otherwise keep the blocks on the workers.
            del self._blocks, parts
            raise ValueError(errors[0])
        self._counts = self._both(self._map(_Block.counts))
        self.rounding = math.hypot(*self._map(_Block.own_rounding))

    def describe(self) -> str:
        return f"Dask, {len(self._blocks)} blocks of rows"

    def counts(self) -> tuple[Array, Array]:
        return self._counts

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        results = self._map(_Block.least_squares, lambda rows: (left[rows], right))
        return sum(x[0] for x in results), *self._both([x[1:] for x in results])

    def weighted(self, left: Array, right: Array, misfit: bool) -> Operator:
        def matmat(block: Array) -> Array:
            return np.vstack(
                self._map(
                    _Block.product, lambda i: (left[i], right, misfit, block, True)
                )
            )

        def rmatmat(block: Array) -> Array:
            return np.sum(
                self._map(
                    _Block.product, lambda i: (left[i], right, misfit, block[i], False)
                ),
                axis=0,
            )

        def norm() -> float:
            return math.sqrt(
                sum(self._map(_Block.square, lambda i: (left[i], right, misfit)))
            )

        return Operator(self.shape, matmat, rmatmat, norm)

    def weights(self) -> Operator:
        method = _Block.weights_product
        return Operator(
            self.shape,
            lambda block: np.vstack(self._map(method, lambda _: (block, True))),
            lambda block: np.sum(
                self._map(method, lambda i: (block[i], False)), axis=0
            ),
        )

    def weight_matrix(self) -> Any:
        raise NotImplementedError("The observations stay on the workers.")

    def misfit(self, left: Array, right: Array) -> float:
        return math.hypot(*self._map(_Block.misfit, lambda rows: (left[rows], right)))

    def weighted_square(self, left: Array, right: Array) -> float:
        return sum(self._map(_Block.weighted_square, lambda rows: (left[rows], right)))

    def energies(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self._both(self._map(_Block.energies, lambda rows: (left[rows], right)))

    def weight_sums(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self._both(
            self._map(_Block.weight_sums, lambda rows: (left[rows], right))
        )

    def _map(
        self,
        method: Callable[..., Any],
        arguments: Callable[[slice], Any] = lambda _: (),
    ) -> list[Any]:
        """Call a method of every block, and gather the results in order."""
        # The scheduler keeps a record for each first part of a key, for good.
        name, call = f"rankadapt-{method.__name__}", uuid.uuid4().hex
        # The factors are new each time, so Dask's advice to scatter them does not fit.
        with dask.config.set({_LARGE_GRAPH: "1 PB"}):
            futures = [
                self._client.submit(
                    _call, block, method, *arguments(span), key=(name, call, index)
                )
                for index, (block, span) in enumerate(zip(self._blocks, self._spans))
            ]
        return self._client.gather(futures)

    @staticmethod
    def _both(results: list[Any]) -> tuple[Array, Array]:
        """Stack the blocks' parts by row, and add up their parts by column."""
        by_row, by_column = zip(*results)
        return np.concatenate(by_row), sum(by_column[1:], by_column[0])
