"""A cost and its gradient from one forward pass, in each of the autodiff backends.

Pymanopt's own wrappers take two passes. Those for PyTorch also fail under ``no_grad``,
on a cost that has parameters of its own, and on lazy conjugates.
"""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import autograd
import numpy as np

from .._checks import Array


class Differentiated(NamedTuple):
    """Functions of a list of arrays. The gradient is ∂f/∂Re + i ∂f/∂Im."""

    value: Callable[[list[Array]], Any]
    both: Callable[[list[Array]], tuple[Any, list[Array]]]
    hessian: Callable[[list[Array], list[Array]], list[Array]] | None = None
    """The product with a vector, where Pymanopt's will not do."""


def differentiated(backend: str, cost: Callable[..., Any]) -> Differentiated | None:
    """The cost's functions, or None for a backend that is left to Pymanopt."""
    if backend == "PyTorch":
        return _in_torch(cost)
    if backend not in ("Autograd", "Jax"):
        return None
    library = importlib.import_module("jax") if backend == "Jax" else autograd

    def value(arguments: list[Array]) -> Any:
        return cost(*arguments)

    value_and_gradient = library.value_and_grad(value)

    def both(arguments: list[Array]) -> tuple[Any, list[Array]]:
        found, parts = value_and_gradient(arguments)
        return found, [np.asarray(part).conj() for part in parts]

    return Differentiated(value, both)


def in_single_precision(value: Any) -> Any:
    """An array, or a nest of tuples of them, rounded to float32 or complex64."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(in_single_precision, value))
    return value.astype(np.complex64 if value.dtype.kind == "c" else np.float32)


def from_torch(value: Any) -> Any:
    """A tensor as an array. Anything else is returned as it is."""
    if not hasattr(value, "detach"):
        return value
    return value.detach().resolve_conj().resolve_neg().cpu().numpy()


def _in_torch(cost: Callable[..., Any]) -> Differentiated:
    torch = importlib.import_module("torch")

    def tensors(arguments: list[Array]) -> list[Any]:
        return [torch.from_numpy(np.array(x, order="K")) for x in arguments]

    def value(arguments: list[Array]) -> Any:
        with torch.no_grad():
            return from_torch(cost(*tensors(arguments)))

    def gradient(output: Any, inputs: list[Any], **options: Any) -> list[Any]:
        # Not ``backward``, which would add to the gradients of the user's model.
        parts = [None] * len(inputs)
        if getattr(output, "requires_grad", False):
            parts = torch.autograd.grad(output, inputs, allow_unused=True, **options)
        return [torch.zeros_like(x) if g is None else g for x, g in zip(inputs, parts)]

    def both(arguments: list[Array]) -> tuple[Any, list[Array]]:
        with torch.inference_mode(False), torch.enable_grad():
            inputs = [x.requires_grad_() for x in tensors(arguments)]
            parts = gradient(found := cost(*inputs), inputs)
        return from_torch(found), list(map(from_torch, parts))

    def hessian(arguments: list[Array], vectors: list[Array]) -> list[Array]:
        with torch.inference_mode(False), torch.enable_grad():
            inputs = [x.requires_grad_() for x in tensors(arguments)]
            parts = zip(
                gradient(cost(*inputs), inputs, create_graph=True), tensors(vectors)
            )
            slope = sum((part.conj() * vector).sum().real for part, vector in parts)
            return list(map(from_torch, gradient(slope, inputs)))

    return Differentiated(value, both, hessian)
