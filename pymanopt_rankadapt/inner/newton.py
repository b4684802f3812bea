"""Newton and Gauss–Newton steps for any cost, in a preconditioned Krylov space."""

from __future__ import annotations

from collections.abc import Callable

from .._checks import Array
from ..engine.run import Run
from ..engine.steps import moved_rest
from ..linalg import thin
from ..linalg.lanczos import MAX_BASIS, Lanczos
from ..manifolds.points import from_product
from ..manifolds.retraction import positive
from ..objective.hessian import Hessian
from ..objective.interface import Evaluation, Penalty, Sides
from .models import Step
from .scaling import LearnedScaling

# The least and the most vectors in a Krylov basis.
_DEPTHS = 20, 400
# The relative residual of a step's linear system.
_TOLERANCE = 1e-2


class Newton:
    """Makes quadratic models from differences of the gradient."""

    needs_correction = True

    def __init__(self, run: Run) -> None:
        self._run, self._scaling = run, LearnedScaling(run)

    def model(
        self, at: Evaluation, regularization: Penalty, is_near_last: bool = False
    ) -> _Model:
        """The model at an iterate."""
        run = self._run
        if (hessian := run.hessian(at, regularization)) is None:
            raise thin.NotFinite("The Hessian")
        given = run.objective.preconditioner(at, hessian.penalty)
        if given is None and not is_near_last:
            self._scaling.learn(hessian)
        apply = given.apply if given else self._scaling.apply
        return _Model(run, hessian, at.regularized(regularization), apply)


class _Model:
    def __init__(
        self,
        run: Run,
        hessian: Hessian,
        seen: Evaluation,
        precondition: Callable[[Evaluation, Sides], Sides],
    ) -> None:
        self._run, self._hessian, self._apply = run, hessian, precondition
        self._gradient = hessian.flat((seen.gv, seen.gtu, seen.rest_gradient))
        self._space: tuple[bool, Lanczos] | None = None

    def step(self, damping: float, is_exact: bool) -> Step:
        hessian = self._hessian
        if self._space is None or self._space[0] != is_exact:
            depth = min(max(MAX_BASIS // (2 * hessian.size), _DEPTHS[0]), _DEPTHS[1])
            self._space = (
                is_exact,
                Lanczos(
                    lambda x: hessian.times(x, is_exact),
                    self._precondition,
                    self._gradient,
                    depth,
                ),
            )
        space = self._space[1]
        space.grow(not space.size)
        # A preconditioner of the user's has no scale of its own.
        unit = max(map(abs, space.extremes()[:2])) if space.size else 1.0
        flat, gain, curvature = space.minimize(damping * unit, _TOLERANCE)
        sides = hessian.tangent(flat)
        return Step(
            gain, hessian.length(sides), curvature / unit, lambda: self._trial(sides)
        )

    def _precondition(self, flat: Array) -> Array:
        hessian = self._hessian
        return hessian.flat(self._apply(hessian.at, hessian.sides(flat)))

    def _trial(self, sides: Sides) -> Evaluation:
        """Move both factors. If that rises, try the other ways to share the step.

        They differ in second order. One keeps each row of X that the step leaves
        alone, and the other each column, which matters where those are stiff.
        """
        hessian, (a, b, rest) = self._hessian, sides
        trial = self._moved(sides)
        if trial.cost <= hessian.at.cost:
            return trial
        u, v = hessian.u, hessian.v
        across, down = u.conj().T @ a, v.conj().T @ b
        by_rows = self._moved((a + u @ down.conj().T, b - v @ down, rest))
        by_columns = self._moved((a - u @ across, b + v @ across.conj().T, rest))
        return min(trial, by_rows, by_columns, key=lambda x: x.cost)

    def _moved(self, sides: Sides) -> Evaluation:
        run, at = self._run, self._hessian.at
        (u, s, vt), (a, b, rest) = at.point, sides
        point = from_product(u + a / s, vt.conj().T * s + b)
        point = point._replace(s=positive(point.s, s[0]))
        return run.evaluate(run.feasible(point), moved_rest(run, at.rest, rest, 1.0))
