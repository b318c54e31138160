"""Check random programs against plain JAX: `python tests/fuzz.py FIRST COUNT [PER_SOLVE]`.

Each program's value and first two derivatives are compared after each rewrite, and with the
sparsity that is found. Then every PER_SOLVE programs go together through `grad` of `vmap` of
`solve`, or through a plain call. A line is printed before each stage, so an abort names its seed.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from random_programs import N, program

from jaxsqp import solve
from jaxsqp._src.compiler import kernel
from jaxsqp._src.compiler.rolling import loops
from jaxsqp._src.tracing import sparsity
from jaxsqp._src.tracing.layout import Layout
from jaxsqp._src.tracing.trace import trace

ARGS = np.linspace(-1, 1, N), np.ones(3)
# Some steps are in float32, where the order of a sum shows.
TOLERANCE = {"rtol": 1e-5, "atol": 1e-6}
WEIGHT = 0.02
# Plain JAX takes minutes to compile the Hessian of a program that is really long.
loops.LONG_PROGRAM = 50


def plain(function):
    at = lambda x: function(x, *ARGS)
    return jax.jit(lambda x: (at(x), jax.grad(at)(x), jax.jacrev(jax.grad(at))(x)))


def check_rewrites(seed):
    """The program is rolled, hoisted and perhaps found in the cache; then inlined and marked."""
    x = np.random.default_rng(seed).normal(size=N)
    trace(program(seed, variant=1), None, None, Layout.of(x), ARGS)
    traced, parameters = trace(program(seed), None, None, Layout.of(x), ARGS)

    def derivatives(functions):
        def function(x, *parameters):
            value, gradient = functions.values(x, parameters), functions.gradient(x, parameters)
            return value[0], gradient, functions.weighted_hessian(x, parameters, 1.0, x[:0])

        return jax.jit(function)

    ours = derivatives(traced.functions)
    if kernel.is_available():
        each, enclose = kernel.arrange(derivatives(traced.functions.for_kernel), [x, *parameters])
        ours = jax.jit(enclose(each))
    reference = plain(program(seed))
    for found, expected in zip(ours(x, *parameters), reference(x), strict=True):
        assert np.isfinite(expected).all()
        assert_allclose(found, expected, **TOLERANCE)
    return reference


def check_patterns(seed, count=3):
    """Copies of the program along a longer x. No entry of a derivative may be outside a pattern."""
    x, one = np.random.default_rng(seed).normal(size=N + 2 * (count - 1)), program(seed)
    g = lambda x, *args: jnp.stack([one(x[2 * k : 2 * k + N], *args) for k in range(count)])
    found = sparsity.find(*trace(lambda x, *_: x[0], g, None, Layout.of(x), ARGS))
    reference = plain(one)
    for k in range(count):
        own = slice(2 * k, 2 * k + N)
        _, gradient, hessian = map(np.asarray, reference(x[own]))
        assert not gradient[found.jacobian.toarray()[k, own] == 0].any()
        assert not hessian[found.hessian.toarray()[own, own] == 0].any()


def check_solves(seeds, references):
    """x minimises ‖x − target‖²/2 + WEIGHT·(the first programs). The others fill an inactive g."""
    half = (len(seeds) + 1) // 2
    of_f, of_g = ([program(seed) for seed in part] for part in (seeds[:half], seeds[half:]))

    def nearest(target):
        f = lambda x, *a: jnp.sum((x - target) ** 2) / 2 + WEIGHT * sum(p(x, *a) for p in of_f)
        g = lambda x, *a: [p(x, *a) - 99 for p in of_g]
        sol = solve(f, g, target, args=ARGS, hessian=("bfgs", "exact")[seeds[0] // len(seeds) % 2])
        return jnp.sum(sol.x), sol

    targets = np.random.default_rng(seeds[0]).normal(size=(3, N))
    if seeds[0] // len(seeds) % 3:
        slopes, sol = jax.jit(jax.vmap(jax.grad(nearest, has_aux=True)))(targets)
    else:
        slopes, sol = None, jax.tree.map(lambda *a: np.stack(a), *(nearest(t)[1] for t in targets))
    for lane in np.flatnonzero(sol.success):
        x = np.asarray(sol.x[lane])
        _, gradient, hessian = (
            WEIGHT * sum(terms) for terms in zip(*(r(x) for r in references[:half]), strict=True)
        )
        assert_allclose(x + gradient, targets[lane], **TOLERANCE)
        if slopes is not None:
            assert_allclose(slopes[lane] @ (np.eye(N) + hessian), 1, **TOLERANCE)
    return int(np.sum(sol.success))


def main(first, count, per_solve=1):
    jax.config.update("jax_enable_x64", True)
    solved = 0
    for start in range(first, first + count, per_solve):
        seeds, references = range(start, start + per_solve), []
        for seed in seeds:
            print("rewriting", seed, flush=True)
            references.append(check_rewrites(seed))
            check_patterns(seed)
        print("solving", seeds, flush=True)
        solved += check_solves(seeds, references)
        jax.clear_caches()
    print(f"{count} programs agree; {solved} of {3 * count // per_solve} solves converged")
    return solved


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
