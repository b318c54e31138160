"""A quick sample of `tests/fuzz.py`, and programs that made XLA abort. Each gets a process."""

from helpers import ROOT, output_of, start_python

ABORTED = """
import jax, jax.numpy as jnp, jaxsqp

def f(x):
    jnp.std(x)
    step = lambda y, _: (jnp.linalg.solve(2 * jnp.eye(2), y + x), None)
    return jnp.sum((jax.lax.scan(step, jnp.zeros(2), length=2)[0] - 3) ** 2)

def reach(limit):
    g = lambda x: jnp.interp(x[0], jnp.arange(5.0), jnp.arange(5.0) * 2) - limit
    return jaxsqp.solve(lambda x: jnp.sum((x - 3) ** 2), g, jnp.ones(2) / 2).x[0]

assert jnp.allclose(jaxsqp.solve(f, None, jnp.zeros(2)).x, 4, atol=1e-3)
assert jnp.allclose(jnp.array(jax.value_and_grad(reach)(3.0)), jnp.array([1.5, 0.5]), atol=1e-3)
"""


def test_kernels_whose_results_xla_can_simplify_do_not_abort():
    output_of(start_python("-c", ABORTED))


def test_random_programs_agree_with_plain_jax():
    output = output_of(start_python(ROOT / "tests" / "fuzz.py", "5", "5", "5"))
    assert "5 programs agree" in output


def test_a_kernel_does_not_overwrite_an_array_that_it_is_given_twice():
    """This program's gradient hands tanh(x) to one kernel both as a vector and as a row."""
    output_of(
        start_python(
            "-c", "import fuzz; fuzz.check_rewrites(255)", cwd=ROOT / "tests", JAX_ENABLE_X64="1"
        )
    )
