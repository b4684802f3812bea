"""A slice of ``benchmarks/verdicts.py``, whose oracle shares no code with ours."""

import importlib
from pathlib import Path

import pytest

# After the first seeds come those that once had a false verdict, or raised.
SEEDS = (
    *range(60),
    425,
    620,
    100_123,
    100_186,
    100_207,
    200_975,
    204_735,
    300_178,
    300_275,
    400_020,
    400_597,
)


@pytest.fixture
def attempt(monkeypatch):
    pytest.importorskip("threadpoolctl")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module("verdicts").attempt


@pytest.mark.parametrize("seed", SEEDS)
def test_no_verdict_is_false(attempt, seed):
    outcome = attempt(seed, evaluations=5000)
    assert not outcome.falsehood, outcome.account
