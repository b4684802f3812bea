"""How the multipliers and weights of a program change between rounds."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Array
from ...linalg import thin
from .program import Program
from .program_lagrangian import State

# ρ grows by this factor unless the residual has fallen by as much. A heavy ρ costs
# nothing where the Schur complement is factored, and it then grows by the square.
_GROWTH = 3.0
# Multipliers that grow by this factor in a round, under a ρ beyond the second number,
# are on their way to infinity. So they are where no feasible X is definite.
_DIVERGING, _STIFF = 1.2, 1e3
# They are then sent on by this many times their last move.
_EXTRAPOLATION = 2.0


class Schedule:
    """The λᵢ and ρᵢ of the next round."""

    def __init__(self, program: Program, unit: float, size: float) -> None:
        """``unit`` is the norm of C, and ``size`` a guess at that of X."""
        self._norms = np.where(program.forms.norms, program.forms.norms, 1.0)
        self._signs, self._size = program.face_signs, size
        self._scaling = unit / size / self._norms**2 * (self._signs == 0)
        self.multipliers, self.weight = self._signs * unit / self._norms, 1.0
        self._last, self._residual, self._value = self.multipliers, math.inf, -math.inf
        self._is_extrapolated, self._is_equality = False, program.is_equality

    @property
    def weights(self) -> Array:
        return self.weight * self._scaling

    def change(self, state: State) -> float:
        """What the next update of the multipliers is worth, in the cost's units."""
        return thin.norm((state.updated - self.multipliers) * self._norms) * self._size

    def lighten(self) -> None:
        self.weight = max(self.weight / _GROWTH**2, 1.0)

    def update(
        self, state: State, value: float, allowed: float, is_broken: Array, haste: int
    ) -> None:
        """Go on from a round whose least cost, the dual function, was ``value``.

        The constraints may be worth ``allowed`` in the end. ρ may grow ``haste`` times.
        """
        found, norms, is_face = state.updated, self._norms, self._signs != 0
        residual = thin.norm(state.residual / norms * ~is_face)
        is_diverging = thin.norm(found * norms * ~is_face) > _DIVERGING * thin.norm(
            self._last * norms * ~is_face
        ) and (value > self._value or not self._is_extrapolated)
        if residual > self._residual / _GROWTH and not (
            is_diverging and self._is_extrapolated
        ):
            self.weight *= _GROWTH**haste
        self._is_extrapolated = bool(
            is_diverging
            and self.weight > _STIFF
            and abs(found @ state.values) > allowed
        )
        new = (
            found
            + self._is_extrapolated * _EXTRAPOLATION * (found - self._last) * ~is_face
        )
        # On a face, the error falls only as the multiplier grows.
        errors = np.abs(found * state.values)
        is_loose = (errors * is_face.sum() > allowed) | is_broken
        new[is_face & is_loose] *= _GROWTH**2
        self.multipliers = np.where(self._is_equality, new, np.maximum(new, 0))
        self._last = found
        self._residual, self._value = residual, value
