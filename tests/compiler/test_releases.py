"""What a later JAX may lack means the plain path, and no error."""

import jax.numpy as jnp
from helpers import ROOT
from numpy.testing import assert_allclose

from jaxsqp import solve
from jaxsqp._src import releases
from jaxsqp._src.compiler import kernel


def test_a_compiler_option_that_xla_refuses(monkeypatch):
    monkeypatch.setattr(releases, "OLDER_GENERATOR", {"xla_cpu_no_such_option": True})
    assert_allclose(solve(lambda x: jnp.cosh(x - 1.25), None, 0.0).x, 1.25, atol=1e-7)


def test_an_experimental_module_that_is_gone(monkeypatch):
    assert releases.experimental("no_such_module") is None
    monkeypatch.setattr(releases, "experimental", lambda _: None)
    assert not kernel.is_available()
    assert_allclose(solve(lambda x: jnp.cosh(x + 1.25), None, 0.0).x, -1.25, atol=1e-7)


def test_one_file_knows_of_releases_and_of_experimental_modules():
    marks = "__version_info__", "import jax.experimental", "from jax.experimental"
    files = (ROOT / "jaxsqp").rglob("*.py")
    assert [f.name for f in files if any(mark in f.read_text() for mark in marks)] == [
        "releases.py"
    ]
