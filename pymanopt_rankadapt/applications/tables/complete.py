"""Matrix completion with nothing to tune."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ... import _checks
from ..completion import losses
from .assembly import model_of
from .choices import Choices
from .completion_model import CompletionModel
from .doubts import (
    warn_if_constant,
    warn_if_transposed,
    warn_of_freedom,
    warn_of_outliers,
)
from .labelled_data import Pivot, read_labelled
from .model_search import fit_best


def complete(
    data: Any,
    *,
    max_rank: int | None = None,
    seed: int = 0,
    shape: tuple[int, int] | None = None,
    weights: Any = None,
    loss: str = "squared",
    index: Any = None,
    columns: Any = None,
    values: Any = None,
    scale: bool | None = None,
    rank: int | None = None,
    penalty: float | None = None,
    offsets: bool = True,
    clip: bool | None = None,
    validation_fraction: float = 0.1,
    verbosity: int = 1,
) -> CompletionModel:
    """Complete a matrix, choosing the rank and the shrinkage from the data.

    The model is an offset for each row and column, plus a matrix of low rank. Data of
    exactly low rank are recovered exactly. The rows of a narrow table are taken as
    draws from a Gaussian whose covariance is of low rank plus a diagonal. Larger and
    sparser matrices are fitted under a nuclear-norm penalty, with the pattern of
    observed cells as features if that helps. Held-out cells decide among these, and
    the chosen model is then fitted to all the data.

    Args:
        data: Anything that ``problems.completion`` takes, a wide pandas or polars
            DataFrame, a long one with ``index``, ``columns`` and ``values``, or a
            pandas Series with a two-level index. A long Dask frame stays on the
            workers of the active ``Client``.
        max_rank: The highest rank to try. By default 100.
        seed: For the held-out cells and the partial SVDs. Gaussian rows need none.
        shape: The matrix's shape, for triplets.
        weights: As for ``problems.completion``, a frame or Series like ``data``, or
            the name of a column of a long frame.
        loss: ``"squared"``, ``"huber"`` for gross errors, ``"logistic"`` for 0 and 1
            (or −1 and 1), or ``"poisson"`` for counts. The last two predict
            probabilities of a 1, and rates.
        index: In a long frame, the column that holds each cell's row label.
        columns: The column that holds its column label.
        values: The column that holds its value.
        scale: Whether each column is in a unit of its own. By default they are if
            their spreads differ widely. Results are in the data's units either way.
        rank: Fix the rank. It comes out lower only if the data or ``penalty`` leave
            no more to fit.
        penalty: Fix the weight of the nuclear norm, and so choose that model.
        offsets: Whether to fit offsets.
        clip: Whether to keep predictions within the observed range. By default they
            may pass it, but not where the observations pile up on an end, nor across
            zero. An exact fit is not clipped.
        validation_fraction: The share of the cells to hold out, up to 250,000 of them.
            Narrow tables are cross-validated instead.
        verbosity: 0 is silent, 1 shows progress on standard error once a run has
            taken ten seconds, and 2 shows it from the start.

    Returns:
        The fitted model, which predicts any cell.

    Raises:
        ValueError: If the data hold no numbers, text, dates or infinities, give a
            cell twice or a value that the loss cannot take, or look like a long table
            that was not declared as one.
        RuntimeError: If the data are a Dask frame and no client is running.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> truth = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 40))
        >>> model = complete(np.where(rng.random((60, 40)) < 0.5, truth, np.nan))
        >>> model.rank, np.allclose(model.to_dense(), truth)
        (3, True)
    """
    choices = Choices(
        max_rank,
        rank,
        penalty,
        scale,
        seed,
        bool(offsets),
        clip,
        validation_fraction,
        verbosity,
        loss=losses.named(loss),
    )
    observations, labels, pivot = read_labelled(
        data, shape, weights, Pivot(index, columns, values)
    )
    try:
        if choices.loss:
            observations = choices.loss.checked(observations, labels)
        if rank:
            _checks.integer("rank", rank, 0, min(observations.shape))
        warn_if_constant(observations)
        if scale is None and not choices.loss:
            warn_if_transposed(observations)
        found = fit_best(observations, choices)
        warn_of_outliers(found, labels)
        warn_of_freedom(found)
        return replace(model_of(found, choices, labels), _pivot=pivot)
    finally:
        observations.release()
