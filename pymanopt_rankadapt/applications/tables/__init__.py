"""Completion of real data, with the rank and the shrinkage chosen by validation."""

from .complete import complete
from .completion_model import CompletionModel

__all__ = ["CompletionModel", "complete"]
