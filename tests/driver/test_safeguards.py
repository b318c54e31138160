"""Each of these safeguards earns its lines: with it turned off, some family does clearly worse.

A constant that governs it is replaced by a traced value, so one compiled solver serves them all.
"""

import functools
import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.families import HARD
from jaxsqp import Status

pytestmark = pytest.mark.slow

MEMBERS, NEVER = 60, 1e30
# Clearly worse is a tenth of the members lost on balance, or this many times the iterations.
MORE_ITERATIONS = 1.2
# By method: a constant, the value that turns its safeguard off, and a family that needs it.
SAFEGUARDS = {
    "active-set": [
        ("driver.start.NUDGES", 0, "cone, box"),
        ("driver.check.SPARE_STEPS", -NEVER, "linear, touching"),
        ("driver.check.DEGENERACY_SLACK", 0, "nearest point, touching"),
        ("driver.progress.SHORT_OF_BOUND", 0.5, "entropy, either or"),
        ("driver.restoration.SLOW_GAIN", -NEVER, "cone, disjoint"),
        ("model.stopping.NOISE_ULPS", 0, "curved valley, identity"),
    ],
    "interior": [
        ("driver.progress.DAMPING_GROWTH", 1, "dwarfed, box"),
        ("interior.certificate.SENSITIVE", NEVER, "nearest point, touching"),
        ("interior.lean_pass.PATIENCE", NEVER, "nearest point, disjoint"),
        ("interior.newton.EXPLOSION", NEVER, "linear, typed twice"),
        ("interior.newton.GAUGE_ULPS", 0, "ridge, waves"),
        ("interior.view.MODERATE", NEVER, "dwarfed, dead end"),
    ],
}


@functools.cache
def solver(method):
    def solve(turned_off, members):
        with pytest.MonkeyPatch.context() as patch:
            for k, (constant, off, _) in enumerate(SAFEGUARDS[method]):
                home, name = constant.rsplit(".", 1)
                on = getattr(importlib.import_module(f"jaxsqp._src.{home}"), name)
                value = jnp.where(turned_off == k, jnp.float32(off), jnp.float32(on))
                for label, module in list(sys.modules.items()):
                    if label.startswith("jaxsqp.") and vars(module).get(name) is on:
                        patch.setattr(module, name, value)
            return jax.lax.map(functools.partial(HARD.solve, method=method), members)

    return jax.jit(solve)


@pytest.mark.parametrize(
    ("method", "position"),
    [
        pytest.param(method, k, id=row[0])
        for method, rows in SAFEGUARDS.items()
        for k, row in enumerate(rows)
    ],
)
def test_it_is_missed(float32, method, position):
    family = SAFEGUARDS[method][position][2]
    members = HARD.members(MEMBERS, "float32", [family])
    on, off = (jax.device_get(solver(method)(k, members)) for k in (-1, position))
    right = Status.INFEASIBLE if "disjoint" in family else Status.CONVERGED
    with_it, without = on["status"] == right, off["status"] == right
    both = with_it & without
    rise = np.where(both & on["success"], (off["cost"] - on["cost"]) / (1 + abs(on["cost"])), 0)
    lost = np.sum(with_it) - np.sum(without) + np.sum(rise > 1e-3) - np.sum(rise < -1e-3)
    before, after = (np.sum(own["iterations"], where=both, initial=1) for own in (on, off))
    assert np.mean(with_it) >= 0.75
    assert lost >= MEMBERS / 10 or after >= MORE_ITERATIONS * before
