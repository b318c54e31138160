"""Seeded families of small problems whose answers are not known: each cost on each feasible set.

They share one compiled solver, which picks a lane's family by index. Each member comes in one of
four disguises, which must change neither its status nor its cost.
"""

import dataclasses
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
# These are singular, degenerate or infeasible, so that they call on the safeguards.
HARD_COSTS: dict[str, Callable[..., Any]] = {
    "linear": COSTS["linear"],
    "curved valley": COSTS["curved valley"],
    "many wells": COSTS["many wells"],
    "nearest point": lambda x, p: jnp.sum((x - 3 * p["data"][:VARIABLES]) ** 2),
    "saddle": lambda x, p: ((x[0] - p["start"][0]) ** 2 - 0.25) ** 2 + jnp.sum((x[1:] - 1) ** 2),
    "entropy": lambda x, p: (x + BOX) @ jnp.log(x + BOX) + 8 * p["design"][0] @ x,
    "cone": lambda x, p: jnp.linalg.norm(x - p["start"]) + 9 * jnp.sum((x - p["data"][0]) ** 2),
    "ridge": lambda x, p: jnp.sum(_misses(x, p)[:2] ** 2) + 1,
    "dwarfed": lambda x, p: jnp.sum((x[2:] - 1) ** 2) - jnp.exp(8 * x[0]) - x[1],
}
HARD_SETS: dict[str, Callable[..., Any]] = {
    "box": SETS["box"],
    "touching": lambda x, p: ([], [x[:2] @ x[:2] - BOX**2]),
    "typed twice": lambda x, p: ([], [x @ x - 2, 3 * x @ x - 6]),
    "either or": lambda x, p: ([], [*((x[1:3] + BOX) * (x[3:5] + BOX))]),
    "dead end": lambda x, p: ([], [x[0] ** 2 - x[1] - BOX - 1, x[0] - x[2] - BOX - 0.5]),
    "waves": lambda x, p: ([x @ x - 9], [*(jnp.sin(3 * x[:2]) + x[2:4] ** 3 - x[4:])]),
    "identity": lambda x, p: ([], [jnp.sin(x[1]) ** 2 + jnp.cos(x[1]) ** 2 - 1]),
    "lens": lambda x, p: ([jnp.sum((x - 0.4) ** 2) - 1, jnp.sum((x + 0.4) ** 2) - 1], []),
    "speck": lambda x, p: ([x @ x - 1e-10], []),
    "disjoint": lambda x, p: ([jnp.sum((x - 1) ** 2) - 1], [jnp.sum((x + 1) ** 2) - 1]),
}


def _plain(x: jax.Array, p: Member) -> jax.Array:
    return x / p["unit"] - p["origin"]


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


@dataclasses.dataclass(frozen=True, eq=False)
class Families:
    costs: dict[str, Callable[..., Any]]
    sets: dict[str, Callable[..., Any]]

    @property
    def names(self) -> list[str]:
        return [f"{cost}, {where}" for cost, where in itertools.product(self.costs, self.sets)]

    def members(self, count: int, dtype: str, names: list[str] | None = None) -> Member:
        """This many of each family in turn, stacked."""
        indices = [self.names.index(name) for name in names or self.names]
        drawn = [_member(*key) for key in itertools.product(indices, range(count))]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
        for key, plain in {"x0": stacked["start"], "lower": -BOX, "upper": BOX}.items():
            stacked[key] = (plain + stacked["origin"]) * stacked["unit"]
        return {k: own.astype("int32" if k == "index" else dtype) for k, own in stacked.items()}

    def _cost(self, x: jax.Array, p: Member) -> jax.Array:
        costs = [lambda x, own=own: own(x, p).astype(x.dtype) for own in self.costs.values()]
        return p["f"] * jax.lax.switch(p["index"] // len(self.sets), costs, _plain(x, p))

    def _constraints(self, side: int, padding: list[float], x: jax.Array, p: Member) -> jax.Array:
        def padded(own: Callable[..., Any], x: jax.Array) -> jax.Array:
            return jnp.array((own(x, p)[side] + padding)[: len(padding)], x.dtype)

        sets = [functools.partial(padded, own) for own in self.sets.values()]
        return p["gh"[side]] * jax.lax.switch(p["index"] % len(self.sets), sets, _plain(x, p))

    def solve(self, p: Member, method: str) -> dict[str, jax.Array]:
        """One member's point, status and iterations, and its cost without the disguise."""
        g = functools.partial(self._constraints, 0, [-1.0] * INEQUALITIES)
        h = functools.partial(self._constraints, 1, [0.0] * EQUALITIES)
        sol = jaxsqp.solve(self._cost, g, p["x0"], h, (p["lower"], p["upper"]), (p,), method=method)
        found = {name: getattr(sol, name) for name in ("x", "status", "success", "iterations")}
        return found | {"cost": sol.fun / p["f"]}


EASY, HARD = Families(COSTS, SETS), Families(HARD_COSTS, HARD_SETS)


@functools.partial(jax.jit, static_argnames=("families", "method"))
def solved(families: Families, problems: Member, method: str) -> dict[str, jax.Array]:
    return jax.vmap(functools.partial(families.solve, method=method))(problems)
