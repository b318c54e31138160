"""Predictive controllers beside Fatrop with compiled functions: cold, and in a closed loop."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from benchmarks import workloads
from benchmarks.timing import isolated, race
from benchmarks.workloads import Workload

STATES, TICKS = 64, 100
# The standard deviation of the disturbance of each state in each tick.
GUST = 0.003
CONTROLLERS = {
    "Van der Pol": lambda: workloads.mpc(STATES, horizon=30),
    "cart-pole": lambda: workloads.cart_pole(STATES),
    "drone": lambda: workloads.drone(STATES),
}


@dataclasses.dataclass(frozen=True)
class Controller:
    """x has the state and the inputs of each stage in turn, and then the last state. h has a
    vector over the stages for each entry of the state, and then the initial state's."""

    workload: Workload

    @property
    def states(self) -> int:
        return self.workload.parameters.shape[1]

    @property
    def width(self) -> int:
        horizon = len(self.workload.stage_order) // self.states - 1
        return (self.workload.starts.shape[1] - self.states) // horizon

    def solve(self, state: Any, x0: Any, **keywords: Any) -> jaxsqp.Solution:
        f, g, h = self.workload.jax_functions()
        return jaxsqp.solve(f, g, x0, h, self.workload.bounds, (state,), **keywords)

    def applied(self, state: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Where a plan's first inputs take this state, and the cost of that stage."""
        f, _, h = self.workload.jax_functions()
        alone = jnp.pad(jnp.append(state, x[self.states : self.width]), (0, x.size - self.width))
        return -jnp.stack([own[0] for own in h(alone, state)[:-1]]), f(alone, state)

    def moved_on(self, sol: jaxsqp.Solution) -> jaxsqp.Solution:
        """By a stage, with the last one repeated."""

        def by_variable(x: jax.Array) -> jax.Array:
            return jnp.concatenate([x[self.width :], x[-self.width :]])

        *dynamics, first = sol.multipliers.h
        h = [*(jnp.append(own[1:], own[-1]) for own in dynamics), first]
        lower, upper = map(by_variable, (sol.multipliers.lower, sol.multipliers.upper))
        multipliers = dataclasses.replace(sol.multipliers, h=h, lower=lower, upper=upper)
        return dataclasses.replace(sol, x=by_variable(sol.x), multipliers=multipliers)


def _beside_fatrop(workload: Workload, ours: Any, starts: Any, states: Any) -> dict[str, float]:
    """`ours` gives the solutions at these states. Fatrop takes no multipliers, and gets the better
    of its own first barrier parameter and one for warm starts."""
    import casadi

    from benchmarks import peers

    runs, given = {"ours": ours}, {"x0": casadi.DM(starts.T), "p": casadi.DM(states.T)}
    for name, settings in {"cold": {}, "warm": {"mu_init": 1e-4, "bound_push": 1e-4}}.items():
        solver, limits = peers.casadi_solver(workload, "CasADi Fatrop", **settings)
        mapped = solver.map(len(states))
        runs[name] = lambda mapped=mapped, limits=limits: np.ravel(mapped(**given, **limits)["f"])
    (seconds, sol), *theirs = race(runs).values()
    best = theirs[0][1]
    return {
        "µs": 1e6 * seconds / len(states),
        "Fatrop / jaxsqp": min(time for time, _ in theirs) / seconds,
        "iterations": float(np.mean(sol.iterations)),
        "right": float(np.mean(sol.success & (sol.fun <= best + 1e-6 * np.maximum(best, 1)))),
    }


def cold(name: str) -> dict[str, float]:
    workload = CONTROLLERS[name]()
    batch, states = jax.jit(jax.vmap(Controller(workload).solve)), workload.parameters
    return _beside_fatrop(workload, lambda: batch(states, workload.starts), workload.starts, states)


def closed_loop(name: str) -> dict[str, float]:
    """Each plan starts from the last. Fatrop is given the same states and the same starts."""
    controller = Controller(workload := CONTROLLERS[name]())
    gusts = GUST * np.random.default_rng(1).normal(size=(TICKS, controller.states))

    def tick(last: jaxsqp.Solution, gust: jax.Array) -> tuple[jaxsqp.Solution, Any]:
        guess = controller.moved_on(last)
        state = guess.x[: controller.states] + gust
        sol = controller.solve(state, guess.x, warm_start=guess)
        return sol, (guess.x, state, sol)

    run = jax.jit(lambda first: jax.lax.scan(tick, first, gusts)[1])
    first = controller.solve(workload.parameters[0], workload.starts[0])
    starts, states, _ = jax.device_get(run(first))
    return _beside_fatrop(workload, lambda: run(first)[2], starts, states)


def report() -> dict[str, Any]:
    jobs = {"cold": cold, "closed loop": closed_loop}
    results = {f"{n}, {k}": isolated(job, n) for k, job in jobs.items() for n in CONTROLLERS}
    print()
    for name, value in results.items():
        print(f"{name}: {value}")
    return results
