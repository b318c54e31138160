import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxsqp import Status, keep_feasible


def ball(p):
    return jnp.sum(p["w"] ** 2) + p["b"] ** 2 - 1


def test_training_stays_feasible_and_reaches_the_constrained_optimum(float32):
    optimiser = optax.chain(
        optax.sgd(0.1), keep_feasible(ball, bounds=({"w": None, "b": 0.6}, None))
    )
    loss = lambda p: jnp.sum((p["w"] - jnp.array([3.0, 4.0])) ** 2) + p["b"] ** 2

    def step(carry, _):
        updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), params

    params = {"w": jnp.array([-0.5, 0.1]), "b": jnp.array(0.8)}
    (params, state), path = jax.lax.scan(step, (params, optimiser.init(params)), length=60)
    assert state[-1].failures == 0
    assert (jax.vmap(ball)(path) <= 0).all()
    assert (path["b"] >= np.float32(0.6)).all()
    assert_allclose(params["w"], [0.48, 0.64], atol=1e-4)


def test_a_failed_projection_keeps_the_parameters_and_says_so():
    transform, params = keep_feasible(None, h=lambda x: x @ x - 1), jnp.array([1.0, 0.0])
    updates, state = transform.update(jnp.array([np.nan, 1.0]), transform.init(params), params)
    assert updates.tolist() == [0, 0]
    assert (state.success, state.status, state.failures) == (False, Status.NON_FINITE, 1)
    updates, state = transform.update(jnp.array([2.0, 4.0]), state, params)
    assert_allclose(params + updates, [0.6, 0.8], atol=1e-8)
    assert (state.success, state.failures) == (True, 1)
    with pytest.raises(ValueError, match="params"):
        transform.update(updates, state)


def test_the_habits_of_optax():
    """Lists of scalars, `tree_map_params`, masks, and a state of plain tuples for checkpoints."""
    params, push = [jnp.zeros(()), jnp.zeros(())], [jnp.array(3.0), jnp.array(4.0)]
    ball = keep_feasible(lambda p: p[0] ** 2 + p[1] ** 2 - 1, bounds=([-9, -9], [0.28, 9]))
    state = optax.tree_utils.tree_map_params(ball, jnp.zeros_like, ball.init(params))
    assert isinstance(state, tuple)
    updates, state = ball.update(push, jax.device_get(state), params)
    assert state.success
    assert isinstance(updates, list)
    assert_allclose(updates, [0.28, 0.96])
    masked = optax.masked(ball, [False, False])
    assert masked.update(push, masked.init(params), params)[0] == push
