import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import HS71_SOLUTION, distance, hs71_f, hs71_g, hs71_h, lane, unit_ball
from numpy.testing import assert_allclose

from jaxsqp import Options, Status, solve


def hs71(x0, lower, **keywords):
    return solve(hs71_f, hs71_g, x0, hs71_h, (lower, 5.0), **keywords)


@pytest.mark.parametrize(
    "options", [Options(), Options(schedule="lockstep"), Options(single_kernel=False)]
)
def test_lanes_match_single_solves_and_bad_lanes_disturb_none(options):
    starts, lower = np.random.default_rng(0).uniform(1, 5, (12, 4)), np.ones(12)
    batched = jax.jit(jax.vmap(lambda *lanes: hs71(*lanes, options=options)))
    clean = batched(starts, lower)
    for i in range(len(starts)):
        single = hs71(starts[i], lower[i])
        assert single.success & clean.success[i]
        assert_allclose(clean.x[i], single.x, atol=1e-7)

    starts[0, 0], lower[1], lower[2] = np.nan, 6, 4
    mixed = batched(starts, lower)
    assert mixed.status[:3].tolist() == [
        Status.NON_FINITE,
        Status.INVALID_BOUNDS,
        Status.INFEASIBLE,
    ]
    chex.assert_trees_all_equal(lane(mixed, slice(3, None)), lane(clean, slice(3, None)))


def test_a_wide_lockstep_batch_finishes():
    starts = np.array(HS71_SOLUTION) + np.random.default_rng(0).uniform(-0.3, 0.3, (4096, 4))
    sol = jax.vmap(lambda x0: hs71(x0, 1.0, hessian="exact", options=Options(schedule="lockstep")))(
        starts
    )
    assert sol.success.all()
    assert np.abs(sol.x - np.array(HS71_SOLUTION)).max() < 1e-6


def test_nested_vmap_inside_scan():
    targets, radii = np.array([[3.0, 4.0], [0.0, -2.0]]), np.array([0.5, 1.0, 1.5])

    def step(scale, _):
        nearest = lambda y, r: (
            solve(distance, lambda x, _: x @ x - (scale * r) ** 2, jnp.zeros(2), args=(y,)).x
        )
        return scale / 2, jax.vmap(jax.vmap(nearest, (None, 0)), (0, None))(targets, radii)

    points = jax.lax.scan(step, 1.0, length=2)[1]
    assert_allclose(
        points, np.einsum("s,yi,r->syri", [1, 0.5], [[0.6, 0.8], [0, -1]], radii), atol=1e-8
    )


@pytest.mark.parametrize("schedule", ["auto", "lockstep"])
@pytest.mark.parametrize("method", ["active-set", "luo2011"])
def test_lowers_for_accelerators_without_the_host(method, schedule, float32):
    def first(y):
        return solve(
            distance,
            unit_ball,
            jnp.zeros(3),
            args=(y,),
            method=method,
            options=Options(schedule=schedule),
        ).x[0]

    program = jax.jit(jax.vmap(jax.value_and_grad(first)))
    text = jax.export.export(program, platforms=["cuda", "tpu"])(jnp.ones((8, 3))).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
