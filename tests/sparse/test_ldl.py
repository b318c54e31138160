import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from jaxsqp._src.compiler import kernel
from jaxsqp._src.sparse.ldl import ordering, symbolic
from jaxsqp._src.sparse.ldl.factors import Plan
from jaxsqp._src.sparse.limits import TooDenseError

PHASES = [False, True][: 1 + kernel.is_available()]


def solver(matrix, partner, in_kernel, primal):
    below = sparse.tril(matrix, -1).tocoo()
    layout = symbolic.analyse(below.row, below.col, partner, 10**6)

    @jax.jit
    def run(plan, diagonal, others, right):
        factors, negatives = plan.factorise(diagonal, others, primal)
        return plan.solve(factors, right), negatives

    return run, (Plan.of(layout, below.row, below.col, in_kernel), matrix.diagonal(), below.data)


@pytest.mark.parametrize("in_kernel", PHASES)
@pytest.mark.parametrize(("n", "rows"), [(1, 0), (61, 23)])
def test_solution_and_inertia_of_an_indefinite_matrix(n, rows, in_kernel):
    random = np.random.default_rng(n)
    half = sparse.random_array((n, n), density=0.05, rng=random)
    hessian = half + half.T + sparse.diags_array(random.choice([-3.0, 3.0], n))
    jacobian = sparse.csr_array(random.normal(size=(rows, n)) * (random.random((rows, n)) < 0.1))
    jacobian += sparse.eye_array(rows, n)
    matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]]).tocsr()
    partner = np.append(np.full(n, -1), ordering.partners(jacobian, 0))
    run, data = solver(matrix, partner, in_kernel, n)
    right = random.normal(size=n + rows)
    solution, negatives = run(*data, right)
    assert_allclose(solution, np.linalg.solve(matrix.toarray(), right), rtol=1e-7, atol=1e-9)
    assert negatives == np.sum(np.linalg.eigvalsh(matrix.toarray()) < 0)


@pytest.mark.parametrize("in_kernel", PHASES)
@pytest.mark.parametrize("n", [6, 200])
def test_rounding_never_makes_a_dependent_row_a_positive_pivot(n, in_kernel):
    """A definite Hessian and two rows have two negative eigenvalues, however alike the rows."""
    run = None
    for seed in range(30):
        random = np.random.default_rng(seed)
        rows = sparse.csr_array(np.outer([1, 3], random.uniform(1, 30, n)))
        hessian = sparse.diags_array(random.uniform(0.1, 1, n))
        matrix = sparse.block_array([[hessian, rows.T], [rows, -1e-14 * sparse.eye_array(2)]])
        first, data = solver(matrix.tocsr(), np.full(n + 2, -1), in_kernel, n)
        run = run or first
        assert run(*data, np.zeros(n + 2))[1] == 2


@pytest.mark.parametrize("in_kernel", PHASES)
def test_a_long_chain_with_a_dense_row_is_linear_in_work_and_memory(in_kernel):
    n = 50_000
    matrix = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(n, n))
    ones = sparse.csr_array(np.ones((1, n)))
    matrix = sparse.block_array([[matrix, ones.T], [ones, -sparse.eye_array(1)]]).tocsr()
    run, data = solver(matrix, np.full(n + 1, -1), in_kernel, n)
    assert data[0].tiles < n
    solution, negatives = run(*data, matrix @ np.ones(n + 1))
    assert_allclose(solution, 1, rtol=1e-8)
    assert negatives == 1


def test_source_terms_do_not_follow_their_rows_into_the_separators():
    """With each (u, row) pair out of the way, what remains is the squared Laplacian."""
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30))
    laplacian = sparse.kronsum(line, line, "csr")
    rows = sparse.hstack([laplacian, sparse.eye_array(900)], "csr")
    partner, entries = np.append(np.full(1800, -1), ordering.partners(rows, 0)), rows.tocoo()
    whole = symbolic.analyse(1800 + entries.row, entries.col, partner, 10**6)
    below = sparse.tril(laplacian @ laplacian, -1).tocoo()
    reduced = symbolic.analyse(below.row, below.col, np.full(900, -1), 10**6)
    assert whole.updates < 3 * reduced.updates


def test_fill_is_refused_before_it_is_stored():
    first, second = np.random.default_rng(0).integers(3000, size=(2, 15_000))
    with pytest.raises(TooDenseError, match="fill in"):
        symbolic.analyse(first, second, np.full(3000, -1), 10_000)
