"""Hints for a rank increase on general matrices.

The steepest new components are the leading singular triplets of the normal part N. In
sampled data those are partly noise, and under a stiff cost they reduce it little.
``hessian_sketch.py`` measures the noise, and ``new_components.py`` has better
directions for both cases.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from ..._checks import Array
from ...linalg import thin
from ...linalg.partial_svd import partial_svd
from ...manifolds.points import Point
from ...objective.matrix_objective import Evaluation
from ...objective.normal import Spectrum
from ..optional_parts import GapTest, IncreaseHints, Sampling
from .entrywise_least_squares import EntrywiseLeastSquares
from .hessian_sketch import HessianSketch, sketch_hessian
from .new_components import Equilibrated, preconditioned
from .whitened_variable import WhitenedVariable

ROUGH_STEPS = 5
"""The block Lanczos steps after which a gap in the spectrum shows. Tuned."""
SPARE_VECTORS = 3
"""The vectors that a Lanczos block carries beyond those wanted. Tuned."""
# The relative residual of the triplets among which a gap is looked for. Tuned.
_GAP_TOLERANCE = 0.05
# With this many random entries for each unknown, a needless component does not last.
# Tuned.
_OVERSAMPLING = 2.5


class GeneralIncreaseHints(IncreaseHints[Evaluation]):
    """The hints for one run."""

    def __init__(
        self, variable: WhitenedVariable, least_squares: EntrywiseLeastSquares
    ) -> None:
        self._variable = variable
        self._objective = variable.objective
        self._least_squares = least_squares
        self._response: HessianSketch | None = None

    def sampling(self, iterate: Evaluation, size: float) -> Sampling | None:
        m, n = self._objective.layout.variety.shape
        k = self._objective.layout.variety.max_rank
        unknowns = k * (m + n - k)
        largest_variance = (m * n / unknowns - 1) / _OVERSAMPLING
        if iterate.other_factors:
            return None

        counted_sampling = None
        observed = self._least_squares.observed_count()
        if observed and iterate.residual is not None:
            counted_sampling = Sampling(m * n / observed - 1, iterate.residual)
        known_variance = counted_sampling.curvature_variance if counted_sampling else 0
        if known_variance > largest_variance:
            return None

        # The pattern of a built-in cost is fixed, so that one sketch of it is enough.
        if counted_sampling is None or self._response is None:
            self._response = sketch_hessian(self._variable.counted, iterate, size)
        response = self._response
        if response is None:
            return None
        sampling = counted_sampling or Sampling(
            response.curvature_variance, response.normal_norm
        )
        # Entries in bands or blocks determine less than as many random ones do.
        effective_variance = response.scatter / response.evenness
        variance = max(sampling.curvature_variance, effective_variance)
        return None if variance > largest_variance + thin.SINGLE_EPS else sampling

    def new_components(
        self, iterate: Evaluation, spectrum: Spectrum, window: int, has_gap: GapTest
    ) -> tuple[Array, Callable[[int], Point]]:
        slopes = spectrum.excess
        components: Callable[[int], Point] = spectrum.descent
        if spectrum.penalty:
            return slopes, components
        rng = self._variable.counted.rng
        operator = self._variable.counted.normal_part(iterate).operator

        is_clustered = slopes[1:2].sum() > slopes[0] / 2
        magnitudes = self._objective.magnitudes(iterate) if is_clustered else None
        if is_clustered and (magnitudes or window > len(slopes)):
            equilibrated = Equilibrated(operator, iterate.point, magnitudes)
            triplets = partial_svd(
                equilibrated.operator,
                window,
                rng,
                extra=SPARE_VECTORS,
                tolerance=_GAP_TOLERANCE,
                max_steps=ROUGH_STEPS,
                is_enough=has_gap,
            )
            slopes = triplets.values

            def components(count: int) -> Point:
                return equilibrated.descent(triplets.leading(count), rng)

        if not self.is_preconditioned(iterate):
            return slopes, components
        preconditioner = self._objective.preconditioner(iterate, 0.0)
        assert preconditioner is not None
        turn = partial(preconditioned, iterate, operator, preconditioner, spectrum)
        return slopes, lambda count: turn(components(count), rng)

    def is_preconditioned(self, iterate: Evaluation) -> bool:
        if self._objective.is_builtin or iterate.other_factors:
            return False
        return self._objective.preconditioner(iterate, 0.0) is not None

    def exact_step(self, iterate: Evaluation, direction: Point) -> float | None:
        u, s, vt = direction
        curvature = self._objective.line_curvature(u * s, vt.conj().T)
        if curvature is None or not curvature > 0:
            return None
        return thin.dot(s, s) / curvature
