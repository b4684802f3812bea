"""The hook by which completion offers faster steps for f = ½ Σ wᵢⱼ (Xᵢⱼ − Aᵢⱼ)².

The core knows no sparse data. The application registers a recognizer, which looks for
that form in each cost on general matrices, the user's own included.
"""

from __future__ import annotations

from collections.abc import Callable

from ..._checks import Array
from ...objective.matrix_objective import Evaluation
from ..local_model import FirstOrderModel
from ..optional_parts import LeastSquares
from .whitened_variable import WhitenedVariable


class EntrywiseLeastSquares(LeastSquares[Evaluation]):
    """What is known of a cost as least squares on entries. By default nothing."""

    def __init__(self, variable: WhitenedVariable) -> None:
        self.variable = variable

    def fits_to_rounding(self, iterate: Evaluation) -> bool:
        """Whether a user's cost has only single-precision rounding left to fit."""
        return False

    def observed_count(self) -> int | None:
        """Return the number of observed entries, if all are known to weigh alike."""
        return None

    def factored_model(
        self,
        iterate: Evaluation,
        row_scales: tuple[Array, Array],
        last_step: float,
        restart: Callable[[Evaluation], FirstOrderModel],
    ) -> FirstOrderModel | None:
        """Return a cheaper model for the short steps at the end of a descent, or None.

        Args:
            iterate: The point that the descent has reached.
            row_scales: The diagonal preconditioner, for the rows of U and of V.
            last_step: The Frobenius norm of the step that led there.
            restart: Makes an ordinary model, once the cheap one has drifted too far.
        """
        return None


_recognizer = EntrywiseLeastSquares


def register_recognizer(recognizer: type[EntrywiseLeastSquares]) -> None:
    """Have every later run on general matrices use this class."""
    global _recognizer
    _recognizer = recognizer


def least_squares_of(variable: WhitenedVariable) -> EntrywiseLeastSquares:
    """Make the registered recognizer for one run."""
    return _recognizer(variable)
