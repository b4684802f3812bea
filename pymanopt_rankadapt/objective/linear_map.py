"""A sparse matrix or an operator, as a constant in a cost."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.sparse.linalg import LinearOperator

from .._checks import Array
from .primitives import Arrays, BackendArray, Primitive


class LinearMap:
    """A constant A for which ``A @ x`` differentiates in Autograd, JAX and PyTorch.

    ``x`` is a vector or a matrix of the cost's backend. The product keeps its
    precision, and is complex if either is.

    Args:
        a: A SciPy sparse matrix, which is not copied if it is in CSR form, or a
            ``LinearOperator`` that also multiplies by its adjoint.

    Raises:
        TypeError: For anything else. A dense array needs no wrapping.

    Example:
        >>> import autograd, autograd.numpy as np, scipy.sparse
        >>> a = LinearMap(scipy.sparse.csr_array([[1.0, 2.0], [0.0, 3.0]]))
        >>> autograd.grad(lambda x: np.sum(a @ x))(np.zeros(2))
        array([1., 5.])
    """

    __array_ufunc__ = None  # so that NumPy does not multiply it entry by entry

    def __init__(
        self, a: scipy.sparse.sparray | scipy.sparse.spmatrix | LinearOperator
    ) -> None:
        if scipy.sparse.issparse(a) and a.ndim == 2:
            a = scipy.sparse.csr_array(a)
        elif not isinstance(a, LinearOperator):
            raise TypeError(
                "a must be a SciPy sparse matrix or a LinearOperator, got "
                f"{type(a).__name__}. Use a dense array in the cost as it is."
            )
        self._a = a
        self.shape = a.shape
        self._product = _Product(self)

    @cached_property
    def T(self) -> LinearMap:
        """The transpose, without conjugation."""
        transposed = LinearMap(self._a.T)
        vars(transposed)["T"] = self  # fills the cache, so that A.T.T is A
        return transposed

    def __matmul__(self, x: BackendArray) -> BackendArray:
        shape = tuple(getattr(x, "shape", ()))
        if len(shape) not in (1, 2) or shape[0] != self.shape[1]:
            raise ValueError(
                f"A LinearMap of shape {self.shape} multiplies a vector or a matrix "
                f"with {self.shape[1]} rows, got shape {shape}."
            )
        return self._product(x)[0]

    def __rmatmul__(self, x: BackendArray) -> BackendArray:
        if x.ndim == 2:
            return (self.T @ x.T).T
        return self.T @ x


class _Product(Primitive):
    """The map x ↦ A x, which is its own derivative, with the transpose y ↦ Aᵀ y."""

    def __init__(self, linear_map: LinearMap) -> None:
        self._map = linear_map

    def compute(self, *arrays: Array) -> Arrays:
        return (self._map._a @ arrays[0],)

    def shapes(self, *arrays: BackendArray) -> list[tuple[int, ...]]:
        return [(self._map.shape[0], *arrays[0].shape[1:])]

    def dtype(self, *dtypes: DTypeLike) -> np.dtype:
        """Keep the precision of x, whatever that of A is."""
        is_complex = self._map._a.dtype.kind == "c"
        return np.result_type(np.complex64 if is_complex else np.float32, *dtypes)

    def forward(self, arrays: Arrays, tangents: Arrays) -> Arrays:
        return self(tangents[0])

    def backward(self, arrays: Arrays, cotangents: Arrays) -> Arrays:
        return (self._map.T @ cotangents[0],)
