"""The line searches, on functions of one variable."""

import math

import pytest

from pymanopt_rankadapt.solver.line_search import Trial, armijo_search, wolfe_search

# Each gives the value and the derivative, and is least at 1.
CURVES = {
    "quadratic": lambda t: ((t - 1) ** 2, 2 * (t - 1)),
    "quartic": lambda t: (t**4 / 4 - t, t**3 - 1),
    "hyperbola": lambda t: (math.hypot(1, t - 1), (t - 1) / math.hypot(1, t - 1)),
    "barrier": lambda t: (
        (-t - math.log(2 - t), 1 / (2 - t) - 1) if t < 2 else (math.inf, math.nan)
    ),
}


def along(curve, length=1.0, height=1.0):
    """A trial function in these units, with the cost and the slope at zero."""

    def trial(step):
        value, slope = curve(step / length)
        return Trial(step, height * value, height * slope / length, step / length)

    return trial, trial(0.0).cost, trial(0.0).slope


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("first", [1e-12, 0.3, 5, 1e3, 1e12])
@pytest.mark.parametrize("flatness", [0.1, 0.5])
def test_a_step_meets_the_strong_wolfe_conditions_in_any_units(name, first, flatness):
    value, slope = CURVES[name](0.0)
    for length, height in (1, 1), (1e-40, 1e30), (1e40, 1e-30):
        trial, *start = along(CURVES[name], length, height)
        found = wolfe_search(trial, *start, first * length, 1e-15 * height, flatness)
        new_value, new_slope = CURVES[name](found.payload)
        assert found == trial(found.step)
        assert new_value <= value + 1e-4 * found.payload * slope
        # The trials within a bracket are limited, and a huge one can use them up.
        assert abs(new_slope) <= flatness * abs(slope) or first == 1e12


@pytest.mark.parametrize("first", [1e-3, 0.3, 5, 1e3])
@pytest.mark.parametrize("constant", [0, 1e20])
def test_slopes_find_a_quadratics_minimum_even_if_costs_are_level(first, constant):
    steps = []

    def trial(step):
        steps.append(step)
        return Trial(step, constant + (step - 1) ** 2, 2 * (step - 1), None)

    found = wolfe_search(trial, constant + 1, -2, first, 1e-15 * (constant + 1), 0.1)
    assert found.step == pytest.approx(1, 1e-10) and len(steps) == 2


def test_a_loose_search_keeps_a_lower_step_that_overshoots():
    assert wolfe_search(*along(CURVES["quadratic"]), 1.95, 1e-15, 0.9).step == 1.95


def test_a_kink_gives_the_lowest_step_that_was_tried():
    costs = []

    def kink(t):
        costs.append(abs(t - 1))
        return costs[-1], math.copysign(1, t - 1)

    assert wolfe_search(*along(kink), 0.3, 1e-15, 0.1).cost == min(costs) < 0.1


def test_a_cost_without_a_lower_bound_gives_a_finite_step():
    found = wolfe_search(*along(lambda t: (-t, -1.0)), 1.0, 0.0, 0.1)
    assert -math.inf < found.cost < -1e100


@pytest.mark.parametrize("value", [1.0, math.inf, math.nan])
def test_no_step_is_found_where_the_cost_never_falls(value):
    def trial(step):
        return Trial(step, value, 1.0, None)

    assert wolfe_search(trial, 0.0, -1.0, 1.0, 1e-15, 0.1) is None
    assert armijo_search(trial, 0.0, -1.0, 1.0, 0.5, 1e-4) is None


@pytest.mark.parametrize("first", [0.1, 3, 1e9])
@pytest.mark.parametrize("contraction", [0.1, 0.5])
@pytest.mark.parametrize("share", [1e-4, 0.6])
def test_backtracking_takes_the_first_step_that_gains_enough(first, contraction, share):
    found = armijo_search(*along(CURVES["quadratic"]), first, contraction, share)
    # (t − 1)² − 1 ≤ −2 share t up to t = 2 (1 − share).
    count = max(math.ceil(math.log(2 * (1 - share) / first, contraction)), 0)
    assert found.step == pytest.approx(first * contraction**count)
