"""A cost on general matrices, as the engine sees it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array
from ...applications.completion.observations import SINGLE_ERROR
from ...applications.completion.recognition import recognized
from ...applications.completion.samples import Samples
from ...applications.completion.variable_projection import VariableProjection
from ...linalg import blocks, thin
from ...linalg.partial_svd import partial_svd
from ...manifolds import BoundedRank
from ...manifolds.points import Point, from_product
from ...objective import normal, objective_of
from ...objective.iterate import Penalty
from ...objective.layout import OtherFactors
from ...objective.matrix_objective import Evaluation, Objective
from ...objective.normal import Spectrum
from ...objective.whitened import Change, Whitened, unwhitened
from ..variety import Budget, QuadraticModel, Sampling, Variety, variety_of
from .counted_objective import CountedObjective
from .frame_model import FrameModel
from .general_stratum import GeneralStratum
from .hessian_sketch import Response, respond
from .kronecker import whitened
from .learned_preconditioner import LearnedScaling
from .new_components import Equilibrated, preconditioned
from .reduced_penalty import ReducedPenalty

# Lanczos steps for a rough spectrum, in which a gap shows, and its spare vectors.
_ROUGH_STEPS, _SPARE = 5, 3
# With this many random cells for each unknown, a surplus component does not last.
_OVERSAMPLING = 2.5


class GeneralVariety(Variety):
    """A problem on ``BoundedRank`` or ``BoundedRankSphere``."""

    def __init__(
        self, objective: Objective, budget: Budget, rng: np.random.Generator
    ) -> None:
        super().__init__(objective.layout, budget, rng)
        self.objective = objective
        self.min_rank = self.layout.variety.constraint.min_rank
        self.is_convex = objective.is_convex
        self.is_quadratic = objective.is_builtin and objective.is_quadratic
        self.has_users_cost = not objective.is_builtin
        self._origin: Evaluation | None = None
        self._samples: Samples | None = objective.least_squares()
        self._response: Response | None = None
        self._is_examined = self._samples is not None
        self._is_read = objective.is_builtin
        self.counted, self._scaling = (
            CountedObjective(objective, budget, rng),
            LearnedScaling(rng),
        )

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self.objective.precision

    def describe(self) -> str:
        return self.objective.describe()

    def start(
        self, initial_point: Any
    ) -> tuple[Any, tuple[Point, OtherFactors] | None]:
        objective, given = self.objective, None
        zero, other_factors = self.layout.origin(self.rng)
        if initial_point is not None:
            given = self.layout.checked_start(initial_point, other_factors)
        if not objective.is_builtin:  # the plain call's errors are the clearest
            objective.cost(*(given or (zero, other_factors)))
        iterate = self.evaluate(zero, other_factors, True)
        if iterate.cost < math.inf:
            self._origin = iterate
        elif given and len(given[0].s):
            iterate = self.evaluate(*given)
        if iterate.cost < math.inf:
            objective.check(iterate)
        return self._origin, given

    def first_iterate(self, initial_point: Any) -> Evaluation:
        point, other_factors = self.layout.origin(self.rng)
        if initial_point is not None:
            point, other_factors = self.layout.checked_start(
                initial_point, other_factors
            )
        if len(point.s) < self.min_rank:
            point = self.random(1)
        return CountedObjective(self.objective, self.budget, self.rng).evaluate(
            point, other_factors
        )

    def evaluate(
        self, point: Point, other_factors: OtherFactors, is_free: bool = False
    ) -> Evaluation:
        return self.counted.evaluate(point, other_factors, is_free)

    def normal_spectrum(
        self, iterate: Any, count: int, tolerance: float, floor: float, **hints: Any
    ) -> Spectrum:
        part = self.counted.normal_part(iterate)
        top = normal.spectrum(
            iterate,
            part,
            count,
            self.rng,
            tolerance=tolerance,
            floor=floor,
            start=hints.get("start"),
            extra=2 * _SPARE if part.penalty else _SPARE,
            **({"max_steps": _ROUGH_STEPS} if hints.get("is_rough") else {}),
        )
        samples, (u, s, vt) = self._samples, iterate.point
        is_rounding = part.is_rounding or (
            not self.objective.is_builtin
            and samples is not None
            and samples.misfit(u * s, vt.conj().T) <= samples.rounding
        )
        return (
            top._replace(rounding=math.inf) if is_rounding and not top.penalty else top
        )

    def local(self, iterate: Any, regularization: Penalty, step: float) -> FrameModel:
        return FrameModel(self.counted, iterate, regularization, step, self._scaling)

    def random(self, rank: int) -> Point:
        point = from_product(*self.layout.random_factors(self.rng, rank))
        return point._replace(s=point.s / point.s[0])

    def arguments(self, point: Point) -> Any:
        return list(self.objective.as_argument(point))

    def forget(self) -> None:
        self.counted = CountedObjective(self.objective, self.budget, self.rng)
        self._origin = None

    def penalty(self, iterate: Any) -> float:
        return self.counted.penalty(iterate)

    def public_point(self, iterate: Any) -> Any:
        return super().public_point(unwhitened(iterate))

    def may_whiten(self, iterate: Any) -> bool:
        is_plain = not (
            self._is_read
            or iterate.other_factors
            or self.min_rank
            or self.penalty(iterate)
        )
        return is_plain and not self.objective.preconditioner(iterate, 0.0)

    def whiten(self, size: float) -> None:
        self._is_read = True
        if self._origin and (found := whitened(self.counted, self._origin, size)):
            self._use(found)

    def change_of_variable(self) -> tuple[Change, ...] | None:
        objective = self.counted.objective
        return objective.changes if isinstance(objective, Whitened) else None

    def calibrate(self, iterate: Any) -> None:
        if self.counted.objective is not self.objective and self.penalty(iterate):
            self._use(self.objective)  # only in X is it a sum of singular values

    def expressed(self, iterate: Any, is_public: bool = False) -> Evaluation:
        objective = self.counted.objective
        if objective.is_builtin:  # whose iterates are completed only on demand
            return iterate
        if is_public or not isinstance(objective, Whitened):
            return unwhitened(iterate)
        return objective.expressed(iterate)

    def sampling(self, iterate: Any, size: float) -> Sampling | None:
        (m, n), k, samples = self.shape, self.max_rank, self.objective.least_squares()
        most = (m * n / (k * (m + n - k)) - 1) / _OVERSAMPLING
        is_counted = (
            samples and not samples.is_weighted and iterate.residual is not None
        )
        curvature_variance = m * n / samples.size - 1 if samples and is_counted else 0.0
        if iterate.other_factors or curvature_variance > most:
            return None
        if not (is_counted and self._response):
            self._response = respond(self.counted, iterate, size)
        if (found := self._response) is None:
            return None
        curvature_variance = (
            curvature_variance if is_counted else found.curvature_variance
        )
        if (
            max(curvature_variance, found.scatter / found.evenness)
            > most + thin.SINGLE_EPS
        ):
            return None
        return Sampling(
            curvature_variance, iterate.residual if is_counted else found.normal_norm
        )

    def block(
        self, iterate: Any, top: Spectrum, window: int, has_gap: Callable[..., bool]
    ) -> tuple[Array, Callable[[int], Point]]:
        excess, descent = top.excess, top.descent
        if top.penalty:
            return excess, descent
        operator = self.counted.normal_part(iterate).operator
        magnitudes = None
        if is_clustered := excess[1:2].sum() > excess[0] / 2:
            magnitudes = self.objective.magnitudes(iterate)
        if is_clustered and (magnitudes or window > len(excess)):
            view = Equilibrated(operator, iterate.point, magnitudes)
            wide = partial_svd(
                view.operator,
                window,
                self.rng,
                extra=_SPARE,
                tolerance=0.05,
                max_steps=_ROUGH_STEPS,
                is_enough=has_gap,
            )
            excess = wide.values

            def descent(count: int) -> Point:
                return view.descent(wide.leading(count), self.rng)

        given = self.shapes_growth(iterate) and self.objective.preconditioner(
            iterate, 0.0
        )
        if not given:
            return excess, descent
        return excess, lambda count: preconditioned(
            iterate, operator, given, top, descent(count), self.rng
        )

    def shapes_growth(self, iterate: Any) -> bool:
        is_own = self.objective.is_builtin or iterate.other_factors
        return not is_own and self.objective.preconditioner(iterate, 0.0) is not None

    def first_step(self, iterate: Any, direction: Point) -> float | None:
        u, s, vt = direction
        curvature = self.objective.line_curvature(u * s, vt.conj().T)
        return thin.dot(s, s) / curvature if curvature and curvature > 0 else None

    def projection_model(
        self, iterate: Any, regularization: Penalty
    ) -> QuadraticModel | None:
        has_room = sum(self.shape) * iterate.rank**2 <= blocks.MAX_CELLS
        if self.misfit(iterate) is None or not has_room:
            return None
        return self._projection.model(iterate, regularization)

    def misfit(self, iterate: Any) -> float | None:
        if self.counted.objective is not self.objective:
            return None
        if not self._is_examined and iterate.rank and self._origin:
            self._is_examined = True
            with contextlib.suppress(thin.NotFinite):
                self._samples = recognized(self.counted, self._origin, iterate)
        if self._samples is None or self._origin is None:
            return None
        if iterate.residual is not None:
            return iterate.cost
        return max(iterate.cost - self._constant, 0.0)

    def data_rounding(self) -> float:
        samples = self._samples
        return SINGLE_ERROR**2 * self._data if samples and samples.rounding else 0.0

    def with_reduced_penalty(self, relief: float, budget: Budget) -> GeneralVariety:
        return GeneralVariety(ReducedPenalty(self.objective, relief), budget, self.rng)

    def stratum(self, rank: int) -> GeneralStratum:
        return GeneralStratum(self.counted, rank)

    def review(self, iterate: Any, is_undetermined: bool) -> None:
        self.objective.review(iterate, is_undetermined)

    def threads(self) -> AbstractContextManager[Any]:
        return self.objective.threads()

    def _use(self, objective: Objective) -> None:
        self.counted = CountedObjective(objective, self.budget, self.rng)
        self._scaling = LearnedScaling(self.rng)

    @cached_property
    def _data(self) -> float:
        """The misfit of zero."""
        assert self._samples and self._origin
        u, _, vt = self._origin.point
        return self._samples.least_squares(u, vt.T)[0] / 2

    @cached_property
    def _constant(self) -> float:
        """What the user's cost adds to the misfit."""
        assert self._origin
        constant = self._origin.cost - self._data
        return constant if abs(constant) > thin.SINGLE_EPS * self._data else 0.0

    @cached_property
    def _projection(self) -> VariableProjection:
        assert self._samples
        return VariableProjection(self.counted, self._samples)


variety_of.register(
    BoundedRank,
    lambda _, problem, *other_factors: GeneralVariety(
        objective_of(problem), *other_factors
    ),
)
