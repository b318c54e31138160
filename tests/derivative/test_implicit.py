import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import HS71_START, distance, hs71_f, hs71_g, hs71_h, rosenbrock, unit_ball
from numpy.testing import assert_allclose

from jaxsqp import project, solve
from jaxsqp._src.tools.table1 import TABLE_1

Y = np.array([0.9, -0.5, 0.6])
CURVATURE, NORMALS = np.array([[3.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]]), np.array([[1.0, 2, -1]])
origin = np.zeros(3)


def qp_closed_form(y):
    matrix = np.block([[CURVATURE, NORMALS.T], [NORMALS, np.zeros((1, 1))]])
    return np.linalg.inv(matrix)[:3] @ jnp.append(y**3, y[0])


# Each set's solution as a function of y near Y: by the solver, and in closed form.
SETS = {
    "ball": (lambda y: project(y, unit_ball), lambda y: y / jnp.linalg.norm(y)),
    "box": (
        lambda y: project(y**3, None, bounds=(y[2] - 0.7, y[2] ** 2)),
        lambda y: jnp.stack([y[2] ** 2, y[2] - 0.7, y[2] ** 3]),
    ),
    "simplex": (
        lambda y: project(y**3, None, lambda x: x.sum() - 1, (0, None)),
        lambda y: np.array([1, 0, 1]) * (y**3 - (y[0] ** 3 + y[2] ** 3 - 1) / 2),
    ),
    "qp": (
        lambda y: (
            solve(
                lambda x: x @ CURVATURE @ x / 2 - y**3 @ x,
                None,
                origin,
                lambda x: NORMALS @ x - y[0],
            ).x
        ),
        qp_closed_form,
    ),
}
spread = lambda y: y + np.array([[0.0], [0.01]])
loss = lambda function: lambda y: jnp.sum(jnp.sin(function(y)))
TRANSFORMS = {
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "forward over reverse": lambda s: jax.hessian(loss(s)),
    "reverse over reverse": lambda s: jax.jacrev(jax.grad(loss(s))),
    "forward over forward": lambda s: jax.jacfwd(jax.jacfwd(s)),
    "reverse over forward": lambda s: jax.jacrev(jax.jacfwd(s)),
    "grad of jit": lambda s: jax.grad(loss(jax.jit(s))),
    "vmap of grad": lambda s: lambda y: jax.vmap(jax.grad(loss(s)))(spread(y)),
    "grad of vmap": lambda s: jax.grad(loss(lambda y: jax.vmap(s)(spread(y)))),
    "grad of scan": lambda s: jax.grad(
        loss(lambda y: jax.lax.scan(lambda c, _: (c + s(c) / 100, None), y, length=2)[0])
    ),
    "grad of checkpoint": lambda s: jax.grad(loss(jax.checkpoint(s))),
}
EVERY_SET = ("jacfwd", "jacrev", "forward over reverse")


@pytest.mark.parametrize(
    ("name", "transform"),
    [(s, t) for s in SETS for t in TRANSFORMS if s == "ball" or t in EVERY_SET],
)
def test_transformations_match_closed_forms(name, transform):
    solved, exact = (jax.jit(TRANSFORMS[transform](function))(Y) for function in SETS[name])
    assert np.abs(exact).max() > 0.01
    assert_allclose(solved, exact, atol=1e-6)


@pytest.mark.parametrize(
    ("method", "hessian"), [("active-set", "exact"), ("luo2011", "bfgs"), ("luo2011", "exact")]
)
def test_every_output_by_every_method(method, hessian):
    def solved(y, radius, x0):
        sol = solve(
            distance,
            lambda x, _: [x @ x - radius**2, x[0] - 9],
            x0,
            args=(y,),
            method=method,
            hessian=hessian,
        )
        return sol.x, sol.fun, *sol.multipliers.g

    def exact(y, radius, _):
        length = jnp.linalg.norm(y)
        return radius * y / length, (length - radius) ** 2 / 2, (length / radius - 1) / 2, 0.0

    chex.assert_trees_all_close(
        *(jax.jit(jax.jacrev(s, (0, 1, 2)))(Y, 0.7, origin) for s in (solved, exact)), atol=1e-6
    )


