"""The working set's algebra, against NumPy and the KKT conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp._src.active_set import pivoting
from jaxsqp._src.algebra import bfgs, working_set
from jaxsqp._src.algebra.convexification import convexified
from jaxsqp._src.model.problem import Point


def random_model(random, n):
    root = random.normal(size=(n, n))
    curvature = root @ root.T + np.eye(n)
    return curvature, np.linalg.inv(np.linalg.cholesky(curvature))


@pytest.mark.parametrize(("n", "m"), [(5, 12), (70, 90)])
def test_any_starting_set_leads_to_the_kkt_point(n, m):
    for seed in range(10):
        random = np.random.default_rng(seed)
        curvature, basis = random_model(random, n)
        normals, gradient, equality = (
            random.normal(size=(m, n)),
            30 * random.normal(size=n),
            np.arange(m) < 2,
        )
        values = -normals @ random.normal(size=n) - random.uniform(size=m) * ~equality
        normals[3], values[3] = 2 * normals[2], 2 * values[2]
        point = Point(np.zeros(n), 0.0, values, gradient, normals)
        given = pivoting.Constraints(
            values, equality, np.abs(normals).sum(axis=1), *np.zeros((2, m))
        )
        start = working_set.factorise(
            basis, basis @ gradient, point, equality | (random.uniform(size=m) < 0.5), equality
        )

        solved = jax.jit(pivoting.solve)(start, point, given, np.ones(n))
        multipliers, residuals = (
            solved.working.scatter(solved.multipliers),
            values + normals @ solved.step,
        )
        assert solved.consistent
        assert_allclose(gradient + curvature @ solved.step + multipliers @ normals, 0, atol=1e-7)
        assert_allclose(multipliers * residuals, 0, atol=1e-7)
        assert_allclose(residuals[equality], 0, atol=1e-9)
        assert residuals.max() < 1e-9
        assert multipliers[~equality].min() >= 0


@pytest.mark.parametrize("sign", [1, -1])
def test_factored_update_is_powells_damped_bfgs(sign):
    random = np.random.default_rng(0)
    curvature, basis = random_model(random, 4)
    coordinates = random.normal(size=4)
    s = coordinates @ basis
    y, modelled = sign * random_model(random, 4)[0] @ s, curvature @ s
    updated = jax.jit(bfgs.update)(basis, coordinates, y)

    theta = 1 if s @ y >= 0.2 * s @ modelled else 0.8 * s @ modelled / (s @ modelled - s @ y)
    r = theta * y + (1 - theta) * modelled
    expected = curvature - np.outer(modelled, modelled) / (s @ modelled) + np.outer(r, r) / (s @ r)
    assert_allclose(jnp.linalg.inv(updated.T @ updated), expected, atol=1e-10)


@pytest.mark.parametrize("n", [6, 70])
@pytest.mark.parametrize("across", [1.0, -9.0])
def test_convexification_keeps_the_step_if_the_null_space_is_convex(n, across):
    """However the Hessian curves across the working set, the step is Newton's."""
    random = np.random.default_rng(0)
    normals, gradient, values = random.normal(size=(2, n)), random.normal(size=n), jnp.ones(2)
    hessian = random_model(random, n)[0] / n + across * normals.T @ normals
    point, members = Point(np.zeros(n), 0.0, values, gradient, normals), np.ones(2, bool)
    frame = working_set.factorise(np.eye(n), gradient, point, members, members)
    working, replaced = jax.jit(convexified)(frame, hessian, gradient, np.ones(n), 0.0)
    coordinates, multipliers = working.solve(working.gradient, working.gather(values))
    matrix = np.block([[hessian, normals.T], [normals, np.zeros((2, 2))]])
    expected = np.linalg.solve(matrix, -np.r_[gradient, values])
    assert_allclose(coordinates @ working.basis, expected[:n], atol=1e-9)
    assert replaced.tolist() == [across < 0] * 2 + [False] * (n - 2)
    if across > 0:
        assert_allclose(working.scatter(multipliers), expected[n:], atol=1e-9)
