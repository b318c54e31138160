"""Seeded families of small problems whose answers are not known: each cost on each feasible set.

They share one compiled solver, which picks a lane's family by index. Each member comes in one of
four disguises, which must change neither its status nor its cost.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsqp

VARIABLES, INEQUALITIES, EQUALITIES = 6, 3, 2
# Every variable lies within this of 0, so that every family has a minimum.
BOX = 3.0
Member = dict[str, Any]


def _misses(x: jax.Array, p: Member) -> jax.Array:
    return p["design"] @ x - p["data"]


COSTS: dict[str, Callable[..., Any]] = {
    "linear": lambda x, p: p["design"][0] @ x,
    "stiff quadratic": lambda x, p: np.logspace(-2, 2, VARIABLES) @ _misses(x, p)[:VARIABLES] ** 2,
    "soft maximum": lambda x, p: jax.nn.logsumexp(3 * _misses(x, p)),
    "steep walls": lambda x, p: jnp.sum(jnp.cosh(_misses(x, p))),
    "robust fit": lambda x, p: jnp.sum(jnp.log1p(4 * _misses(x, p) ** 2)),
    "curved valley": lambda x, p: jnp.sum(30 * (x[1:] - x[:-1] ** 2) ** 2 + (x[1:] - 1) ** 2),
    "many wells": lambda x, p: jnp.sum(jnp.cos(2 * _misses(x, p))) + x @ x / 4,
}
# Each gives its inequalities and its equalities.
SETS: dict[str, Callable[..., Any]] = {
    "box": lambda x, p: ([], []),
    "ball": lambda x, p: ([jnp.sum((x - p["centres"][0]) ** 2) - 1], []),
    "polytope": lambda x, p: ([*(p["centres"] @ x + 0.3)], [jnp.sum(x) - 1]),
    "sphere": lambda x, p: ([], [x @ x - 2]),
    "obstacles": lambda x, p: ([*(2 - jnp.sum((x - p["centres"]) ** 2, axis=1))], []),
    "dynamics": lambda x, p: ([x[1::3] @ x[1::3] - 1], [*(x[2::3] - jnp.sin(x[::3]) - x[1::3])]),
}
NAMES = [f"{cost}, {where}" for cost, where in itertools.product(COSTS, SETS)]


def _plain(x: jax.Array, p: Member) -> jax.Array:
    return x / p["unit"] - p["origin"]


def _cost(x: jax.Array, p: Member) -> jax.Array:
    costs = [lambda x, own=own: own(x, p).astype(x.dtype) for own in COSTS.values()]
    return p["f"] * jax.lax.switch(p["index"] // len(SETS), costs, _plain(x, p))


def _constraints(side: int, count: int, padding: float, x: jax.Array, p: Member) -> jax.Array:
    def padded(own: Callable[..., Any], x: jax.Array) -> jax.Array:
        return jnp.array((own(x, p)[side] + [padding] * count)[:count], x.dtype)

    sets = [functools.partial(padded, own) for own in SETS.values()]
    return p["gh"[side]] * jax.lax.switch(p["index"] % len(SETS), sets, _plain(x, p))


def _member(index: int, seed: int) -> Member:
    random = np.random.default_rng([index, seed])
    _, has_units, has_factors, has_origin = np.arange(4) == seed % 4

    def decades(most: float, count: Any = ()) -> np.ndarray:
        return 10 ** random.uniform(-most, most, count)

    return {
        "index": index,
        "start": random.uniform(-2, 2, VARIABLES),
        "design": random.normal(size=(2 * VARIABLES, VARIABLES)) / 2,
        "data": random.normal(size=2 * VARIABLES),
        "centres": random.uniform(-1, 1, (INEQUALITIES, VARIABLES)),
        "unit": decades(6 * has_units, VARIABLES),
        "origin": random.uniform(-10, 10, VARIABLES) * has_origin,
        "f": decades(6 * has_factors),
        "g": decades(6 * has_factors, INEQUALITIES),
        "h": decades(6 * has_factors, EQUALITIES),
    }


@functools.cache
def members(count: int, dtype: str) -> Member:
    """This many of each family in turn, stacked."""
    drawn = [_member(*key) for key in itertools.product(range(len(NAMES)), range(count))]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    for key, plain in {"x0": stacked.pop("start"), "lower": -BOX, "upper": BOX}.items():
        stacked[key] = (plain + stacked["origin"]) * stacked["unit"]
    return {key: own.astype("int32" if key == "index" else dtype) for key, own in stacked.items()}


@functools.partial(jax.jit, static_argnames=("method", "hessian"))
def solved(problems: Member, method: str, hessian: str = "auto") -> dict[str, jax.Array]:
    """Each one's point, status and iterations, and its cost without the disguise."""
    g = functools.partial(_constraints, 0, INEQUALITIES, -1.0)
    h = functools.partial(_constraints, 1, EQUALITIES, 0.0)

    def one(p: Member) -> dict[str, jax.Array]:
        bounds = p["lower"], p["upper"]
        sol = jaxsqp.solve(_cost, g, p["x0"], h, bounds, (p,), method=method, hessian=hessian)
        found = {"x": sol.x, "success": sol.success, "iterations": sol.iterations}
        return found | {"cost": sol.fun / p["f"]}

    return jax.vmap(one)(problems)
