"""Seeded families of problems with closed-form minima, and disguises that must not change them.

All share one compiled solver, which picks a lane's family by index. Unused variables are pinned.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsqp import solve

N, INEQUALITIES, EQUALITIES = 4, 4, 2
inf, norm = np.inf, np.linalg.norm


def distance(x, y):
    return jnp.sum((x - y) ** 2)


@dataclasses.dataclass
class Family:
    """`draw` gives a start and a parameter y. `minima` gives f at every local minimum."""

    n: int
    draw: object
    minima: object
    f: object = distance
    g: object = lambda x, y: []
    h: object = lambda x, y: []
    lower: object = -inf
    upper: object = inf


def anywhere(n):
    return lambda random: (random.uniform(-1, 1, n), 2 * random.normal(size=n))


def positive(n):
    return lambda random: (random.uniform(0, 3, n), random.uniform(0.5, 3, n))


def started(at, draw):
    return lambda random: (np.array(at, float), draw(random)[1])


def sphere(x, _):
    return [x @ x - 1]


def to_sphere(y):
    return [(norm(y) - 1) ** 2]


def product(x, _):
    return [x[0] * x[1]]


def on_parabola(x, y):
    return (x[0] - y[0]) ** 2 + abs(y[1]) * x[1]


def half_space(x, _):
    return [jnp.sum(x) - 1]


def to_half_space(y):
    return [max(y.sum() - 1, 0) ** 2 / len(y)]


def to_simplex(y):
    shift = max((np.sort(y)[::-1].cumsum() - 1) / np.arange(1, len(y) + 1))
    return [np.sum(np.minimum(y, shift) ** 2)]


def within_disc(random):
    return random.uniform(-1, 1, 2), random.uniform(-0.7, 0.7, 2)


ball = {"g": sphere, "minima": lambda y: [max(norm(y) - 1, 0) ** 2]}
box = {"lower": -1, "upper": 1}
FAMILIES = {
    "half-space": Family(3, positive(3), to_half_space, g=half_space),
    "ball in its box": Family(4, anywhere(4), **ball, **box),
    "simplex": Family(4, anywhere(4), to_simplex, h=half_space, lower=0, upper=1),
    "valley": Family(
        2,
        anywhere(2),
        lambda y: [0],
        lambda x, y: 100 * (x[1] - x[0] ** 2) ** 2 + (x[0] - y[0]) ** 2,
    ),
    "circle in its box": Family(2, anywhere(2), to_sphere, h=sphere, **box),
    "sphere in its box": Family(4, anywhere(4), to_sphere, h=sphere, **box),
    "circle in rows": Family(2, anywhere(2), to_sphere, g=lambda x, _: [*x - 1, *-1 - x], h=sphere),
    "circle in rows and box": Family(
        2, anywhere(2), to_sphere, g=lambda x, _: [*x - 1, *x**2 - 1], h=sphere, **box
    ),
    "circle in a larger disc": Family(
        2, anywhere(2), to_sphere, g=lambda x, _: [(x[0] - 1) ** 2 + x[1] ** 2 - 4], h=sphere
    ),
    "circle as two inequalities": Family(
        2, anywhere(2), to_sphere, g=lambda x, _: [x @ x - 1, 1 - x @ x], **box
    ),
    "box less its disc": Family(2, within_disc, to_sphere, g=lambda x, _: [1 - x @ x], **box),
    "two circles in a box": Family(
        4,
        anywhere(4),
        lambda y: [to_sphere(y[:2])[0] + to_sphere(y[2:])[0]],
        h=lambda x, y: sphere(x[:2], y) + sphere(x[2:], y),
        **box,
    ),
    "linear cost on a sphere": Family(
        3, anywhere(3), lambda y: [-norm(y)], lambda x, y: x @ y, h=sphere, **box
    ),
    "parabola on a floor": Family(
        2,
        anywhere(2),
        lambda y: [y[0] ** 2 * abs(y[1]) / (1 + abs(y[1]))],
        on_parabola,
        h=lambda x, _: [x[1] - x[0] ** 2],
        lower=[-inf, 0],
    ),
    "quartic on a floor": Family(
        2,
        anywhere(2),
        lambda y: [0],
        lambda x, y: (x[0] - y[0] / 4) ** 2,
        g=lambda x, _: [-x[1]],
        h=lambda x, _: [x[1] - x[0] ** 4],
    ),
    "sine in its range": Family(
        2,
        lambda random: (random.uniform(-1, 1, 2), random.uniform(-9, 9, 2)),
        lambda y: [0],
        lambda x, y: (x[0] - y[0]) ** 2,
        h=lambda x, _: [x[1] - jnp.sin(x[0])],
        lower=[-inf, -1],
        upper=[inf, 1],
    ),
    "either or": Family(2, positive(2), lambda y: y**2, h=product, lower=0),
    "either or, from the corner": Family(
        2, started([0, 0], positive(2)), lambda y: y**2, h=product, lower=0
    ),
    "either or, without bounds": Family(2, positive(2), lambda y: y**2, h=product),
    "either or, in rows": Family(2, positive(2), lambda y: y**2, g=lambda x, _: [*-x], h=product),
    "either or, as an inequality": Family(2, positive(2), lambda y: y**2, g=product, lower=0),
    "two either-ors in one row": Family(
        4,
        positive(4),
        lambda y: [a**2 + b**2 for a in y[:2] for b in y[2:]],
        h=lambda x, _: [x[0] * x[1] + x[2] * x[3]],
        lower=0,
    ),
    "a corner as an inequality": Family(
        2, started([0, 0], positive(2)), lambda y: y**2, g=product, lower=0
    ),
    "a curved branch": Family(
        3,
        lambda random: (random.uniform([0, -1, 0], [3, 3, 9]), random.uniform(1, 2, 3)),
        lambda y: [0],
        lambda x, y: (x[0] - y[0]) ** 2 + (x[1] - jnp.log(y[0])) ** 2,
        g=lambda x, _: [jnp.exp(x[1]) - x[0]],
        h=lambda x, _: [x[1] - 2 + x[2] * jnp.exp(x[1]), x[2] * (x[0] - jnp.exp(x[1]))],
        lower=[-inf, -inf, 0],
    ),
    "identities": Family(
        3,
        lambda random: (random.uniform(0.1, 3, 3), random.uniform(0.5, 3, 3)),
        to_half_space,
        g=half_space,
        h=lambda x, _: [
            jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2 - 1,
            70 / (9 + x[1]) * (9 + x[1]) - 70,
        ],
    ),
    "identity as an inequality": Family(
        2,
        anywhere(2),
        g=lambda x, y: [*sphere(x, y), (x[0] + x[1]) ** 2 - x @ x - 2 * x[0] * x[1]],
        minima=ball["minima"],
    ),
}


def _padded(part, padding, count, x, y, index):
    def branch(family, x, y):
        values = getattr(family, part)(x[: family.n], y[: family.n])
        padded = values if part == "f" else [*values, *[padding] * (count - len(values))]
        return jnp.array(padded, x.dtype)

    return jax.lax.switch(index, [functools.partial(branch, f) for f in FAMILIES.values()], x, y)


def _disguised(part, padding, count):
    def function(x, p):
        plain = (x / p["unit"] - p["shift"])[p["order"]]
        return p[part] * _padded(part, padding, count, plain, p["y"], p["index"])

    return function


f, g, h = _disguised("f", 0, 0), _disguised("g", -1, INEQUALITIES), _disguised("h", 0, EQUALITIES)


def _decades(random, low, high, *shape):
    return 10 ** random.uniform(low, high, shape)


DISGUISES = {
    "as typed": lambda random: {},
    "units": lambda random: {"unit": _decades(random, -14, 10, N)},
    "factors": lambda random: {
        "f": _decades(random, -8, 8),
        "g": _decades(random, -8, 8, INEQUALITIES),
        "h": _decades(random, -8, 8, EQUALITIES),
    },
    "shifted": lambda random: {"shift": random.integers(-4, 5, N) * 1.0},
    "small units from zero": lambda random: {"unit": _decades(random, -12, 0, N), "start": 0.0},
}


def member(name, disguise, random):
    family = FAMILIES[name]
    start, y = family.draw(random)
    p = {"unit": np.ones(N), "shift": np.zeros(N), "start": 1.0, "f": 1.0}
    p |= {"g": np.ones(INEQUALITIES), "h": np.ones(EQUALITIES)} | DISGUISES[disguise](random)
    pad = lambda values: np.pad(np.broadcast_to(values, family.n) * 1.0, (0, N - family.n))
    order = random.permutation(N)
    hide = lambda values: (pad(values)[np.argsort(order)] + p["shift"]) * p["unit"]
    p |= {"y": pad(y), "order": order, "index": list(FAMILIES).index(name)}
    p |= {"x0": hide(p["start"] * start), "lower": hide(family.lower), "upper": hide(family.upper)}
    return p, np.resize(family.minima(y), 4)


@functools.partial(jax.jit, static_argnums=1)
def _solve_all(problems, hessian):
    one = lambda p: solve(f, g, p["x0"], h, (p["lower"], p["upper"]), (p,), hessian=hessian)
    return jax.vmap(one)(problems)


@functools.cache
def members(name, disguise, count):
    random = np.random.default_rng(0)
    drawn = [member(name, disguise, random) for _ in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)


def sweep(name, disguise, hessian, dtype, count, lanes=slice(None)):
    """The solutions of these of `count` members, and which of them are at a minimum."""
    problems, minima = jax.tree.map(lambda leaf: leaf[lanes], members(name, disguise, count))
    problems = {k: v.astype(dtype) if v.dtype == float else v for k, v in problems.items()}
    sol = jax.device_get(_solve_all(problems, hessian))
    errors = abs((sol.fun / problems["f"])[:, None] - minima) / (1 + abs(minima))
    return sol, errors.min(axis=1) <= (1e-6 if dtype == np.float64 else 1e-3)
