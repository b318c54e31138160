"""Dense blocks on random bands with borders and long rows, beside NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxsqp._src.kkt import solver
from jaxsqp._src.kkt.blocks import Blocks
from jaxsqp._src.kkt.matrix import Kkt
from jaxsqp._src.sparse import band
from jaxsqp._src.sparse.ellpack import Pattern
from jaxsqp._src.sparse.matrix import Matrix, Symmetric


def staged(rng, stages, border, long_rows):
    """Patterns with three variables and two rows in a stage, in a random order."""
    stage = np.append(np.repeat(np.arange(stages), 3), np.full(border, -1))
    of_rows = np.repeat(np.arange(stages - 1), 2)[:, None]
    jacobian = (stage == of_rows) | (stage == of_rows + 1) | (stage < 0)
    jacobian = np.vstack([jacobian, np.ones((long_rows, stage.size), bool)])
    hessian = (stage[:, None] == stage) | (stage[:, None] < 0) | (stage < 0)
    order = rng.permutation(stage.size)
    return rng.permutation(jacobian)[:, order], hessian[order][:, order]


def solver_for(jacobian, hessian):
    found = band.find(sparse.csr_array(jacobian), sparse.csr_array(hessian))
    rows, below = sparse.coo_array(jacobian), sparse.coo_array(np.tril(hessian, -1))
    of_rows, of_below = (Pattern.of(own.row, own.col, own.shape) for own in (rows, below))
    how = Blocks.of(found, below, rows, of_rows)

    @jax.jit
    def solved(a, h, c, right):
        lower = Matrix(of_below, h[below.row, below.col])
        parts = Symmetric(jnp.diag(h), lower), Matrix(of_rows, a[rows.row, rows.col])
        matrix = Kkt(jnp.ones_like(right), *parts, c)
        factors, excess = how.factorise(matrix)
        return solver.for_derivative(how, matrix, factors, right, np.finfo(float).eps), excess

    return found, solved


@pytest.mark.parametrize(
    ("stages", "border", "long_rows"), [(1, 0, 0), (2, 0, 1), (12, 0, 0), (23, 2, 0), (14, 1, 2)]
)
def test_solutions_and_inertia_are_those_of_the_whole_matrix(stages, border, long_rows):
    rng = np.random.default_rng(stages)
    jacobian, hessian = staged(rng, stages, border, long_rows)
    found, solved = solver_for(jacobian, hessian)
    if stages > 2:
        assert (found.border, found.long_rows.size) == (border, long_rows)
        assert found.width <= 4 + long_rows
    (count, n), verdicts = jacobian.shape, set()
    for shift in np.linspace(-1, 8, 40):
        a, half = jacobian * rng.normal(size=(count, n)), hessian * rng.normal(size=(n, n)) / 2
        h, c = half + half.T + shift * np.eye(n), rng.choice([0, 0, 0, 1e-3, 10], count)
        whole, right = np.block([[h, a.T], [a, -np.diag(c)]]), rng.normal(size=n + count)
        result, excess = solved(a, h, c, right)
        is_minimum = np.sum(np.linalg.eigvalsh(whole) < 0) == count
        verdicts.add(is_minimum)
        assert (excess == 0) == is_minimum
        if is_minimum:
            assert result.is_accurate
            assert_allclose(result.solution, np.linalg.solve(whole, right), rtol=1e-7, atol=1e-9)
    assert verdicts == {True, False}


def test_a_budget_alone_can_make_a_minimum():
    """Σ xᵢ² − 1.01·x₀² curves down along x₀, unless Σ x is fixed."""
    n = 30
    jacobian, hessian = np.ones((1, n), bool), np.eye(n, dtype=bool)
    jacobian = np.vstack([jacobian, np.eye(n, dtype=bool)[1:2]])
    found, solved = solver_for(jacobian, hessian)
    h, right = np.diag(np.append(-0.01, np.ones(n - 1))), np.ones(n + 2)
    assert found.long_rows.size == 1
    assert solved(1.0 * jacobian, h, np.zeros(2), right)[1] == 0
    assert solved(1.0 * jacobian, h, np.array([1e6, 0]), right)[1] > 0
