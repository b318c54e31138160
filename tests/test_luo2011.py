"""Steps 1 to 5 at chosen points, against the paper's formulas evaluated with dense NumPy solves."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance
from numpy.testing import assert_allclose

from jaxsqp import Options, solve
from jaxsqp._src import luo2011
from jaxsqp._src.model.problem import Point


@jax.jit
def steps_at_origin(gradient, hessian, normals, values, bends):
    """For f = gradient·x and g = values + normals·x + bends·‖x‖²."""
    point, basis = Point(0 * gradient, 0.0, values, gradient, normals), jnp.linalg.cholesky(hessian)
    found = luo2011.steps(point, values, jnp.linalg.inv(basis), Options())
    at_d = values + normals @ found.d + bends * (found.d @ found.d)
    return vars(found) | {"d_tilde": luo2011.correction(point, found, at_d, Options())}


def ours(**p):
    return SimpleNamespace(**steps_at_origin(**{k: np.array(v, float) for k, v in p.items()}))


def test_values_worked_by_hand():
    """Only row 0 is within ε = 1/2; A = (0, 2)ᵀ, so a = μ = 1, and (2.4) gives d₀ = (−1/2, 1/8)."""
    found = ours(
        gradient=[1, -2],
        hessian=[[2, 0], [0, 1]],
        normals=[[0, 2], [1, 0]],
        values=[-0.25, -3],
        bends=[0.5, 0],
    )
    length = 17**0.5 / 8
    delta = length * 0.75 / (2 * length + 1)
    d = np.array([-0.5, 0.125 - delta / 2])
    assert found.working.includes.tolist() == [True, False]
    assert_allclose([found.a[0], found.v[0]], [1, 15 / 16])
    assert_allclose(found.d0, [-0.5, 0.125])
    assert_allclose(found.d, d)
    # Repair 1: no factor δ.
    assert_allclose(found.d_tilde, [0, -(length**2.25 + 0.5 * d @ d) / 2], atol=1e-14)


def test_repair_1_makes_the_corrected_unit_step_feasible():
    p = {
        "gradient": [0.01, -1],
        "hessian": np.eye(2),
        "normals": [[0, 1], [1, 0]],
        "values": [0, -3],
        "bends": [0.5, 0],
    }
    found, row = ours(**p), lambda x: x[1] + x @ x / 2
    assert row(found.d + found.d_tilde) < 0 < row(found.d)


def test_repair_2_descends_where_the_printed_method_climbs():
    gradient, hessian, normal = np.array([3.0, 2.0]), np.diag([100.0, 1.0]), np.array([1.0, -0.9])

    def d0_for(a):
        matrix = np.block([[hessian, normal[:, None]], [normal, 0]])
        return np.linalg.solve(matrix, np.r_[-gradient, a if a < 0 else 0])[:2]

    printed = d0_for(-gradient[0] / normal[0])
    inverse = np.linalg.inv(hessian)
    repaired = d0_for(-(normal @ inverse @ gradient) / (normal @ inverse @ normal))
    found = ours(
        gradient=gradient, hessian=hessian, normals=[normal, [1, 0]], values=[0, -3], bends=[0, 0]
    )
    assert gradient @ printed > 0 > gradient @ found.d
    assert_allclose(found.d0, repaired, atol=1e-12)


def test_repair_3_drops_a_correction_longer_than_the_step():
    found = ours(
        gradient=[1, -2],
        hessian=np.eye(2),
        normals=[[0, 2], [1, 0]],
        values=[-0.25, -3],
        bends=[50, 0],
    )
    assert found.d_tilde.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("second_value", "members"), [(-0.1, [True, False]), (-0.005, [True, True])]
)
def test_sub_algorithm_a_halves_epsilon_until_the_determinant_is_large_enough(
    second_value, members
):
    """det(AᵀA) is 0.01 for both rows, so both stay only if the second is within ε = 1/128."""
    found = ours(
        gradient=[1, 1],
        hessian=np.eye(2),
        normals=[[1, 0], [1, 0.1]],
        values=[0, second_value],
        bends=[0, 0],
    )
    assert found.working.includes.tolist() == members


@pytest.mark.parametrize("x0", [[1.0, 0.0], [3.0, -4.0]])
def test_dependent_active_rows_and_infeasible_starts(x0):
    sol = solve(
        distance,
        _repeated_ball,
        x0,
        bounds=(-5, [5, 0.6]),
        args=(np.array([3.0, 4.0]),),
        method="luo2011",
    )
    assert sol.success
    assert_allclose(sol.x, [0.8, 0.6], atol=1e-7)


def _repeated_ball(x, _):
    return [x @ x - 1, 2 * (x @ x - 1)]
