"""The dense Schur complement, against one formed from the whole Jacobian."""

import numpy as np
import pytest
import scipy.sparse

from pymanopt_rankadapt.applications.completion.schur import SchurPattern
from pymanopt_rankadapt.linalg import blocks


@pytest.mark.parametrize("rank", [1, 3])
def test_complement(rank):
    rng, m, n = np.random.default_rng(0), 9, 30
    weights = rng.random((m, n)) * (rng.random((m, n)) < rng.random(n))
    kept, other = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    by_kept = np.einsum("ik,ja->ijka", np.eye(m), other).reshape(m * n, -1)
    by_other = np.einsum("jk,ia->ijka", np.eye(n), kept).reshape(m * n, -1)
    a, b = (np.sqrt(weights).reshape(-1, 1) * x for x in (by_kept, by_other))
    ridged = b.T @ b + 0.1 * np.eye(n * rank)
    wanted = a.T @ a - a.T @ b @ np.linalg.solve(ridged, b.T @ a)

    own = blocks.unpacked(weights @ blocks.packed_squares(other), rank)
    sums = blocks.unpacked(weights.T @ blocks.packed_squares(kept), rank)
    pattern = SchurPattern(scipy.sparse.csr_array(weights.T))
    found = pattern.complement(kept, other, own, blocks.BlockInverse(sums, 0.1))
    np.testing.assert_allclose(found, wanted, atol=1e-9)
