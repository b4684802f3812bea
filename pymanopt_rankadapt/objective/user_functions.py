"""Calls into the user's cost and gradient, with what they return checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from pymanopt import Problem

from .. import _pymanopt
from .._checks import Array, real_array
from ..linalg import thin
from ..manifolds.points import Point
from .backends import differentiated, in_single_precision
from .layout import Layout, OtherFactors
from .metering import count_call, metered


def _is_singular(error: Exception) -> bool:
    return type(error).__name__.endswith("LinAlgError")  # NumPy's, or PyTorch's


def _is_mixed(error: Exception) -> bool:
    """Whether PyTorch has refused to combine double with single precision."""
    text = str(error).lower()
    return isinstance(error, RuntimeError) and "double" in text and "float" in text


@contextmanager
def _singular_is_not_finite() -> Iterator[None]:
    """A factorization that fails in a cost marks a point outside of its domain."""
    try:
        yield
    except Exception as error:
        if _is_singular(error):
            raise thin.NotFinite("The gradient") from error
        raise


class UserFunctions:
    """The cost and first derivative of a Pymanopt problem, at any width."""

    _arity = 3
    """The arguments of the cost that stand for the matrix."""

    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._problem, self._layout = problem, layout
        self.written = _pymanopt.written_derivatives(problem)
        self.backend = _pymanopt.backend_name(problem)
        self.is_riemannian = "riemannian_gradient" in self.written
        self.is_automatic = not any("gradient" in name for name in self.written)
        if self.is_automatic and self.backend == "NumPy":
            raise ValueError(
                "A NumPy cost has no automatic gradient. Pass euclidean_gradient to "
                "the problem, or decorate the cost with pymanopt.function.autograd."
            )
        self.precision = thin.SINGLE_EPS if layout.variety.is_single else thin.EPS
        """The rounding error of the functions' arithmetic, as far as it has shown."""
        self.is_single: bool = layout.variety.is_single
        """Whether the functions are handed their arguments in single precision."""
        self._own = differentiated(self.backend, _pymanopt.plain_cost(problem))
        self._fused = self._own.both if self._own and self.is_automatic else None

    def describe(self) -> str:
        """The backend and the source of the gradient, for the printed header."""
        source = "automatic" if self.is_automatic else "given"
        return f"{self.backend} cost, {source} gradient"

    def cost(self, point: Point, other_factors: OtherFactors) -> float:
        """The cost, or infinity if it is not finite."""
        function = self._spread(self._own.value) if self._own else self._problem.cost
        value = np.asarray(self._call(function, point, other_factors))
        if value.size != 1 or value.dtype.kind not in "fiu":
            raise ValueError(
                f"The cost must return a real scalar, got shape {value.shape} and "
                f"dtype {value.dtype}. Sum or average its terms."
            )
        self._note_precision(value)
        return float(value.item()) if np.isfinite(value).all() else math.inf

    def gradient(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        """The gradient in the form that the user chose, split as points are."""
        with _singular_is_not_finite():
            return (
                self._both(point, other_factors)[1:]
                if self._fused
                else self._gradient(point, other_factors)
            )

    def both(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[float, Any, OtherFactors]:
        """The cost and the gradient, which is None if the cost is not finite."""
        with suppress(thin.NotFinite), _singular_is_not_finite():
            return self._both(point, other_factors)
        return math.inf, None, ()

    def _gradient(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        problem = self._problem
        function = (
            problem.riemannian_gradient
            if self.is_riemannian
            else problem.euclidean_gradient
        )
        low_rank, others = self._layout.split(
            self._call(function, point, other_factors)
        )
        self._note_precision(
            *low_rank if isinstance(low_rank, tuple | list) else [low_rank]
        )
        return low_rank, self._checked(others, other_factors)

    def _both(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[float, Any, OtherFactors]:
        if self._fused is None:
            cost = self.cost(point, other_factors)
            if cost == math.inf:
                return cost, None, ()
            with metered(None):  # at the same point, it is the same evaluation
                return cost, *self._gradient(point, other_factors)
        cost, parts = self._call(self._spread(self._fused), point, other_factors)
        self._note_precision(value := np.asarray(cost), *parts)
        return value.item(), *self._parted(parts)

    def derivatives(
        self, point: Point, other_factors: OtherFactors, vector: Any
    ) -> tuple[Any, Any] | None:
        """The whole gradient and Hessian product, unless Pymanopt's serve."""
        if not (self._own and self._own.hessian) or self.written:
            return None
        flat = self._spread(lambda arguments: arguments)
        count_call()
        parts = self._own.hessian(flat(self._join(point, other_factors)), flat(vector))
        join = self._layout.join
        return join(*self.gradient(point, other_factors)), join(*self._parted(parts))

    def _parted(self, parts: list[Array]) -> tuple[Any, OtherFactors]:
        parts = [x.astype(np.result_type(x, float), copy=False) for x in parts]
        index, arity = self._layout.index, self._arity
        others, own = (*parts[:index], *parts[index + arity :]), parts[index:][:arity]
        return own if arity > 1 else own[0], others

    def _spread(self, function: Callable[[list[Any]], Any]) -> Callable[[Any], Any]:
        """A function of the cost's list of arguments, as one of a point."""

        def call(whole: Any) -> Any:
            (factors, others), index = self._layout.split(whole), self._layout.index
            factors = factors if self._arity > 1 else [factors]
            return function([*others[:index], *factors, *others[index:]])

        return call

    def _join(self, point: Any, other_factors: OtherFactors) -> Any:
        if self.is_single:
            point, other_factors = in_single_precision((point, other_factors))
        return self._layout.join(point, other_factors)

    def _note_precision(self, *arrays: Any) -> None:
        for kind in (getattr(array, "dtype", None) for array in arrays):
            if kind == np.float16:
                raise ValueError(
                    "The cost or its gradient is in half precision (float16). "
                    "Compute both in float64 or float32."
                )
            if kind in (np.float32, np.complex64):
                self.precision = thin.SINGLE_EPS

    @staticmethod
    def _checked(gradients: OtherFactors, other_factors: OtherFactors) -> OtherFactors:
        arrays = tuple(real_array("The gradient", part) for part in gradients)
        for gradient, part in zip(arrays, other_factors):
            if gradient.shape != part.shape:
                raise ValueError(
                    f"The gradient has shape {gradient.shape} for an argument of "
                    f"shape {part.shape}. Return one array like each argument."
                )
        return arrays

    def _call(
        self, function: Callable[[Any], Any], point: Point, other_factors: OtherFactors
    ) -> Any:
        count_call()
        try:
            return function(self._join(point, other_factors))
        except Exception as error:
            if self.backend == "PyTorch" and not self.is_single and _is_mixed(error):
                self.is_single, self.precision = True, thin.SINGLE_EPS
                return self._call(function, point, other_factors)
            if not _is_singular(error) and self._needs_width_k(
                function, point, other_factors
            ):
                raise ValueError(
                    f"The cost or its gradient fails on factors of width "
                    f"{self._of_width_k(point)[0]}, though it works at a fixed width "
                    f"of k = {self._layout.variety.max_rank}. The width varies with "
                    "the rank: take it from the arguments, and size no array by k. "
                    "If the cost is singular at low rank, give a start of rank k."
                ) from error
            raise

    def _needs_width_k(
        self, function: Callable[[Any], Any], point: Point, other_factors: OtherFactors
    ) -> bool:
        def works(candidate: Point) -> bool:
            try:
                function(self._join(candidate, other_factors))
            except Exception:
                return False
            return True

        width, full = self._of_width_k(point)
        return (
            width != self._layout.variety.max_rank and works(full) and not works(point)
        )

    def _of_width_k(self, point: Any) -> tuple[int, Any]:
        """The width of a point, and some point of the full width."""
        (m, n), k = self._layout.variety.shape, self._layout.variety.max_rank
        s: Array = np.linspace(2, 1, k) * point.s.max()
        kind = point.u.dtype
        return len(point.s), Point(
            np.eye(m, k, dtype=kind), s, np.eye(k, n, dtype=kind)
        )
