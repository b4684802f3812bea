"""Sparse factorizations of Hermitian matrices, shifted until they are definite."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from ..._checks import Array

# A band ordering bounds the work of a factorization. A better ordering saves about a
# hundredfold, so one is tried if that bound is within this many products.
_BAND_WORK = 2e4
# It is kept if its factors hold at most this many times the matrix's entries.
_FILL = 30
# The factor by which a shift grows, and how often.
_GROWTH, _TRIES = 8.0, 40


class Factorization(NamedTuple):
    """That of a matrix plus ``shift`` times I, whose pivots show it to be definite."""

    solve: Callable[[Array], Array]
    shift: float
    products: float
    """Its work, in products of the matrix with a vector."""


class Factorizer:
    """Factors matrices of one pattern, for as long as that is affordable."""

    def __init__(self, pattern: Any) -> None:
        n = pattern.shape[0]
        pattern = scipy.sparse.csr_array(abs(pattern) + scipy.sparse.eye_array(n))
        self._size = pattern.nnz
        # A few full rows go last, and would hide the band of the others.
        is_thin = np.diff(pattern.indptr) <= max(10 * n**0.5, 10 * self._size / n)
        pattern = pattern[is_thin][:, is_thin]
        order = reverse_cuthill_mckee(scipy.sparse.csr_matrix(pattern), True)
        pattern = pattern[order][:, order]
        firsts = np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
        widths = np.arange(len(order)) - firsts + float(n - len(order))
        self.is_affordable = bool(widths @ widths <= _BAND_WORK * self._size)

    def definite(
        self, matrix: Any, shift: float, tries: int = _TRIES
    ) -> Factorization | None:
        """Factor at the first shift, from this one up, that gives positive pivots."""
        unit = scipy.sparse.eye_array(matrix.shape[0], format="csc")
        for attempt in range(tries if self.is_affordable else 0):
            try:
                factors = splu(
                    scipy.sparse.csc_array(matrix + shift * unit),
                    "MMD_AT_PLUS_A",
                    diag_pivot_thresh=0,
                    options={"SymmetricMode": True},
                )
            except RuntimeError:  # a pivot of zero
                shift *= _GROWTH
                continue
            upper = factors.U
            self.is_affordable = factors.nnz <= _FILL * self._size
            is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
            if is_symmetric and upper.diagonal().real.min() > 0:
                heights = np.diff(upper.indptr).astype(float)
                work = (attempt + 1) * heights @ heights / self._size
                return Factorization(factors.solve, shift, work)
            if not self.is_affordable:
                break
            shift *= _GROWTH
        return None
