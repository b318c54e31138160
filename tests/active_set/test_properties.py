"""Seeded random convex problems, each built around a known solution and its multipliers."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsqp import solve

N, INEQUALITIES, ACTIVE, EQUALITIES, PROBLEMS = 6, 8, 3, 2, 200


def planted(seed, equalities):
    random = np.random.default_rng(seed)
    normal = lambda *shape: random.normal(size=shape)
    active = np.arange(INEQUALITIES) < ACTIVE
    root = normal(N, N)
    p = {
        "solution": 3 * normal(N),
        "curvature": root @ root.T / N + 0.1 * np.eye(N),
        "g_normals": normal(INEQUALITIES, N),
        "g_bends": random.uniform(0, 0.3, INEQUALITIES) * random.integers(2, size=INEQUALITIES),
        "g_slacks": np.where(active, 0, random.uniform(0.5, 3, INEQUALITIES)),
        "h_normals": normal(equalities, N),
        "f_scale": 1.0,
        "g_scales": np.ones(INEQUALITIES),
        "h_scales": np.ones(equalities),
    }
    multipliers = active * random.uniform(0.2, 2, INEQUALITIES)
    p["slope"] = -multipliers @ p["g_normals"] - normal(equalities) @ p["h_normals"]
    return p | {"multipliers": multipliers, "start": p["solution"] + 3 * normal(N)}


def f(x, p):
    d = x - p["solution"]
    return p["f_scale"] * (p["slope"] @ d + d @ p["curvature"] @ d / 2 + (d**4).sum() / 20)


def g(x, p):
    d = x - p["solution"]
    return p["g_scales"] * (p["g_normals"] @ d + p["g_bends"] * (d @ d) - p["g_slacks"])


def h(x, p):
    return p["h_scales"] * (p["h_normals"] @ (x - p["solution"]))


def rescaled(p, random):
    scales = lambda like: 10 ** random.uniform(-8, 8, np.shape(like))
    return p | {key: scales(p[key]) for key in ("f_scale", "g_scales", "h_scales")}


def with_g_rows(p, order):
    return p | {key: value[order] for key, value in p.items() if key.startswith("g_")}


def permuted(p, random):
    return with_g_rows(p, random.permutation(INEQUALITIES)) | {"h_normals": p["h_normals"][::-1]}


def repeated(p, random):
    """Active rows take the place of inactive ones."""
    return with_g_rows(
        p, np.r_[np.arange(ACTIVE), random.integers(ACTIVE, size=INEQUALITIES - ACTIVE)]
    )


def batch(equalities, *changes):
    random = np.random.default_rng(1)
    problems = [
        functools.reduce(lambda p, change: change(p, random), changes, planted(seed, equalities))
        for seed in range(PROBLEMS)
    ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


@functools.partial(jax.jit, static_argnums=1)
def solve_all(problems, hessian, max_iter):
    return jax.vmap(
        lambda p: solve(f, g, p["start"], h, (-30, 30), (p,), hessian=hessian, max_iter=max_iter)
    )(problems)


@pytest.mark.parametrize(
    "changes", [(), (rescaled,), (permuted,), (repeated,), (repeated, rescaled, permuted)]
)
def test_solution_is_invariant(changes, hessian):
    problems = batch(EQUALITIES, *changes)
    sol = solve_all(problems, hessian, 500)
    assert sol.success.all(), sol.message
    assert_allclose(sol.x, problems["solution"], atol=1e-6)
    if not changes:
        assert_allclose(sol.multipliers.g, problems["multipliers"], atol=1e-5)


@pytest.mark.parametrize("equalities", [0, EQUALITIES])
def test_a_solve_cut_off_after_a_feasible_iterate_is_feasible(equalities, hessian):
    problems = batch(equalities, rescaled)
    was_feasible, last = np.zeros(PROBLEMS, bool), None
    for max_iter in range(25):
        sol = solve_all(problems, hessian, max_iter)
        # By NumPy, as a user might check it.
        feasible = np.array(
            [
                g(x, {k: v[i] for k, v in problems.items()}).max() <= 0
                for i, x in enumerate(np.asarray(sol.x))
            ]
        )
        assert feasible[was_feasible].all()
        assert (sol.iterations <= max_iter).all()
        if last is not None and not equalities:
            assert (sol.fun <= last.fun + 1e-12 * problems["f_scale"])[was_feasible].all()
        was_feasible, last = feasible, sol
    assert was_feasible.all()


def test_float32(float32, hessian):
    problems = batch(EQUALITIES, rescaled)
    sol = solve_all(problems, hessian, 500)
    assert sol.success.all(), sol.message
    assert_allclose(sol.x, problems["solution"], atol=1e-2)
