"""Whether a matrix is a local minimum of a model, by dense derivatives and SciPy.

It uses nothing of the package. The unknowns θ are factors of the full width k, so that
new components are ordinary directions, and the nuclear norm is half their square.
"""

from typing import NamedTuple

import autograd
import autograd.numpy as anp
import numpy as np
import scipy.optimize

SEMIDEFINITE = "psd", "trace", "diagonal", "block"
RADIUS = 0.02
"""How far the local search may move each unknown, over the size of all."""
STARTS = 3
SMALL_GRADIENT, LARGE_GRADIENT = 1e-7, 1e-5
"""Over the scale. A point between the two may or may not be called a minimum."""
FALL = 1e-9
"""Over the scale: what refutes a local minimum. A curvature of -1e-5 gives more."""
DEFINITE = 1e-3
"""A ratio of the extreme curvatures that is far above the error of the differences."""
FEASIBLE, BROKEN = 1e-9, 1e-5


class Opinion(NamedTuple):
    is_minimum: bool
    """Whether the point is a local minimum, to an accuracy that should be accepted."""
    objection: str
    """Why it surely is none, or nothing."""


class Factored:
    """A model as a function of the real vector θ."""

    def __init__(self, model, width):
        self.model, self.width = model, width
        self.sides = model.shape[: 1 if model.kind in SEMIDEFINITE else 2]
        self.value_and_gradient = autograd.value_and_grad(self.cost)

    def unknowns(self, x, b):
        if self.model.kind in SEMIDEFINITE:
            values, vectors = np.linalg.eigh(x)
            factors = (vectors * np.maximum(values, 0) ** 0.5)[:, ::-1]
        else:
            u, s, vt = np.linalg.svd(x, full_matrices=False)
            factors = np.vstack([u, vt.conj().T]) * s**0.5
        flat = factors[:, : self.width].ravel()
        parts = [flat.real, flat.imag] if self.model.dtype is complex else [flat]
        return np.concatenate([*parts, [] if b is None else b])

    def point(self, theta):
        model, m = self.model, self.model.shape[0]
        count = sum(self.sides) * self.width
        flat = theta[:count]
        if model.dtype is complex:
            flat = flat + 1j * theta[count : 2 * count]
        factors = anp.reshape(flat, (-1, self.width))
        left = factors[:m]
        if model.kind == "diagonal":
            left = unit_rows(left)
        if model.kind == "block":  # Gram-Schmidt within each pair of rows
            first = unit_rows(left[::2])
            second = left[1::2]
            second = unit_rows(
                second - anp.sum(first * second, 1, keepdims=True) * first
            )
            left = anp.reshape(anp.stack([first, second], 1), (m, self.width))
        right = left if model.kind in SEMIDEFINITE else factors[m:]
        x = anp.dot(left, anp.conj(right).T)
        if model.kind == "trace":
            x = m * x / square(left)
        if model.kind == "sphere":
            x = m * x / anp.sqrt(square(x))
        b = theta[-3:] if model.other else None
        if model.other == "direction":
            b = b / anp.sqrt(square(b))
        return x, b, square(factors) / 2

    def cost(self, theta):
        x, b, nuclear_norm = self.point(theta)
        return self.model.cost(x, b) + self.model.nuclear * nuclear_norm

    def constraints(self):
        """In the form that SciPy takes, which wants inequalities positive."""
        found = []
        kinds = ("eq", self.model.equalities), ("ineq", self.model.inequalities)
        for kind, function in kinds:
            if function:

                def values(theta, function=function):
                    return -anp.ravel(function(self.point(theta)[0]))

                found.append({"type": kind, "fun": values})
        return found

    def violation(self, theta):
        parts = [
            np.abs(x["fun"](theta)) if x["type"] == "eq" else -x["fun"](theta)
            for x in self.constraints()
        ]
        return np.concatenate([[0.0], *parts]).max()

    def hessian(self, theta):
        step = 1e-5 * max(np.abs(theta).max(), 1)
        ahead, behind = (
            np.array([self.value_and_gradient(theta + x)[1] for x in moves])
            for moves in (step * np.eye(len(theta)), -step * np.eye(len(theta)))
        )
        whole = (ahead - behind) / (2 * step)
        return (whole + whole.T) / 2

    def least_cost(self, start, bounds):
        """Where SciPy ends. Infinity if that is not feasible."""
        options = {"jac": True, "bounds": bounds}
        if self.constraints():
            options |= {"method": "SLSQP", "constraints": self.constraints()}
            options["options"] = {"ftol": 1e-14, "maxiter": 60}
        else:
            options["method"] = "L-BFGS-B"
            options["options"] = {"ftol": 1e-14, "gtol": 0, "maxfun": 300}
        found = scipy.optimize.minimize(self.value_and_gradient, start, **options)
        return found.fun if self.violation(found.x) <= FEASIBLE else np.inf


def square(x):
    return anp.sum(anp.real(x * anp.conj(x)))


def unit_rows(y):
    return y / anp.sqrt(anp.sum(anp.real(y * anp.conj(y)), axis=1, keepdims=True))


def local_opinion(model, x, b, rng):
    factored = Factored(model, model.rank)
    theta = factored.unknowns(x, b)
    size = max(np.linalg.norm(theta), 1.0)
    cost, gradient = factored.value_and_gradient(theta)
    curvatures, axes = np.linalg.eigh(factored.hessian(theta))
    slope = np.linalg.norm(gradient) * size
    # The data are of order one, and so is the scale of a cost that is flat here.
    scale = max(np.abs(curvatures).max() * size**2, 1.0)
    violation = factored.violation(theta)
    if violation > BROKEN:
        return Opinion(False, f"a violation of {violation:.1e}")
    if slope > LARGE_GRADIENT * scale and not factored.constraints():
        return Opinion(False, f"a gradient of {slope / scale:.1e}")

    # This is sufficient, however near another basin begins.
    is_definite = curvatures[0] > DEFINITE * curvatures[-1] > 0
    if is_definite and slope == 0 and not factored.constraints():
        return Opinion(True, "")

    def fall_within(radius):
        reach = radius * size / len(theta) ** 0.5
        bounds = np.column_stack([theta - reach, theta + reach])
        starts = list(theta + reach * rng.uniform(-1, 1, (STARTS, len(theta))))
        starts.append(theta + reach * axes[:, 0])
        return (cost - min(factored.least_cost(x, bounds) for x in starts)) / scale

    fall = fall_within(RADIUS)
    # A constraint that is met only to a tolerance moves the cost by as much.
    least = FALL * (100 if factored.constraints() else 1)
    # Another basin may begin within the radius. A saddle falls at any, if less.
    if fall > least and fall_within(RADIUS / 10) > least / 1e4:
        return Opinion(False, f"a point nearby that is lower by {fall:.1e}")
    if factored.constraints():
        return Opinion(violation <= 10 * FEASIBLE and fall <= FALL, "")
    return Opinion(slope <= SMALL_GRADIENT * scale and fall <= FALL / 1e3, "")


def excess_over_all_ranks(model, x, b, rng):
    """The cost less the least that SciPy finds from a random start of full rank."""
    factored = Factored(model, min(model.shape))
    theta = factored.unknowns(x, b)
    return factored.cost(theta) - factored.least_cost(
        rng.standard_normal(len(theta)), None
    )
