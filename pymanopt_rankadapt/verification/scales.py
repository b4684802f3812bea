"""The scales against which a gradient and a step are small or not.

Each factor x of the point has its own. Its **cost scale** is how much the cost changes
when x changes by its own size,

    E = |⟨∇f, x⟩| + |⟨x, ∇²f x⟩| + λ ‖X‖_*,

with λ the weight of any nuclear norm. E moves with the units of f and of x, and not
with a constant in f. Where x cannot be scaled, as on a sphere, or scaling it does
nothing, E is ‖x‖² ‖∇²f z‖ for a random unit tangent vector z.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from pymanopt.manifolds import Euclidean

from .._checks import Array
from ..linalg import thin
from .candidate import Candidate
from .chart import Chart, Scales, plain_chart
from .verdict import STEP_TOLERANCES

MOVE = 0.01
"""The relative move that measures a scale: far above rounding, and short enough for
most costs to be nearly quadratic. A kink swells the scale by at most one over this."""
# A move that overflows is shortened by this factor, at most so often.
_SHORTENING, _RETRIES = 100.0, 4
# A cost scale may be lost in rounding below this many rounding errors of a typical one.
_ULPS = 1e3
# It is not, if a move this many times longer gives the same to within this share.
_LONGER, _AGREEMENT = 4.0, 0.1
# The sizes that are tried for a factor at zero: wide enough for data of any sane scale.
_SIZES = 2.0 ** np.arange(-128, 129, 2)
# The change to look for there if the cost is zero too. Single precision holds it.
_LEAST_CHANGE = 1e-30
# Sweeps of equilibration. Each halves the logarithm of the imbalance at least.
_SWEEPS = 12
# One that leaves more than this share of it is undone. No units exist then: a row may
# act only through another, as under a fixed norm, and shrinks along with that.
_PROGRESS = 0.9
# Rows keep their units while those would change by less than this against each other.
_UNEVEN = 10.0
# A row whose response is only rounding would get an ever larger unit. So none exceeds
# the typical unit by more than this, unless the row's entries are as much larger.
_MOST_UNIT = 1e3


def equilibrated(candidate: Candidate, rng: np.random.Generator) -> Candidate:
    """Choose units in which a random move changes all rows of the gradient alike.

    This is Ruiz's (2001) equilibration of the Hessian, with row norms that are
    estimated from products (Bradley and Murray 2011).
    """
    u, s, vt = candidate.iterate.point
    entries = [np.linalg.norm(side * s, axis=1) for side in (u, vt.T)]
    scaling = [np.ones(len(x)) for x in entries]
    reach, before, last = MOVE, candidate, math.inf
    for _ in range(_SWEEPS):
        responses = candidate.row_responses(reach, rng)
        if responses is None:
            reach /= _SHORTENING
            continue
        better = list(map(_better_units, scaling, responses, entries))
        changes = [new / old for new, old in zip(better, scaling)]
        imbalance = max((x.max() / x.min() for x in changes), default=1.0)
        if imbalance < _UNEVEN:
            break
        if imbalance > last**_PROGRESS:
            return before
        scaling, before, last = better, candidate, imbalance
        candidate = candidate.with_scaling(scaling)
        reach = MOVE
    return candidate


def _better_units(scaling: Array, responses: Array, entries: Array) -> Array:
    is_felt = responses > 0
    if not is_felt.any():
        return scaling
    ratios = np.where(is_felt, responses / np.median(responses[is_felt]), 1.0)
    scaling = scaling / np.sqrt(ratios)
    relative_entries = entries / (np.median(entries) or math.inf)
    most = _MOST_UNIT * np.maximum(relative_entries, 1)
    return np.minimum(scaling / np.median(scaling), most)


def _radial_scale(candidate: Candidate, move: float) -> float:
    """The cost scale E of a matrix that can be scaled, from one evaluation."""
    iterate = candidate.iterate
    shrunk = iterate.point._replace(s=(1 - move) * iterate.point.s)
    near = candidate.evaluate(shrunk, iterate.other_factors).iterate
    scale = abs(iterate.radial_slope) + candidate.penalty * float(
        iterate.singular_values.sum()
    )
    if near.cost < math.inf:
        scale += abs(iterate.radial_slope - near.radial_slope / (1 - move)) / move
    return scale


def _curvature_along_new_component(
    candidate: Candidate, rng: np.random.Generator
) -> float:
    is_full = candidate.rank == candidate.layout.variety.max_rank
    if is_full or not candidate.rank or candidate.claims_convexity:
        return 0.0
    new = candidate.random_component(rng)
    wider = candidate.widened(new._replace(s=MOVE * candidate.size * new.s))
    change = abs(wider.cost - candidate.cost)
    is_measurable = (
        _ULPS * candidate.precision * abs(candidate.cost) < change < math.inf
    )
    length = MOVE * candidate.coordinates().unit_length
    return change / length**2 if is_measurable else 0.0


def measure(candidate: Candidate, tolerance: float, rng: np.random.Generator) -> Scales:
    """Take the scales of each factor, by about two evaluations for each."""
    others = list(
        zip(candidate.layout.other_manifolds, candidate.iterate.other_factors)
    )
    count = 1 + len(others)
    chart = plain_chart(candidate)
    sizes = np.array(
        [
            chart.coordinates.unit_length,
            *map(thin.norm, candidate.iterate.other_factors),
        ]
    )
    radials, curvatures = np.zeros((2, count))
    for factor in np.flatnonzero(sizes).tolist():
        direction = chart.random(rng, factor)
        curvatures[factor] = _curvature(chart, direction, factor)
        if factor == 0:
            # A cost that is constant at this rank takes its curvature from the next.
            along_new = _curvature_along_new_component(candidate, rng)
            if curvatures[0] < _ULPS * candidate.precision * along_new / MOVE:
                curvatures[0] = along_new
        typical = curvatures[factor] * sizes[factor] ** 2
        if factor == 0 and not candidate.is_on_constraint_set:
            radial = partial(_radial_scale, candidate)
        elif factor and isinstance(others[factor - 1][0], Euclidean):
            radial = partial(_radial_scale_of_array, chart, factor)
        else:
            continue
        radials[factor] = _unless_rounding(radial, candidate.precision * typical)
    costs = np.where(radials, radials, curvatures * sizes**2)

    # A factor that adds less than the matrix may be off by is zero, and takes the
    # matrix's scale. The matrix takes none from the others, which may be huge offsets.
    visible = max(MOVE**2 * max(abs(candidate.cost), costs.max()), _LEAST_CHANGE)
    for factor in range(1, count):
        if costs[factor] <= (STEP_TOLERANCES * tolerance) ** 2 * costs[0]:
            direction = chart.random(rng, factor)
            direction /= thin.norm(direction) or 1.0
            along = partial(_change_along, chart, direction)
            size, change = _size_that_matters(along, costs[0] or visible)
            if size > sizes[factor]:
                sizes[factor], curvatures[factor] = size, change / size**2
            costs[factor] = costs[0] or change
    matrix_size = candidate.size
    if not candidate.rank:
        new = candidate.random_component(rng)

        def grown(size: float) -> Candidate:
            return candidate.widened(new._replace(s=np.full(1, size)))

        matrix_size, change = _size_that_matters(
            lambda size: grown(size).cost - candidate.cost, visible
        )
        sizes[0] = grown(matrix_size).coordinates().unit_length
        curvatures[0] = change / sizes[0] ** 2
        costs[0] = matrix_size * candidate.gradient_size(rng)
    curvatures = np.where(curvatures, curvatures, costs / sizes**2)
    curvatures = np.where(curvatures, curvatures, visible / sizes**2)
    return Scales(sizes, costs, curvatures, matrix_size)


def _unless_rounding(scale: Callable[[float], float], rounding: float) -> float:
    """The scale that a move measures, or zero if that is only a rounding error.

    ``rounding`` is a bound, which a stiff cost stays far below. So a scale under it is
    measured again, by a longer move. That would shrink an error in proportion.
    """
    found = scale(MOVE)
    if found > _ULPS * rounding:
        return found
    again = scale(_LONGER * MOVE)
    return found if abs(again - found) <= _AGREEMENT * found else 0.0


def _curvature(chart: Chart, direction: Array, factor: int) -> float:
    """‖∇²f z‖ / ‖z‖ within one factor, from a long difference."""
    if not direction.any():
        return 0.0
    step = direction * MOVE / chart.relative_changes(direction).max()
    # The chart bends within the least singular value, but only both sides together.
    step *= min(chart.reach(step) ** 0.5 * MOVE**0.5, 1)
    for _ in range(_RETRIES):
        cost, gradient = chart.sample(step)
        if cost < math.inf:
            return chart.norms(gradient - chart.gradient)[factor] / thin.norm(step)
        step = step / _SHORTENING
    raise thin.NotFinite


def _radial_scale_of_array(chart: Chart, factor: int, move: float) -> float:
    ray = np.zeros(len(chart.gradient))
    ray[chart.blocks[factor]] = chart.candidate.iterate.other_factors[
        factor - 1
    ].ravel()
    slope = thin.dot(chart.gradient, ray)
    cost, gradient = chart.sample(-move * ray)
    if cost == math.inf:
        return abs(slope)
    return abs(slope) + abs(slope - thin.dot(gradient, ray)) / move


def _change_along(chart: Chart, direction: Array, size: float) -> float:
    return chart.sample(size * direction)[0] - chart.candidate.cost


def _size_that_matters(
    change: Callable[[float], float], target: float
) -> tuple[float, float]:
    """The least size at which the cost changes by a target, and the change there.

    A factor that the cost does not depend on by itself gets the size one.
    """
    index = bisect.bisect(_SIZES, False, key=lambda x: abs(change(x)) > target)
    if index == len(_SIZES):
        return 1.0, target
    found = abs(change(_SIZES[index]))
    return float(_SIZES[index]), found if found < math.inf else target
