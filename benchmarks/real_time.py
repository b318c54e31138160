"""Controllers on a budget of steps: their cost and their ticks, and a long run with gradients."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp
from benchmarks.control import CONTROLLERS, GUST, Controller
from benchmarks.timing import isolated

BUDGETS = 1, 2, 5, None
# The state is thrown to a new one of the workload's this often, as by a change of goal.
TICKS, TICKS_PER_JUMP = 200, 50
CARS, CAR_TICKS, HORIZON, INTERVAL = 500, 200, 12, 0.1


def _tick_seconds(ticks: list[Callable[[], Any]], rounds: int = 5) -> np.ndarray:
    def seconds(tick: Callable[[], Any]) -> float:
        began = time.perf_counter()
        jax.block_until_ready(tick())
        return time.perf_counter() - began

    return np.min([list(map(seconds, ticks)) for _ in range(rounds)], axis=0)


def _fatrop_ticks(controller: Controller, given: list[Any]) -> np.ndarray:
    import casadi

    from benchmarks import peers

    solver, limits = peers.casadi_solver(controller.workload, "CasADi Fatrop")
    limits = {name: casadi.DM(limit) for name, limit in limits.items()}
    own = [{"p": casadi.DM(np.asarray(p)), "x0": casadi.DM(np.asarray(x))} for p, x, _ in given]
    return _tick_seconds([lambda a=a: float(solver(**a, **limits)["f"]) for a in own])


def on_budget(name: str, budget: int | None) -> dict[str, float]:
    """From zero multipliers, with one call from Python for each tick."""
    jax.config.update("jax_enable_compilation_cache", False)
    controller = Controller(workload := CONTROLLERS[name]())
    keywords = {} if budget is None else {"real_time": True, "max_iter": budget}

    @jax.jit
    def tick(state: jax.Array, x0: jax.Array, multipliers: Any) -> tuple[Any, ...]:
        sol = controller.solve(state, x0, warm_start=multipliers, **keywords)
        guess = controller.moved_on(sol)
        return *controller.applied(state, sol.x), guess.x, guess.multipliers

    plan, gusts = jnp.asarray(workload.starts[0]), np.random.default_rng(1)
    _, _, h = workload.jax_functions()
    zeros = jax.tree.map(jnp.zeros_like, (h(plan, workload.parameters[0]), plan, plan))
    memory, given, costs = (plan, jaxsqp.Multipliers(None, *zeros)), [], []
    for k in range(TICKS):
        if k % TICKS_PER_JUMP == 0:
            state = jnp.asarray(workload.parameters[k // TICKS_PER_JUMP])
        given.append((state, *memory))
        began = time.process_time()
        state, cost, *memory = jax.block_until_ready(tick(*given[-1]))
        costs.append((float(cost), time.process_time() - began))
        state += GUST * gusts.normal(size=state.size)
    seconds = _tick_seconds([lambda own=own: tick(*own) for own in given])
    found = {"cost": sum(cost for cost, _ in costs), "first call, s": costs[0][1]}
    found |= {"mean µs": 1e6 * seconds.mean(), "worst µs": 1e6 * seconds.max()}
    if budget is None:
        seconds = _fatrop_ticks(controller, given)
        found |= {
            "Fatrop's mean µs": 1e6 * seconds.mean(),
            "Fatrop's worst µs": 1e6 * seconds.max(),
        }
    return found


def _driven(state: jax.Array, inputs: jax.Array, grip: Any = 1.0) -> jax.Array:
    """A bicycle's position, heading and speed, one interval on."""
    _, _, heading, speed = state
    turn = grip * speed * jnp.tan(inputs[1]) / 2.5
    rates = speed * jnp.cos(heading), speed * jnp.sin(heading), turn, inputs[0] - 0.1 * speed
    return state + INTERVAL * jnp.stack(rates)


def _lap(weight: jax.Array, key: jax.Array) -> tuple[jax.Array, Any]:
    """A car circles a ring with soft edges, on tyres that are not the model's. Gusts blow it off,
    and the speed that is asked of it jumps."""
    of_grip, of_gusts, of_goals = jax.random.split(key, 3)
    grip = jax.random.uniform(of_grip, minval=0.8, maxval=1.2)
    gusts = jax.random.t(of_gusts, 3, (CAR_TICKS, 4)) * jnp.array([0.05, 0.05, 0.01, 0.05])
    goals = jnp.repeat(jax.random.uniform(of_goals, (CAR_TICKS // 40,), minval=3, maxval=12), 40)
    limits = jnp.array([4.0, 0.5])

    def off_centre(states: jax.Array) -> jax.Array:
        return jnp.linalg.norm(states[..., :2], axis=-1) - 20

    def tick(carry: tuple[Any, ...], given: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        (state, plan, multipliers), (gust, goal) = carry, given

        def before(x: Any) -> jax.Array:
            return jnp.vstack([state, x["s"][:-1]])

        sol = jaxsqp.solve(
            lambda x: jnp.sum(
                weight * off_centre(x["s"]) ** 2
                + (x["s"][:, 3] - goal) ** 2
                + x["u"] ** 2 @ jnp.array([0.1, 10])
            ),
            lambda x: off_centre(x["s"])[:, None] * jnp.array([1, -1]) - 0.3,
            plan,
            lambda x: x["s"] - jax.vmap(_driven)(before(x), x["u"]),
            ({"s": None, "u": -limits}, {"s": None, "u": limits}),
            warm_start=multipliers,
            max_iter=2,
            real_time=True,
            penalty=100.0,
        )
        state = _driven(state, sol.x["u"][0], grip) + gust
        moved = jax.tree.map(lambda a: jnp.concatenate([a[1:], a[-1:]]), (sol.x, sol.multipliers))
        cost = off_centre(state) ** 2 + (state[3] - goal) ** 2
        return (state, *moved), (cost, state, sol.status)

    state = jnp.array([20, 0, jnp.pi / 2, 5])
    plan = {"s": jnp.tile(state, (HORIZON, 1)), "u": jnp.zeros((HORIZON, 2))}
    zeros = jax.tree.map(jnp.zeros_like, (plan["u"], plan["s"], plan, plan))
    costs, *seen = jax.lax.scan(tick, (state, plan, jaxsqp.Multipliers(*zeros)), (gusts, goals))[1]
    return costs.mean(), seen


def long_run(cars: int = CARS) -> dict[str, float]:
    with jax.enable_x64(False):
        laps = jax.jit(jax.vmap(jax.value_and_grad(_lap, has_aux=True), (None, 0)))
        keys = jax.random.split(jax.random.key(0), cars)
        (costs, (states, statuses)), slopes = jax.device_get(laps(1.0, keys))
    return {
        "ticks": statuses.size,
        "states that are not finite": int(np.sum(~np.isfinite(states))),
        "gradients that are not finite": int(np.sum(~np.isfinite(slopes))),
        "ticks without a step": int(np.sum(statuses == jaxsqp.Status.STALLED)),
        "median and largest cost": np.percentile(costs, [50, 100]).tolist(),
        "median and largest |gradient|": np.percentile(abs(slopes), [50, 100]).tolist(),
    }


def report() -> dict[str, Any]:
    results = {f"drone, budget {k}": isolated(on_budget, "drone", k) for k in BUDGETS}
    results["long run"] = isolated(long_run)
    print()
    for name, value in results.items():
        print(f"{name}: {value}")
    return results
