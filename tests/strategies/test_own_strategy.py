"""Strategies written against the public interface alone."""

import numpy as np
import pytest
from support import approximation, error, solve, truncated, with_spectrum

from pymanopt_rankadapt import Event, Status
from pymanopt_rankadapt.strategies import Auto, Jump, Solve, Strategy

TARGET = with_spectrum(np.random.default_rng(0), 12, 9, [5, 3, 2, 1])


def following(moves):
    return type("Own", (Strategy,), {"moves": staticmethod(moves)})()


def test_the_view_tells_the_truth():
    def moves(run):
        assert (run.current.rank, run.iteration, run.max_rank) == (0, 0, 3)
        assert run.threshold == pytest.approx(1e-9, rel=0.1)
        np.testing.assert_allclose(run.normal_slopes(2), [10, 6])
        yield Jump(run.increased(by=7))
        np.testing.assert_allclose(run.current.singular_values, [5, 3, 2])
        assert run.increased() is None and run.is_stationary()
        assert run.truncated(1).cost == pytest.approx(9 + 4 + 1)
        with pytest.raises(ValueError, match="rank must be"):
            run.truncated(4)

    result = solve(approximation(TARGET, 3), strategy=following(moves))
    assert result.converged and error(result.point, truncated(TARGET, 3)) < 1e-10


@pytest.mark.parametrize("status", [None, Status.STOPPING_RULE])
def test_a_strategy_that_stops_short_is_not_converged(status):
    def moves(run):
        yield Jump(run.increased())
        yield Solve(lambda iterate: iterate.gradient_norm <= run.threshold)
        return status

    result = solve(approximation(TARGET, 3), strategy=following(moves))
    assert result.rank == 1 and result.status is (status or Status.STALLED)


def test_a_solve_of_no_steps_takes_none():
    def moves(run):
        before = run.iteration
        yield Solve(lambda iterate: False, max_steps=0)
        assert run.iteration == before
        return Status.STOPPING_RULE

    start = truncated(TARGET[::-1], 2)
    result = solve(approximation(TARGET, 3), start, strategy=following(moves))
    assert result.status is Status.STOPPING_RULE


def test_a_strategy_can_hand_over_to_another():
    def moves(run):
        yield Jump(run.increased(2), Event.ESCAPE)
        return (yield from Auto().moves(run))

    result = solve(approximation(TARGET, 6), strategy=following(moves))
    assert result.history[1].event is Event.ESCAPE
    assert result.converged and result.rank == 4


def test_anything_but_a_move_is_refused():
    with pytest.raises(TypeError, match="Solve or Jump"):
        solve(approximation(TARGET, 3), strategy=following(lambda run: iter([3])))
