"""Hessian products from differences of gradients, against dense formulas."""

import autograd.numpy as anp
import numpy as np
import pytest
from support import dense, problem_of, random_point, split

from pymanopt_rankadapt import BoundedRank
from pymanopt_rankadapt.local_models.general.difference_hessian import Hessian
from pymanopt_rankadapt.manifolds.points import Point
from pymanopt_rankadapt.objective import objective_of


@pytest.mark.parametrize(("m", "n"), [(12, 9), (12, 4), (5, 12), (3, 12), (3, 3)])
@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("power", [2, 4])
def test_products(m, n, is_exact, power):
    rng = np.random.default_rng(0)
    mixing, target = rng.standard_normal((m, m)), rng.standard_normal((m, n))

    def cost(u, s, vt):
        return anp.sum((mixing @ (u * s) @ vt - target) ** power)

    objective = objective_of(problem_of(BoundedRank(m, n, 3), cost))
    u, s, vt = point = Point(*random_point(rng, m, n, 3))
    iterate = objective.evaluate(point, ())
    hessian = Hessian(objective, objective.evaluate, iterate, 0.0, 1.0)
    assert hessian.is_quadratic(rng) == (power == 2)
    hessian.reach = 1.0 if power == 2 else hessian.reach
    a, b = rng.standard_normal((m, 3)), rng.standard_normal((n, 3))
    step, misfit = a @ vt + u @ b.T, mixing @ dense(point) - target
    image = mixing.T @ (power * (power - 1) * misfit ** (power - 2) * (mixing @ step))
    if is_exact:
        normal = split(point, mixing.T @ (power * misfit ** (power - 1)))[1]
        inverse = vt.T / s @ u.T
        image += normal @ step.T @ inverse.T + inverse.T @ step.T @ normal
    wanted = hessian.flat((image @ vt.T, image.T @ u, ()))
    found = hessian.times(hessian.flat((a, b, ())), is_exact)
    accuracy = 1e-12 if power == 2 else 1e-6
    assert np.linalg.norm(found - wanted) < accuracy * np.linalg.norm(wanted)
