"""The default strategy. ``docs/default-method.md`` states it step by step."""

from .method import Auto

__all__ = ["Auto"]
