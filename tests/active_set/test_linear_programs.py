"""Seeded degenerate linear programs, whose status and value SciPy's HiGHS decides."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from jaxsqp import Status, solve

N, INEQUALITIES, EQUALITIES, PROBLEMS = 6, 7, 3, 400
VERDICTS = {0: Status.CONVERGED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}


def generated(seed):
    """Small integers make ties. The last row of h depends on the others, and that of g may oppose
    the first."""
    random = np.random.default_rng(seed)
    integers = lambda *shape: random.integers(-3, 4, shape) * (random.uniform(size=shape) < 0.7)
    point, g, h = abs(integers(N)), integers(INEQUALITIES, N), integers(EQUALITIES, N)
    limits = g @ point + random.integers(-2 * (seed % 3 == 0), 3, INEQUALITIES)
    h[: seed % 4] = 0
    h[-1] = h[:-1].sum(axis=0)
    if seed % 2:
        g[-1], limits[-1] = -g[0], -limits[0]
    problem = {
        "cost": integers(N),
        "g": np.c_[g, -limits],
        "h": np.c_[h, -h @ point],
        "lower": np.where(random.uniform(size=N) < 0.6, 0, -np.inf),
        "upper": np.where(random.uniform(size=N) < 0.4, 3, np.inf),
        "start": random.normal(size=N) * (seed % 5),
    }
    return {key: value.astype(float) for key, value in problem.items()}


@functools.cache
def references():
    def reference(p):
        rows = p["g"][:, :N], -p["g"][:, N], p["h"][:, :N], -p["h"][:, N]
        bounds = np.c_[p["lower"], p["upper"]]
        result = linprog(p["cost"], *rows, bounds, options={"presolve": False})
        return VERDICTS[result.status], result.fun or 0.0

    return np.array([reference(generated(seed)) for seed in range(PROBLEMS)]).T


def in_other_units(seed, decades, x_decades):
    p, random = generated(seed), np.random.default_rng(seed)
    factors = lambda *shape: 10 ** random.uniform(-decades, decades, shape)
    units = 10 ** random.uniform(0, x_decades, N)
    return p | {
        "f_factor": factors(),
        "g": p["g"] * factors(INEQUALITIES, 1),
        "h": p["h"] * factors(EQUALITIES, 1),
        "units": units,
    }


@functools.partial(jax.jit, static_argnums=1)
def solve_all(problems, hessian):
    def one(p):
        f = lambda x: p["f_factor"] * p["cost"] @ (x / p["units"])
        g, h = (lambda x, c=p[c]: c[:, :N] @ (x / p["units"]) + c[:, N] for c in "gh")
        bounds = p["lower"] * p["units"], p["upper"] * p["units"]
        return solve(f, g, p["start"], h, bounds, hessian=hessian)

    return jax.vmap(one)(problems)


@pytest.mark.parametrize(("decades", "x_decades"), [(0, 0), (8, 0), (8, 6), (8, 8)])
def test_no_verdict_is_wrong_and_nearly_all_get_one(decades, x_decades, hessian):
    problems = [in_other_units(seed, decades, x_decades) for seed in range(PROBLEMS)]
    problems = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    expected, lowest = references()
    assert all(np.sum(expected == verdict) > PROBLEMS / 10 for verdict in VERDICTS.values())

    sol = jax.device_get(solve_all(problems, hessian))
    decided = np.isin(sol.status, list(VERDICTS.values()))
    assert np.flatnonzero(decided & (sol.status != expected)).tolist() == []
    assert np.flatnonzero(~decided).size <= PROBLEMS / 200
    found = sol.fun / problems["f_factor"]
    assert_allclose(found[sol.success], lowest[sol.success], rtol=1e-6, atol=1e-6)
