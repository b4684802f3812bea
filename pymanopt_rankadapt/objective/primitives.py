"""NumPy functions that Autograd, JAX and PyTorch can differentiate, twice or more."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import Any

import numpy as np
from autograd.builtins import tuple as autograd_tuple
from autograd.extend import defjvp_argnums, defvjp_argnums, primitive
from autograd.numpy import real

from .backends import from_torch

Arrays = tuple[Any, ...]
_IS_INSIDE = ContextVar("is_inside_a_rule", default=False)


class Primitive:
    """A map from arrays to a tuple of arrays, with no conjugation in it.

    Subclasses write its two derivatives with primitives, so that these have
    derivatives too.
    """

    def compute(self, *arrays: Any) -> Arrays:
        """The map, on NumPy arrays."""
        raise NotImplementedError

    def shapes(self, *arrays: Any) -> list[tuple[int, ...]]:
        """Those of the results."""
        raise NotImplementedError

    def forward(self, arrays: Arrays, tangents: Arrays) -> Arrays:
        """The derivative along tangents."""
        raise NotImplementedError

    def backward(self, arrays: Arrays, cotangents: Arrays) -> Arrays:
        """Its plain transpose."""
        raise NotImplementedError

    def dtype(self, *kinds: Any) -> Any:
        """That of the results, given those of the arguments."""
        return np.result_type(np.float32, *kinds)

    def __call__(self, *arrays: Any) -> Arrays:
        packages = {type(x).__module__.partition(".")[0] for x in arrays}
        if "torch" in packages:
            return self._in_torch(*arrays)
        if packages & {"jax", "jaxlib"}:
            return self._in_jax(*arrays)
        return _in_autograd(self, *arrays)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not k.startswith("_in_")}

    def _typed(self, *arrays: Any) -> Arrays:
        arrays = tuple(map(np.asarray, arrays))
        kind = self.dtype(*(x.dtype for x in arrays))
        return tuple(np.asarray(x, kind) for x in self.compute(*arrays))

    @cached_property
    def _in_torch(self) -> Callable[..., Arrays]:
        torch, this = importlib.import_module("torch"), self

        class Function(torch.autograd.Function):  # type: ignore[name-defined]
            @staticmethod
            def forward(context: Any, *tensors: Any) -> Arrays:
                context.save_for_backward(*tensors)
                found = this._typed(*map(from_torch, tensors))
                return tuple(torch.from_numpy(x).to(tensors[0].device) for x in found)

            @staticmethod
            def backward(context: Any, *cotangents: Any) -> Arrays:
                # PyTorch's gradients are the conjugates of the other two's.
                saved = context.saved_tensors
                parts = this.backward(saved, tuple(x.conj() for x in cotangents))
                return tuple(_like(x, part.conj()) for x, part in zip(saved, parts))

        return lambda *arrays: Function.apply(*map(torch.as_tensor, arrays))

    @cached_property
    def _in_jax(self) -> Callable[..., Arrays]:
        jax = importlib.import_module("jax")
        typed = self._typed  # one object, by which JAX knows what it has compiled

        @jax.custom_jvp
        def call(*arrays: Any) -> Arrays:
            if not any(isinstance(x, jax.core.Tracer) for x in arrays):
                return tuple(map(jax.device_put, typed(*arrays)))
            kind = self.dtype(*(x.dtype for x in arrays))
            likes = tuple(jax.ShapeDtypeStruct(x, kind) for x in self.shapes(*arrays))
            return jax.pure_callback(typed, likes, *arrays, vmap_method="sequential")

        def backward(arrays: Arrays, cotangents: Arrays) -> Arrays:
            parts = _in_forward_mode(self.backward, arrays, cotangents)
            return tuple(map(_like, arrays, parts))

        call.defjvp(lambda x, dx: (call(*x), _in_forward_mode(self.forward, x, dx)))
        function = jax.custom_vjp(lambda *arrays: call(*arrays))
        function.defvjp(lambda *arrays: (call(*arrays), arrays), backward)
        return lambda *arrays: (call if _IS_INSIDE.get() else function)(*arrays)


def _in_forward_mode(rule: Callable[..., Arrays], *arguments: Arrays) -> Arrays:
    """JAX gives a function one mode, and takes Hessians in the forward one."""
    token = _IS_INSIDE.set(True)
    try:
        return rule(*arguments)
    finally:
        _IS_INSIDE.reset(token)


def _like(argument: Any, cotangent: Any) -> Any:
    """A real argument has a real cotangent."""
    if "complex" in str(argument.dtype) or "complex" not in str(cotangent.dtype):
        return cotangent
    return cotangent.real if hasattr(cotangent, "real") else real(cotangent)


@primitive
def _in_autograd(function: Primitive, *arrays: Any) -> Arrays:
    return function._typed(*arrays)


def _vjp(argnums: Any, _: Any, arguments: Any, __: Any) -> Any:
    function, *arrays = arguments

    def vjp(cotangents: Any) -> Arrays:
        parts = function.backward(arrays, cotangents)
        return tuple(_like(arrays[index - 1], parts[index - 1]) for index in argnums)

    return vjp


def _jvp(argnums: Any, tangents: Any, _: Any, arguments: Any, __: Any) -> Arrays:
    function, *arrays = arguments
    given = dict(zip(argnums, tangents))
    parts = tuple(given.get(index, 0 * x) for index, x in enumerate(arrays, 1))
    return autograd_tuple(function.forward(arrays, parts))


defvjp_argnums(_in_autograd, _vjp)
defjvp_argnums(_in_autograd, _jvp)
