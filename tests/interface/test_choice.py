"""What auto chooses. Nothing is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import workloads
from jaxsqp import Options
from jaxsqp._src.interface import api
from jaxsqp._src.kkt.blocks import Blocks
from jaxsqp._src.kkt.tiles import Tiles
from jaxsqp._src.model.structure import DenseStructure
from jaxsqp._src.tracing.layout import Layout

norm = jnp.linalg.norm


def prepared(f, n, g=None, **keywords):
    return api.prepare(f, g, Layout.of(np.ones(n)), api.Keywords.with_defaults(keywords))


def chain(x):
    return jnp.sum(jnp.diff(x) ** 4)


def simulated(x):
    return jax.lax.scan(lambda state, push: (jnp.tanh(state + push), None), 0.0, x)[0]


@pytest.mark.parametrize(
    ("f", "n", "keywords", "method"),
    [
        (chain, 20, {}, "active-set"),
        (chain, 20, {"real_time": True}, "interior"),
        (chain, 50_000, {}, "interior"),
        (chain, 200, {"hessian": "bfgs"}, "active-set"),
        (norm, 3, {"hessian": "lbfgs"}, "limited-memory"),
        (norm, 50, {}, "active-set"),
        (norm, 500, {}, "interior"),
        (norm, 500, {"hessian": "exact"}, "active-set"),
        (lambda x: norm(x) + jnp.abs(x).sum(), 500, {}, "active-set"),
        (simulated, 500, {}, "active-set"),
        (simulated, 5000, {}, "limited-memory"),
        (norm, 10**6, {}, "limited-memory"),
    ],
)
def test_the_method(f, n, keywords, method):
    assert prepared(f, n, **keywords)[0].settings.method == method


def test_a_dense_problem_gets_no_pattern():
    assert isinstance(prepared(norm, 300, method="interior")[1].structure, DenseStructure)


@pytest.mark.parametrize(
    ("workload", "schedule", "kind"),
    [
        (workloads.cart_pole(1), "sequential", Tiles),
        (workloads.cart_pole(1), "lockstep", Blocks),
        (workloads.cart_pole(1, 2000), "lockstep", Tiles),
    ],
)
def test_the_factorisation(workload, schedule, kind):
    f, _, h = workload.jax_functions()
    given = {"h": h, "args": (workload.parameters[0],), "options": Options(schedule=schedule)}
    structure = prepared(f, workload.starts.shape[1], **given)[1].structure
    assert isinstance(structure.factorisation, kind)


@pytest.mark.parametrize(
    ("n", "keywords", "words"),
    [
        (20_000, {"g": jnp.sin}, "at most 1,000 constraints"),
        (3, {"method": "interior", "hessian": "lbfgs"}, "give only one"),
        (3, {"method": "interior", "hessian": "bfgs"}, "needs exact Hessians"),
    ],
)
def test_refusals(n, keywords, words):
    with pytest.raises(ValueError, match=words):
        prepared(norm, n, **keywords)
