import numpy as np
import pytest
from support import dense, dense_stationarity, gaussian, oversampled, solve

from pymanopt_rankadapt import problems
from pymanopt_rankadapt.applications.completion.factored_iteration import FactoredModel


@pytest.mark.parametrize("dtype", [float, complex])
def test_deferred_iterates_are_what_they_claim(dtype, monkeypatch):
    rng, calls, seen = np.random.default_rng(0), [], []
    truth = gaussian(rng, (150, 5), dtype) @ gaussian(rng, (5, 140), dtype)
    values, cells = oversampled(rng, truth, 5, 6)
    values = values + 0.01 * rng.standard_normal(len(values))
    advance = FactoredModel.line
    monkeypatch.setattr(
        FactoredModel, "line", lambda *x: calls.append(x) or advance(*x)
    )
    result = solve(problems.completion((values, cells), 5), callback=seen.append)
    assert result.converged and len(calls) > len(seen) / 2
    for state in seen:
        gradient = 0 * truth
        gradient[cells] = dense(state.point)[cells] - values
        assert state.cost == pytest.approx(np.linalg.norm(gradient) ** 2 / 2)
        if dtype is float:
            norm = dense_stationarity(state.point, gradient, state.rank)
            assert state.gradient_norm == pytest.approx(norm, 0.1)
