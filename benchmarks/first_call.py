"""The wait for a first answer, beside that for a jitted optax.lbfgs loop. No cache is used."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsqp
from benchmarks.timing import isolated
from jaxsqp._src.tools.table1 import TABLE_1

ROUNDS = 2
PROBLEM = TABLE_1["HS113"]


def _optax(x0: jax.Array) -> jax.Array:
    optimiser, f = optax.lbfgs(), PROBLEM.f

    def step(_: int, carry: Any) -> Any:
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(f)(x, state=state)
        change, state = optimiser.update(gradient, state, x, value=value, grad=gradient, value_fn=f)
        return optax.apply_updates(x, change), state

    return jax.lax.fori_loop(0, 20, step, (x0, optimiser.init(x0)))[0]


def _solve(x0: jax.Array, tilt: Any = 0.0, schedule: Any = "auto") -> jax.Array:
    tilted, options = lambda x: PROBLEM.f(x) + tilt * x[0], jaxsqp.Options(schedule=schedule)
    return jaxsqp.solve(tilted, PROBLEM.g, x0, options=options).x


def _rising(_: jax.Array) -> jax.Array:
    wave = np.sin(np.arange(250) / 20)
    return jaxsqp.solve(lambda x: jnp.sum((x - wave) ** 2), lambda x: -jnp.diff(x), 0 * wave).x


CALLS: dict[str, Callable[[jax.Array], Any]] = {
    "optax.lbfgs": jax.jit(_optax),
    "directly": _solve,
    "under jit": jax.jit(_solve),
    "its gradient": jax.jit(lambda x0: jax.grad(lambda t: _solve(x0, t).sum())(0.0)),
    "in lockstep": jax.jit(
        lambda x0: jax.vmap(lambda x: _solve(x, schedule="lockstep"))(jnp.tile(x0, (64, 1)))
    ),
    "250 sparse variables, directly": _rising,
}


def seconds(name: str) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    x0 = jax.jit(lambda x: x + 0)(np.array(PROBLEM.start, float))  # which starts the compiler up
    began = time.process_time()
    assert np.isfinite(CALLS[name](x0)).all()
    return time.process_time() - began


def report(rounds: int = ROUNDS) -> dict[str, float]:
    runs = [{name: isolated(seconds, name) for name in CALLS} for _ in range(rounds)]
    results = {name: min(run[name] for run in runs) for name in CALLS}
    print(f"\nThe first call, with jax {jax.__version__}")
    for name, value in results.items():
        print(f"  {name}: {value:.1f} s, {value / results['optax.lbfgs']:.1f} times optax.lbfgs")
    return results
