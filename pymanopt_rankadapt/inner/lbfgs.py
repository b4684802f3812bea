"""The default inner solver: preconditioned L-BFGS on a stratum.

A step is A Vᵀ + U Bᵀ, and the gradient in these coordinates is (G V, Gᵀ U). The
singular vectors can turn quickly among themselves, so the memory is held in bases
that turn as little as possible, and then needs no transport at all.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..engine.line_search import Trial, wolfe_search
from ..engine.moves import Visit
from ..engine.run import Run
from ..engine.steps import moved_rest
from ..linalg import thin
from ..manifolds.retraction import TangentLine, positive
from ..objective.interface import Evaluation, Penalty, Preconditioner, Sides
from .memory import Memory

# Iterations after which the problem's preconditioner is built anew.
_REFRESH = 15
# The first steps of a run, at which the scale of a preconditioner is always measured.
_FIRST_USES = 10


class _Iterate(NamedTuple):
    """An evaluation, with rotations from its singular vectors to the steady bases."""

    at: Evaluation
    seen: Evaluation
    """With the regularization."""
    turn_u: Array
    turn_v: Array
    gradient: Array


class LBFGS:
    """Descends from the run's current point, and remembers between calls."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._iterate: _Iterate | None = None
        self._regularization: Penalty = 0.0
        self._preconditioner: Preconditioner | None = None
        self._scales: list[float] = []
        self.length = math.inf
        """About the norm of the last step."""
        self._uses = 0
        self._trust = 1.0
        """A factor for a calibrated preconditioner whose steps prove too long."""

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if no step is found."""
        at, last = self._run.current, self._iterate
        self._regularization = regularization
        if last is None or last.at is not at:
            self._restart(at)
        else:
            self._iterate = self._framed(at, last.turn_u, last.turn_v)
        age = 0
        while True:
            if age % _REFRESH == 0:
                penalty = self._run.penalty + regularization
                self._preconditioner = self._run.objective.preconditioner(
                    self._run.current, penalty
                )
            age += 1
            new = self._step()
            if new is None and self._memory.count:
                self._memory.count = 0
                new = self._step()
            if new is None:
                return False
            self._iterate = new
            if visit(new.at, new.seen):
                return True

    @property
    def row_scales(self) -> tuple[Array, Array] | None:
        """The preconditioner, if it only scales rows."""
        return self._preconditioner.row_scales if self._preconditioner else None

    def _restart(self, at: Evaluation) -> None:
        sizes = [at.gv.nbytes // 8, at.gtu.nbytes // 8, *(x.size for x in at.rest)]
        ends = np.cumsum(sizes).tolist()
        self._parts = [slice(end - size, end) for size, end in zip(sizes, ends)]
        self._blocks = [slice(ends[1]), *self._parts[2:]]
        if self._scales and not self._preconditioner and self._run.step:
            self._scales[0] = self._run.step
        # A long memory pays on hard problems, and is all but free on small ones.
        is_easy = at.residual is not None
        depth = min(max(50_000 // max(ends[-1], 1), 1 if is_easy else 4), 20)
        self._memory = Memory(ends[-1], 1 if depth < 4 else depth)
        self._iterate = self._framed(at, np.eye(at.rank), np.eye(at.rank))

    def _framed(self, at: Evaluation, turn_u: Array, turn_v: Array) -> _Iterate:
        seen = at.regularized(self._regularization)
        gradient = self._flat((seen.gv, seen.gtu, at.rest_gradient), turn_u, turn_v)
        return _Iterate(at, seen, turn_u, turn_v, gradient)

    def _flat(self, sides: Sides, turn_u: Array, turn_v: Array) -> Array:
        a, b, rest = sides
        flat = np.empty(self._parts[-1].stop)
        np.matmul(a, turn_v, out=thin.shaped_like(flat[self._parts[0]], a))
        np.matmul(b, turn_u, out=thin.shaped_like(flat[self._parts[1]], b))
        for part, array in zip(self._parts[2:], rest):
            flat[part] = np.ravel(array)
        return flat

    def _views(self, flat: Array, at: Evaluation) -> Sides:
        likes = at.gv, at.gtu, *at.rest
        a, b, *rest = (
            thin.shaped_like(flat[x], like) for x, like in zip(self._parts, likes)
        )
        return a, b, tuple(rest)

    def _precondition(self, flat: Array, here: _Iterate) -> Array:
        """Apply the preconditioner, perhaps in place."""
        run, given = self._run, self._preconditioner
        u, s, _ = here.at.point
        # A term λ·sum(s) adds λ/s to the curvature of turning a singular vector.
        stiffness = run.step * (run.penalty + self._regularization) / s
        is_stiff = stiffness.max(initial=0) > 0.5
        if given is None and not is_stiff:
            return flat
        a, b, rest = self._views(flat, here.at)
        if given and given.row_scales and not is_stiff:
            a *= given.row_scales[0]
            b *= given.row_scales[1]
            return flat
        sides = a @ here.turn_v.conj().T, b @ here.turn_u.conj().T, rest
        softness = 1 / (1 + stiffness)
        if given is None:
            a, b, rest = sides[0] * softness, sides[1] * softness, sides[2]
        else:
            a, b, rest = given.apply(here.at, sides)
        if is_stiff and (given is None or given.calibrated):
            # It adds none to changing a singular value, so restore that freedom.
            core = u.conj().T @ sides[0]
            freedom = np.sqrt(np.maximum(1 - 2 * softness, 0))
            core = (core + core.conj().T) * (freedom * freedom[:, None] / 2)
            a = a + u @ (core if given is None else run.step * core)
        return self._flat((a, b, rest), here.turn_u, here.turn_v)

    def _initial(self, flat: Array, here: _Iterate) -> Array:
        result = self._precondition(flat, here)
        if self._preconditioner and self._preconditioner.calibrated:
            if self._trust != 1:
                result *= self._trust
            return result
        if not self._scales:
            at = here.seen
            step = self._run.step or (abs(at.cost) or 1.0) / (
                at.gradient_norm**2 or 1.0
            )
            self._scales = [1.0 if self._preconditioner else step] * len(self._blocks)
        for block, scale in zip(self._blocks, self._scales):
            result[block] *= scale
        return result

    def _step(self) -> _Iterate | None:
        run, here = self._run, self._iterate
        assert here is not None
        direction = self._memory.descent(
            here.gradient, lambda x: self._initial(x, here)
        )
        a, b, rest = self._views(direction, here.at)
        rest = tuple(
            manifold.to_tangent_space(point, vector)
            for manifold, point, vector in zip(run.layout.others, here.at.rest, rest)
        )

        def slope(where: _Iterate) -> float:
            block, at = self._blocks[0], where.at
            others = run.layout.rest_inner_product(at.rest, at.rest_gradient, rest)
            return thin.dot(where.gradient[block], direction[block]) + others

        start_slope = slope(here)
        if not -math.inf < start_slope < 0:
            return None
        line = TangentLine(here.at.point, a, b, (here.turn_u, here.turn_v))

        def trial(step: float) -> Trial[_Iterate | None]:
            try:
                point, overlap_u, overlap_v = line.near(step)
            except thin.NotFinite:
                return Trial(step, math.inf, math.nan, None)
            point = point._replace(s=positive(point.s, here.at.point.s.max(initial=0)))
            others = moved_rest(run, here.at.rest, rest, step)
            at = run.evaluate(run.feasible(point), others)
            if at.cost == math.inf:
                return Trial(step, math.inf, math.nan, None)
            turns = (
                _rotation(overlap_u @ here.turn_u),
                _rotation(overlap_v @ here.turn_v),
            )
            new = self._framed(at, *turns)
            return Trial(step, new.seen.cost, slope(new), new)

        slack = run.slack(here.at)
        found = wolfe_search(trial, here.seen.cost, start_slope, 1.0, slack, 0.9)
        if found is None or (new := found.payload) is None:
            return None
        if found.step != 1:
            direction *= found.step
            self._trust = min(max(self._trust * found.step**0.5, 0.01), 1.0)
        self.length = found.step * line.length
        self._learn(direction, new.gradient - here.gradient, new)
        return new

    def _learn(self, step: Array, change: Array, here: _Iterate) -> None:
        curvature = thin.dot(step, change)
        if not 1e-300 < curvature < math.inf:
            self._memory.count = 0
            return
        self._memory.add(step, change, curvature)
        if self._preconditioner and self._preconditioner.calibrated:
            return
        # The user's preconditioner may be dear, and its scale changes slowly.
        self._uses += 1
        if self._preconditioner and self._uses > _FIRST_USES and self._uses % _REFRESH:
            return
        image = self._precondition(change.copy(), here)
        for index, block in enumerate(self._blocks):
            product = thin.dot(step[block], change[block])
            square = thin.dot(image[block], change[block])
            if product > 0.01 * curvature and square > 0:
                self._scales[index] = product / square


def _rotation(matrix: Array) -> Array:
    """The nearest orthogonal matrix, to the little accuracy that is needed."""
    if thin.dot(matrix, matrix) > len(matrix) - 0.05:
        return thin.polished(matrix)
    u, _, vt = thin.svd(matrix)
    return u @ vt
