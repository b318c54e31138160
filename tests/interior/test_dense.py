"""The interior method on Cholesky factors: dense problems, and chains of blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import workloads
from benchmarks.batches import batched_solve
from benchmarks.kkt import Judge
from jaxsqp import Options, solve

N, MEMBERS = 160, 8


def planted(seed):
    """A convex QP in the positive orthant, built around its solution and multipliers."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(N, N)))[0]
    hessian, is_free = basis * np.geomspace(1e-3, 1, N) @ basis.T, rng.random(N) < 0.5
    x, pushes = rng.uniform(0.5, 2, N) * is_free, rng.uniform(0.5, 2, N) * ~is_free
    kkt = np.pad(hessian[is_free][:, is_free], (0, 1), constant_values=1)
    kkt[-1, -1], slope = 0, np.zeros(N)
    slope[is_free] = np.linalg.inv(kkt)[:-1, -1]
    return hessian, pushes - hessian @ x - 0.3, x, slope


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-3), (np.float64, 1e-5)])
def test_an_ill_conditioned_qp_and_its_derivative_in_the_budget(dtype, tolerance):
    def member(hessian, linear, total):
        def at(total):
            f, h = lambda x: x @ (hessian @ x / 2 + linear), lambda x: x.sum() - total
            return solve(f, None, jnp.ones(N), h, (0, None))

        sol, change = jax.jvp(at, (total,), (jnp.ones_like(total),))
        return sol, change.x

    hessian, linear, x, slope = map(np.array, zip(*map(planted, range(MEMBERS)), strict=True))
    with jax.enable_x64(dtype == np.float64):
        sol, change = jax.jit(jax.vmap(member))(hessian, linear, x.sum(1))
    assert sol.method == "interior" and sol.success.all() and sol.iterations.max() <= 25
    assert_allclose(sol.x, x, atol=tolerance)
    assert_allclose(change, slope, atol=tolerance)


def test_controllers_on_blocks_reach_kkt_points_in_float32():
    workload, options = workloads.cart_pole(16, 24), Options(schedule="lockstep")
    with jax.enable_x64(False):
        sol = jax.jit(batched_solve(workload, options=options))(
            workload.starts, workload.parameters
        )
    judge = Judge(*workload.jax_functions(), workload.bounds)
    found = list(map(judge, np.asarray(sol.x, float), workload.parameters))
    assert sol.method == "interior" and sol.success.all()
    assert max(own.violation for own in found) < 1e-5 and max(own.residual for own in found) < 1e-3
