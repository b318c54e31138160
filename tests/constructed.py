"""Convex problems that are built around a known solution, and their KKT equations in NumPy.

With d = x / units − solution, every fourth variable begins an equality and an inequality on three
neighbours. The parameter tilts f, and shifts each constraint and bound.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import jaxsqp

KINDS = "plain", "nearly active", "wide curvature", "mesh", "far origin"
STARTS = "cold", "warm", "warm at the solution", "at the solution", "other units"


class Data(NamedTuple):
    solution: np.ndarray
    weights: np.ndarray  # of d²
    springs: np.ndarray  # of the squared differences of d
    slopes: np.ndarray
    rows: np.ndarray  # of g, then h
    bends: np.ndarray  # of g
    gaps: np.ndarray  # of g, then of the lower bounds
    multipliers: np.ndarray  # of g, h and the lower bounds
    units: np.ndarray
    factors: np.ndarray  # of f, then of g and h


def _jacobian(rows, n):
    count = len(rows)
    starts = np.r_[4 * np.arange(count // 2) + 1, 4 * np.arange(count // 2)]
    places = np.repeat(np.arange(count), 3), (starts[:, None] + np.arange(3)).ravel()
    return sparse.vstack([sparse.csr_array((rows.ravel(), places), (count, n)), -sparse.eye(n)])


def draw(kind, n, rng, eps, in_other_units=False):
    m = n // 4
    weights, springs = rng.uniform(0.5, 2, n), rng.uniform(0, 1, n + 1)
    if kind == "wide curvature":
        orders = -np.log10(eps) / 3
        level = np.logspace(-orders, orders, n + 1)[:: rng.choice([-1, 1])]
        weights, springs = weights * level[1:], springs * level
    if kind == "mesh":
        weights, springs = weights / n, np.full(n + 1, float(n))
    rows = rng.uniform(0.5, 1.5, (2 * m, 3)) * rng.choice([-1, 1], (2 * m, 3))
    # Only a variable that one constraint alone reads may rest on a bound, so all are independent.
    may_bind = np.r_[np.ones(m, bool), np.arange(n) % 4 == 0]
    active = may_bind & (rng.random(m + n) < (0.02 if kind == "mesh" else 0.4))
    margins = rng.uniform(0.3, 1, m + n)
    if kind == "nearly active":
        margins *= np.where(rng.random(m + n) < 0.3, eps ** rng.uniform(0.25, 0.45, m + n), 1)
    forces = np.where(active, margins, 0) * np.r_[weights[1::4], weights]
    if kind == "mesh":  # whose stiffness is otherwise that of the few variables between equalities
        rows[m:] = [1, -2, 1] * (rng.random((m, 1)) + 1)
    multipliers = np.r_[forces[:m], weights[::4] * rng.normal(size=m), forces[m:]]
    spread = 3 * in_other_units
    return Data(
        solution=rng.uniform(-1, 1, n) + 30 * (kind == "far origin"),
        weights=weights,
        springs=springs,
        slopes=-_jacobian(rows, n).T @ multipliers,
        rows=rows,
        bends=rng.uniform(0, 1, m),
        gaps=np.where(active, 0, margins),
        multipliers=multipliers,
        units=np.resize(10 ** rng.uniform(-spread, spread, 4), n),
        factors=10
        ** np.r_[2 * rng.uniform(-spread, spread), np.repeat(rng.uniform(-spread, spread, 2), m)],
    )


def _offset(x, data):
    return x / data.units - data.solution


def f(x, data, p):
    d = _offset(x, data)
    stretch = jnp.diff(d, prepend=0, append=0)
    own = data.weights * (d**2 / 2 + d**4 / 12 + p[: d.size] * d) + data.slopes * d
    return data.factors[0] * (own.sum() + data.springs @ stretch**2 / 2)


def g(x, data, p):
    d, m = _offset(x, data).reshape(-1, 4), data.bends.size
    plain = (data.rows[:m] * d[:, 1:]).sum(1) + data.bends * d[:, 1] ** 2 / 2 - data.gaps[:m]
    return data.factors[1 : 1 + m] * (plain + p[x.size : x.size + m])


def h(x, data, p):
    d, m = _offset(x, data).reshape(-1, 4), data.bends.size
    plain = (data.rows[m:] * d[:, :3]).sum(1)
    return data.factors[1 + m :] * (plain + p[x.size + m : x.size + 2 * m])


def parameter_count(n):
    return 2 * n + n // 2


def solved(data, p, start, **keywords):
    """From `start`, which is an offset from the solution. The result is in the plain units."""
    n, m = start.size, data.bends.size
    lower = data.units * (data.solution - data.gaps[m:] + p[n + 2 * m :])
    x0 = data.units * (data.solution + start)
    sol = jaxsqp.solve(f, g, x0, h, (lower, None), (data, p), **keywords)
    return jnp.append(_offset(sol.x, data), sol.fun / data.factors[0]), sol


def _hessian(data, d, of_g):
    diagonal = data.weights * (1 + d**2) + data.springs[1:] + data.springs[:-1]
    diagonal[1::4] += of_g * data.bends
    return sparse.diags_array([diagonal, *[-data.springs[1:-1]] * 2], offsets=[0, 1, -1])


def _linearised(data, d):
    """∇f, the constraints and their Jacobian."""
    m, rows = data.bends.size, data.rows.copy()
    values = _jacobian(rows, d.size) @ d - np.insert(data.gaps, m, np.zeros(m))
    values[:m] += data.bends * d[1::4] ** 2 / 2
    rows[:m, 0] += data.bends * d[1::4]
    pulls = data.springs * np.diff(d, prepend=0, append=0)
    gradient = data.weights * (d + d**3 / 3) + data.slopes - np.diff(pulls)
    return gradient, values, sparse.csr_array(_jacobian(rows, d.size))


def _matrix(data, d, multipliers, jacobian, compliance):
    hessian = _hessian(data, d, multipliers[: data.bends.size])
    blocks = [[hessian, jacobian.T], [jacobian, sparse.diags_array(-compliance)]]
    return sparse.block_array(blocks, format="csc")


def _central_point(data, mu):
    """By damped Newton steps, while the product falls to mu."""
    n, m = data.solution.size, data.bends.size
    is_pair = np.r_[np.ones(m, bool), np.zeros(m, bool), np.ones(n, bool)]
    d, multipliers, gaps = np.zeros(n), 1.0 * is_pair, np.ones(n + 2 * m)
    for product in np.maximum(0.5 ** np.arange(300), mu):
        gradient, values, jacobian = _linearised(data, d)
        inverse = np.where(is_pair, 1 / np.where(is_pair, multipliers, 1), 0)
        right = np.r_[gradient + jacobian.T @ multipliers, values + product * inverse]
        step = -spsolve(_matrix(data, d, multipliers, jacobian, gaps * inverse), right)
        of_gaps = (product - gaps * step[n:]) * inverse - is_pair * gaps
        length = 0.9 / max(0.9, np.max(-of_gaps / gaps), np.max(-step[n:] * inverse))
        d, multipliers, gaps = (
            d + length * step[:n],
            multipliers + length * step[n:],
            gaps + length * of_gaps,
        )
        if product == mu and np.abs(step[:n]).max() < 1e-10:
            return d, multipliers, gaps * inverse
    raise AssertionError("no central point")


def expected_change(data, direction, mu=0):
    """That of d and of f along this direction of the parameter."""
    n, m = data.solution.size, data.bends.size
    d, multipliers, compliance = np.zeros(n), data.multipliers, np.zeros(n + 2 * m)
    if mu:
        d, multipliers, compliance = _central_point(data, mu)
    counted = (multipliers != 0) | (mu > 0)
    gradient, _, jacobian = _linearised(data, d)
    matrix = _matrix(data, d, multipliers, jacobian[counted], compliance[counted])
    forcing = data.weights * direction[:n]
    step = -spsolve(matrix, np.r_[forcing, direction[n:][counted]])[:n]
    return np.append(step, gradient @ step + forcing @ d)


@jax.jit(static_argnames="method")
def derivatives(data, p, start, warm, direction, cotangent, smoothing, method):
    """The offset and the solution, and derivatives in forward and in reverse mode."""
    given = {"method": method, "warm_start": warm, "smoothing": smoothing}
    found, linear, sol = jax.linearize(lambda p: solved(data, p, start, **given), p, has_aux=True)
    (reverse,) = jax.linear_transpose(linear, p)(jnp.append(cotangent, 0))
    return found[:-1], sol, linear(direction), reverse


@functools.cache
def _no_warm_start(n, method, dtype):
    """Zeros are a cold start, so that one compiled solver serves every kind of start."""
    data = draw("plain", n, np.random.default_rng(0), 1e-7)
    given = _cast((data, np.zeros(parameter_count(n)), np.zeros(n)), dtype)
    shapes = jax.eval_shape(functools.partial(solved, method=method), *given)[1]
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _cast(tree, dtype):
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)


def error(kind, start, n, method, seed, mu=None):
    """The largest relative error of a derivative in either mode, or None if the solve failed."""
    dtype, count = jnp.zeros(()).dtype, parameter_count(n)
    rng = np.random.default_rng(seed)
    data = draw(kind, n, rng, float(jnp.finfo(dtype).eps), start == "other units")
    direction, cotangent = rng.normal(size=count), rng.normal(size=n)
    smoothing = None if mu is None else mu * data.factors[0]

    def run(p, x0, warm):
        first, last = _cast(((data, p, x0), (direction, cotangent, smoothing)), dtype)
        return derivatives(*first, warm, *last, method)

    x0, warm = rng.normal(size=n) * (start != "at the solution"), _no_warm_start(n, method, dtype)
    if "warm" in start:
        x0, warm, *_ = run(0.02 * rng.normal(size=count) * (start == "warm"), x0, warm)
    _, sol, forward, reverse = jax.device_get(run(np.zeros(count), x0, warm))
    if not sol.success:
        return None
    expected = expected_change(data, direction, mu or 0)
    scale = np.abs(expected) + np.append(np.ones(n), np.abs(data.slopes).sum())
    of_reverse = abs(reverse @ direction - cotangent @ expected[:n])
    of_reverse /= np.linalg.norm(cotangent * scale[:n])
    return np.append(np.abs(forward - expected) / scale, of_reverse).max()


def errors(n, method, seeds, mu=None, kinds=KINDS):
    cases = itertools.product(kinds, STARTS, seeds)
    return {case: error(*case[:2], n, method, case[2], mu) for case in cases}