def test_pytrees_and_network_weights_in_float32(float32):
    weights = {"w": jnp.array([[1.0, 0.5], [-0.3, 2.0]]), "b": jnp.array([0.3, 0.1])}
    network = lambda weights: jnp.tanh(weights["w"] @ jnp.ones(2) + weights["b"])

    def solved(weights):
        f = lambda p: distance(jnp.stack([p["u"], p["v"]]), network(weights))
        return solve(f, lambda p: p["u"] ** 2 + p["v"] ** 2 - 1, {"u": 0.0, "v": 0.0}).x["u"]

    exact = lambda weights: network(weights)[0] / jnp.linalg.norm(network(weights))
    chex.assert_trees_all_close(
        jax.jit(jax.grad(solved))(weights), jax.grad(exact)(weights), atol=1e-5
    )


def _perturbed(name):
    if name == "HS71":
        return lambda p: solve(
            lambda x: hs71_f(x) + p[0] * x[1],
            lambda x: hs71_g(x) + p[1],
            HS71_START,
            lambda x: hs71_h(x) + p[2],
            (1 + p[3], 5),
            tol=1e-11,
        )
    problem = TABLE_1[name]
    f = lambda x, p: problem.f(x) + p[0] * x[1] + p[2] * x[0] * x[2]
    g = lambda x, p: jnp.stack(problem.g(x)) + p[1] + p[3] * x[0]
    return lambda p: solve(f, g, list(problem.start), args=(p,), tol=1e-11)


@pytest.mark.parametrize("name", ["HS43", "HS71", "HS100", "HS113"])
def test_central_differences_and_the_envelope_theorem(name):
    def outputs(p):
        sol = _perturbed(name)(p)
        flat = jnp.hstack(jax.tree.leaves((sol.fun, sol.x, sol.multipliers)))
        return flat, (flat, jnp.sum(sol.multipliers.g))

    run, p, step = jax.jit(jax.jacfwd(outputs, has_aux=True)), np.full(4, 0.05), 1e-4
    jacobian, (_, total_multiplier) = run(p)
    differences = np.stack(
        [run(p + e)[1][0] - run(p - e)[1][0] for e in step * np.eye(4)], axis=1
    ) / (2 * step)
    assert_allclose(jacobian, differences, atol=2e-6, equal_nan=False)
    assert_allclose(jacobian[0, 1], total_multiplier, rtol=1e-8)


def test_degenerate_rows_and_pinned_variables():
    def solved(p):
        g = lambda x: [
            x[0] - p[0],
            3 * (x[0] - p[0]),
            x[1] - p[1],
            x[0] + x[1] - p[0] - p[1],
            x[3] - p[3],
            p[3] - x[3],
            x[0] - jnp.inf,
        ]
        f = lambda x: distance(x, jnp.array([5.0, 5, 1, 1]))  # no force on the last two
        free = jnp.array([jnp.inf, jnp.inf, 0, jnp.inf])
        return solve(f, g, jnp.zeros(4), bounds=(p[2] - free, p[2] + free)).x

    assert_allclose(jax.jit(jax.jacrev(solved))(np.ones(4)), np.eye(4), atol=1e-8)


def test_weakly_active_and_non_isolated_solutions_are_finite():
    def solved(p):
        f = lambda x: (x[0] - p[0]) ** 2 + (x[1] + x[2] - p[1]) ** 2
        return solve(f, lambda x: x[0], jnp.array([-1.0, 0, 0, 0])).x

    jacobian = jax.jit(jax.jacrev(solved))(np.array([0.0, 1.0]))
    assert min(abs(jacobian[0, 0]), abs(jacobian[0, 0] - 1)) < 1e-9  # one of the two sides
    assert_allclose(jacobian[1:], [[0, 0.5], [0, 0.5], [0, 0]], atol=1e-9)  # the shortest change


def test_an_identity_among_the_equalities_constrains_nothing():
    identity = lambda x: (0.1 * x[0] + 0.2 * x[0]) - 0.3 * x[0]  # its slope is 6e-17, not 0
    assert_allclose(
        jax.jit(jax.jacrev(lambda y: project(y, None, identity)))(Y), np.eye(3), atol=1e-9
    )


