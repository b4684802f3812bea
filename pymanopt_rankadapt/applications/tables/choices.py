"""The options that ``complete`` and the imputer share."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ... import _checks
from ..completion.losses import Loss

DEFAULT_MAX_RANK = 100


@dataclass(frozen=True)
class Choices:
    """Checked options. None leaves a choice to the data."""

    max_rank: int | None
    rank: int | None
    penalty: float | None
    scale: bool | None
    seed: int
    offsets: bool = True
    clip: bool | None = None
    validation_fraction: float = 0.1
    verbosity: int = 0
    reports_scaled: bool = False
    """Whether errors are reported in the columns' standard deviations, if scaled."""
    loss: Loss | None = None
    """None for least squares."""

    def __post_init__(self) -> None:
        if self.max_rank is not None:
            _checks.integer("max_rank", self.max_rank, 1)
        if self.rank is not None:
            _checks.integer("rank", self.rank, 0, self.max_rank or math.inf)
        if self.penalty is not None:
            _checks.number("penalty", self.penalty, 0)
        if self.scale not in (None, True, False):
            raise ValueError(f"scale must be True, False or None, got {self.scale!r}.")
        if self.scale and self.loss and not self.loss.is_plain:
            raise ValueError(
                f'scale does not apply to loss="{self.loss.name}". Leave it out.'
            )
        _checks.fraction("validation_fraction", self.validation_fraction)
        _checks.integer("seed", self.seed, 0)
        _checks.integer("verbosity", self.verbosity, 0)

    def rank_bound(self, shape: tuple[int, int]) -> int:
        """The highest rank to try on a matrix of this shape."""
        if self.rank is not None:
            return min(self.rank, *shape)
        return min(self.max_rank or DEFAULT_MAX_RANK, *shape)
