"""One problem with a known answer, in combinations of features that cover every pair of them.

`python tests/pairwise.py FIRST LAST` runs the seeds in that range, on two devices.
"""

import contextlib
import functools
import io
import itertools
import random
import sys
import traceback
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxsqp
from jaxsqp._src.interface import execution

FACTORS = {
    "method": ["active-set", "interior", "limited-memory", "luo2011"],
    "precision": ["float32", "float64"],
    "call": ["direct", "in slices", "in stages", "jit", "vmap", "lockstep", "grad", "jvp in scan"],
    "sharded": [None, "data", "start"],
    "debugging": [None, "debug_nans", "debug_infs"],
    "watching": [None, "callback", "time_limit", "progress", "verbose"],
    "keyword": [None, "real_time", "penalty", "warm_start", "smoothing"],
    "function": ["formula", "loop", "custom_vjp", "callback", "fit"],
}
DIRECT = "direct", "in slices", "in stages"
# Of this many random rows, the one that covers the most new pairs is kept.
CANDIDATES = 300
# The point of the unit ball that is nearest to Y is Y / |Y|. The derivatives are along SLANT.
Y, SLANT = np.array([1.0, 2.0, -2.0, 4.0]), np.array([1.0, -1.0, 0.5, 2.0])
X = Y / 5
SLOPE = (SLANT - X * (X @ SLANT)) / 5


def refusal(row):
    """What the documented error says, if the row has one."""
    if row["watching"] in ("callback", "time_limit", "progress") and row["call"] not in DIRECT:
        return "inside jit"
    if (row["method"], row["keyword"]) == ("limited-memory", "smoothing"):
        return "no smoothing"
    return None


def _pairs(row):
    return set(itertools.combinations(row.items(), 2))


def combinations(seed):
    """Each pair that can work stands in a row that does, and each other in one that is refused."""
    every = [dict(zip(FACTORS, v, strict=True)) for v in itertools.product(*FACTORS.values())]
    random.Random(seed).shuffle(every)
    rows, covered = [], set()
    for pool in ([row for row in every if not refusal(row)], every):
        while pool := [row for row in pool if not _pairs(row) <= covered]:
            rows.append(max(pool[:CANDIDATES], key=lambda row: len(_pairs(row) - covered)))
            covered |= _pairs(rows[-1])
    return rows


@jax.custom_vjp
def _square(a):
    return a**2


_square.defvjp(lambda a: (a**2, a), lambda a, cotangent: (2 * a * cotangent,))


def _from_numpy(x, y):
    ones = jax.pure_callback(lambda: np.ones(4), jax.ShapeDtypeStruct((4,), x.dtype))
    return jnp.sum(ones * (x - y) ** 2) / 2


def _in_a_loop(x, y):
    return jnp.sum(lax.fori_loop(0, 2, lambda _, miss: miss / 2, 4 * (x - y)) ** 2) / 2


FUNCTIONS = {
    "formula": lambda x, y: jnp.sum((x - y) ** 2) / 2,
    "loop": _in_a_loop,
    "custom_vjp": lambda x, y: jnp.sum(_square(x - y)) / 2,
    "callback": _from_numpy,
    "fit": lambda x, y: x - y,
}
KEYWORDS = {
    None: {},
    "real_time": {"real_time": True, "max_iter": 50},
    "penalty": {"penalty": 10.0},
    "warm_start": {"warm_start": jaxsqp.Multipliers(1.0, None, np.zeros(4), np.zeros(4))},
    "smoothing": {"smoothing": 1e-6},
    "callback": {"callback": lambda iterate: iterate.x + 1},
    "time_limit": {"time_limit": 100},
    "progress": {"progress": True},
    "verbose": {"verbose": True},
}


def _mesh():
    return jax.make_mesh((2,), ("entries",), axis_types=(AxisType.Explicit,))


def _placed(array, is_sharded):
    return jax.device_put(array, NamedSharding(_mesh(), P("entries"))) if is_sharded else array


def _solve(row, x0, y):
    solve = jaxsqp.least_squares if row["function"] == "fit" else jaxsqp.solve
    options = jaxsqp.Options(schedule="lockstep" if row["call"] == "lockstep" else "auto")
    keywords = KEYWORDS[row["keyword"]] | KEYWORDS[row["watching"]]
    f, g = FUNCTIONS[row["function"]], lambda x, _: jnp.sum(x**2) - 1
    return solve(f, g, x0, args=(y,), method=row["method"], options=options, **keywords)


def _run(row):
    """The solution, and its derivative if the row takes one."""
    x0 = _placed(np.full(4, 0.1, row["precision"]), row["sharded"] == "start")
    y = _placed(Y.astype(row["precision"]), row["sharded"] == "data")
    solve, slant = functools.partial(_solve, row), SLANT.astype(row["precision"])

    def along(y, x0):
        sol = solve(x0, y)
        return jnp.sum(sol.x * slant), sol

    def step(x, _):
        sol, change = jax.jvp(lambda t: solve(x, y + t * slant), (0.0,), (1.0,))
        return x, (sol, change.x)

    match row["call"]:
        case "jit":
            return jax.jit(solve)(x0, y), None
        case "vmap" | "lockstep":
            return jax.vmap(lambda k: solve(x0, k * y))(jnp.arange(1, 4, dtype=y.dtype)), None
        case "grad":
            return jax.grad(along, has_aux=True)(y, x0)[::-1]
        case "jvp in scan":
            return lax.scan(step, x0, length=2)[1]
    return solve(x0, y), None


def check(row):
    with contextlib.ExitStack() as stack:
        # For all threads, since a callback may run in any.
        stack.callback(jax.config.update, "jax_enable_x64", jax.enable_x64.value)
        jax.config.update("jax_enable_x64", row["precision"] == "float64")
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        if row["sharded"] and row["call"] == "grad":  # as JAX asks of any function
            stack.enter_context(jax.set_mesh(_mesh()))
        if row["debugging"]:
            stack.enter_context(getattr(jax, row["debugging"])(True))
        if row["call"] in DIRECT[1:]:
            stack.enter_context(mock.patch.object(execution, "WHOLE_SECONDS", 0))
        if row["call"] == "in stages" and row["method"] != "interior":
            stack.enter_context(mock.patch.object(execution._Call, "suits_stages", bool))
        if refusal(row):
            stack.enter_context(pytest.raises(ValueError, match=refusal(row)))
        sol, slope = jax.device_get(_run(row))
        jax.effects_barrier()
        assert np.all(sol.success), sol.status
        assert sol.x.dtype == row["precision"]
        tolerance = 1e-3 if row["precision"] == "float32" else 1e-6
        assert_allclose(sol.x, np.broadcast_to(X, sol.x.shape), atol=tolerance)
        if slope is not None:
            assert_allclose(slope, np.broadcast_to(SLOPE, slope.shape), atol=10 * tolerance)


def faults(rows):
    """Prints each, and returns their number."""
    count = 0
    for row in rows:
        try:
            check(row)
        except (Exception, pytest.fail.Exception):
            count += 1
            print(row, traceback.format_exc(-4), sep="\n", flush=True)
        jax.clear_caches()
    print(f"{count} faults in {len(rows)} combinations", flush=True)
    return count


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    sys.exit(sum(faults(combinations(seed)) for seed in range(*map(int, sys.argv[1:]))) > 0)