def test_infinite_curvature_on_an_active_bound():
    def solved(p):
        f = lambda x: x[0] ** 1.5 + x[0] * x[1] + (x[1] - p) ** 2
        sol = solve(f, None, jnp.ones(2), bounds=(0, None))
        return jnp.append(sol.x, sol.multipliers.lower[0])

    assert_allclose(jax.jit(jax.jacrev(solved))(2.0), [0, 1, 1], atol=1e-7)


def test_ill_conditioned_and_badly_scaled():
    sizes = np.array([1e-6, 1e6])

    def solved(p):
        f = lambda u: 1e-8 * (1e8 * (u[0] - u[1]) ** 2 + (u[0] + u[1] - p) ** 2)
        return solve(lambda x: f(x / sizes), None, sizes, hessian="exact").x / sizes

    assert_allclose(jax.jit(jax.jacrev(solved))(3.0), 0.5, atol=1e-6)


def _root_problem(shared, own, **keywords):
    """x = shared · sqrt(own). A negative `own` makes f NaN."""
    return solve(lambda x: (x - shared * jnp.sqrt(own)) ** 2, None, 0.0, **keywords).x


def test_failed_solves_have_nan_derivatives():
    cut_short = lambda p: solve(lambda x: rosenbrock(x - p), None, np.zeros(2), max_iter=1).x[0]
    assert np.isnan(jax.jit(jax.grad(cut_short))(0.5))
    forward = jax.jit(jax.vmap(jax.jacfwd(_root_problem), (None, 0)))(1.0, np.array([4.0, -1.0]))
    assert_allclose(forward, [2, np.nan])


def test_zero_derivatives_keep_shared_gradients_clean():
    lanes = jax.vmap(functools.partial(_root_problem, failed_derivative="zero"), (None, 0))
    total = lambda shared: jnp.sum(lanes(shared, np.array([4.0, -1.0, 9.0])) ** 2)
    both = jax.jit(lambda s: (jax.grad(total)(s), jax.grad(jax.grad(total))(s)))(1.5)
    assert_allclose(both, [2 * 1.5 * 13, 2 * 13])


def test_failed_projection_is_nan():
    assert np.isnan(project([0.0, 0.0], lambda x: x @ x + 1)).all()


def test_solve_nested_in_an_objective():
    """The inner solve is y³, so the outer one finds the cube root of p."""
    inner = lambda y: solve(lambda x: jnp.cosh(x - y**3), None, 0.0).x
    outer = lambda p: solve(lambda y: (inner(y) - p) ** 2, None, 1.0).x
    assert_allclose(jax.jit(jax.value_and_grad(outer))(3.375), [1.5, 1 / (3 * 1.5**2)], rtol=1e-6)


def test_reverse_only_functions():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (exp(x), x), lambda x, bar: (bar * exp(x),))
    logarithm = lambda p: (
        solve(lambda x: exp(x) - exp(jnp.log(p)) * x, None, 0.0, hessian="exact").x
    )
    assert_allclose(jax.jit(jax.grad(logarithm))(4.0), 0.25)


def test_training_recovers_hidden_constraint_parameters():
    """The optimum of c·x over a disc is centre − radius·c/‖c‖."""
    angles = np.linspace(0, 6, 16)
    costs, hidden = (
        np.c_[np.cos(angles), np.sin(angles)],
        {"centre": np.array([0.5, -1.0]), "radius": 2.0},
    )
    observed = hidden["centre"] - hidden["radius"] * costs
    optimiser = optax.sgd(0.3)

    def misfit(disc):
        g = lambda x, _: jnp.sum((x - disc["centre"]) ** 2) - disc["radius"] ** 2
        optima = jax.vmap(lambda c: solve(jnp.dot, g, jnp.zeros(2), args=(c,)).x)(costs)
        return jnp.mean(jnp.sum((optima - observed) ** 2, axis=1))

    def step(carry, _):
        updates, state = optimiser.update(jax.grad(misfit)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    guess = {"centre": jnp.zeros(2), "radius": jnp.ones(())}
    (learned, _), _ = jax.lax.scan(step, (guess, optimiser.init(guess)), length=30)
    chex.assert_trees_all_close(learned, hidden, atol=1e-6)
