"""A rolled program is compared with the function as written, run operation by operation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxsqp import solve
from jaxsqp._src.compiler.jaxprs import equations
from jaxsqp._src.compiler.rolling import loops, repeats

RANDOM = np.random.default_rng(0)
N = 24
TABLE = RANDOM.normal(size=(N, N))


def length(closed):
    return len(list(equations(closed.eqns)))


def roll(function, x):
    closed = loops.rolled(jax.make_jaxpr(function)(x), x)
    return closed, lambda x: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, x)[0]


@pytest.fixture
def roll_everything(monkeypatch):
    monkeypatch.setattr(loops, "LONG_PROGRAM", 0)


def data_sum(x):
    return sum(jnp.log(1 + (x[0] * a + x[1] - b) ** 2) for a, b in jnp.asarray(TABLE[:, :2]))


def rollout(x):
    state, path = jnp.array([1.0, 0.0]), []
    for t in range(N):
        state = state + 0.1 * jnp.array([state[1], x[t] - jnp.sin(state[0])])
        path.append(state)
    return jnp.concatenate(path)


def two_back(x):
    values = [x[0], x[1]]
    for k in range(4 * N):
        values.append(jnp.sin(values[-1]) * values[-2] + x[k % N])
    return values[-1]


def pairs(x):
    points = x.reshape(-1, 2)
    return jnp.array([jnp.linalg.norm(points[i] - points[j]) for i in range(12) for j in range(i)])


def nested(x):
    total = 0.0
    for row in TABLE[:6]:
        inner = 0.0
        for k in range(N):
            inner = inner + float(row[k]) * x[k]
        total = total + jnp.tanh(inner)
    return total


def filled_in(x):
    rows = jnp.zeros(N)
    for k in range(1, N):
        rows = rows.at[k].set(x[k] * x[k - 1]).at[k - 1].add(jnp.where(x[k] > 0, x[k] ** 3, 0))
    return rows


def own_arrays(x):
    term = jax.jit(lambda row, x: jax.nn.softplus(row @ x) * x[::2].sum())
    return jnp.stack([term(row, x) for row in TABLE])


def interleaved(x):
    entries = [value for k in range(N) for value in (jnp.sin(x[k]), x[k] * x[0])]
    return jnp.stack([entry**2 / 3 for entry in reversed(entries)])


def sampled(x):
    key, total = jax.random.key(0), 0.0
    for k in range(N):
        key, own = jax.random.split(key)
        total = total + jnp.cos(x[k] * jax.random.uniform(own))
    return total


def singular_start(x):
    """The first pass takes the root of a constant 0, and the last an unused root of 0."""
    value = jnp.zeros(())
    for k in range(N):
        value = jnp.sqrt(value) + x[k] ** 2
    total, root = value, value
    for k in range(N):
        total, root = total + root, jnp.sqrt((N - 1.0 - k) * x[k] ** 2)
    return total


@pytest.mark.usefixtures("roll_everything")
@pytest.mark.parametrize(
    "function",
    [
        *(data_sum, rollout, two_back, pairs, nested, filled_in),
        *(own_arrays, interleaved, sampled, singular_start),
    ],
)
def test_loops_are_found_and_keep_values_and_derivatives(function):
    x = jnp.asarray(RANDOM.normal(size=N))
    closed, shorter = roll(function, x)
    assert length(closed) < len(loops.Listing(jax.make_jaxpr(function)(x)).steps) / 2

    def measure(function):
        slope = jax.grad(lambda x: jnp.sum(function(x) ** 2))
        return *jax.jvp(function, (x,), (TABLE[0],)), *jax.jvp(slope, (x,), (TABLE[1],))

    for found, expected in zip(jax.jit(lambda: measure(shorter))(), measure(function), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-12, equal_nan=False)


def random_loops(seed, x):
    """Loops whose steps read recent, old, fixed or constant values, with a few passes awry."""
    random = np.random.default_rng(seed)
    values = list(x[:6] + 0)
    for _ in range(3):
        body = random.integers(1, 7, size=(random.integers(1, 4), 3))
        for _ in range(random.integers(3, 15)):
            for operation, back, other in body:
                choices = [
                    values[-other],
                    values[other - 1],
                    random.normal(),
                    x[random.integers(N)],
                ]
                stray = values[random.integers(len(values))]
                second = stray if random.uniform() < 0.05 else choices[operation % 4]
                values.append(lax.sin(values[-back] - second) * values[-1])
                values[-1] += 0.5
    return jnp.stack([values[i] for i in (*random.integers(len(values), size=9), -1)])


@pytest.mark.usefixtures("roll_everything")
@pytest.mark.parametrize("seed", range(20))
def test_random_loops_keep_their_values(seed, monkeypatch):
    monkeypatch.setattr(repeats, "LEAST_SAVING", 1)
    x = jnp.asarray(TABLE[seed])
    closed, shorter = roll(lambda x: random_loops(seed, x), x)
    assert any(equation.primitive.name == "scan" for equation in closed.eqns)
    assert_allclose(jax.jit(shorter)(x), random_loops(seed, x), rtol=1e-12)


@pytest.mark.usefixtures("roll_everything")
def test_passes_that_differ_only_in_a_custom_derivative_stay_apart():
    def with_slope(value, slope):
        same = jax.custom_jvp(lambda v: v)
        same.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return same(value)

    x = jnp.ones(N)
    _, shorter = roll(lambda x: sum(with_slope(x[k], k) for k in range(N)), x)
    assert_allclose(jax.grad(shorter)(x), np.arange(N))


def test_a_likelihood_written_as_a_long_loop_is_solved_and_differentiated(hessian):
    """The best normal fit has the sample's mean and deviation."""
    sample = RANDOM.normal(3, 2, size=1000)

    def fit(shift):
        f = lambda x: sum(jnp.log(x[1]) + (y + shift - x[0]) ** 2 / x[1] ** 2 / 2 for y in sample)
        x = solve(f, None, [0.0, 1.0], bounds=(0, None), hessian=hessian).x
        return x, x

    slope, x = jax.jit(jax.jacrev(fit, has_aux=True))(1.0)
    assert_allclose(x, [sample.mean() + 1, sample.std()], rtol=1e-7)
    assert_allclose(slope, [1, 0], atol=1e-7)


def test_a_long_program_without_loops_gets_a_warning():
    powers = range(2, loops.SLOW_PROGRAM // 2 + 3)
    f = lambda x: sum(x**power for power in powers)
    with pytest.warns(RuntimeWarning, match="no regular loop"):
        jax.eval_shape(lambda x: roll(f, x)[1](x), 0.5)
