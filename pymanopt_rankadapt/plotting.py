"""Plots of a run."""

from __future__ import annotations

from typing import Any

import numpy as np

try:
    from matplotlib import pyplot, ticker
except ImportError as error:
    raise ImportError("Plotting needs Matplotlib: install the extra 'plot'.") from error

from .optimizers import RankAdaptiveResult
from .solver.status import Event

__all__ = ["plot_history"]

_MARKS = {
    Event.INCREASE: ("^", "tab:green"),
    Event.DECREASE: ("v", "tab:red"),
    Event.ESCAPE: ("*", "tab:purple"),
    Event.RESTORE: ("o", "tab:gray"),
}


def plot_history(result: RankAdaptiveResult, *, x: str = "iteration") -> Any:
    """Plot the cost and the gradient norm above the rank, with rank events marked.

    Args:
        result: What ``RankAdaptive`` or ``ProjectedDescent`` returned.
        x: ``"iteration"`` or ``"time"``.

    Returns:
        The Matplotlib figure. A cost that goes negative is drawn as its excess over
        the lowest one, so that the axis can be logarithmic.

    Raises:
        ValueError: For any other ``x``.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> figure = plot_history(RankAdaptive(verbosity=0).run(problem))
        >>> len(figure.axes)
        2
    """
    if not isinstance(result, RankAdaptiveResult):
        raise TypeError(
            f"result must come from RankAdaptive, got {type(result).__name__}."
        )
    if x not in ("iteration", "time"):
        raise ValueError(f"x must be 'iteration' or 'time', got {x!r}.")
    steps, costs, norms, ranks = (
        np.array([getattr(record, name) for record in result.history], dtype=float)
        for name in (x, "cost", "gradient_norm", "rank")
    )
    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, height_ratios=(2, 1), figsize=(7, 4.5), layout="constrained"
    )
    shift = min(costs.min(), 0)
    curves = {"cost − lowest cost" if shift else "cost": costs - shift}
    for label, values in {**curves, "gradient norm": norms}.items():
        top.plot(steps, np.where(values > 0, values, np.nan), label=label)
    if (costs > shift).any() or norms.any():
        top.set_yscale("log")
    top.legend()
    top.set_title(f"{result.status.value.replace('_', ' ')} at rank {result.rank}")
    bottom.step(steps, ranks, where="post", color="black", linewidth=1)
    for event, (marker, color) in _MARKS.items():
        marked = np.array([record.event is event for record in result.history])
        if marked.any():
            bottom.plot(
                steps[marked], ranks[marked], marker, c=color, label=event.value
            )
            bottom.legend(loc="lower right")
        for step in steps[marked]:
            top.axvline(step, color=color, alpha=0.25, linewidth=0.8)
    bottom.set(xlabel="time (s)" if x == "time" else x, ylabel="rank")
    bottom.yaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    return figure
