import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

ROOT = Path(__file__).parent.parent


def distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def unit_ball(x, *_):
    return jnp.sum(x**2) - 1


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def hs71_f(x):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def hs71_g(x):
    return 25 - jnp.prod(x)


def hs71_h(x):
    return x @ x - 40


# From Hock and Schittkowski (1981).
HS71_START, HS71_SOLUTION = [1.0, 5.0, 5.0, 1.0], [1.0, 4.7429994, 3.8211503, 1.3794082]


def visited(sol, field):
    return np.asarray(getattr(sol.history, field))[: int(sol.iterations) + 1]


def lane(tree, index):
    return jax.tree.map(lambda leaf: leaf[index], tree)


@contextlib.contextmanager
def compilations():
    """Collects one entry per program that XLA compiles."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(*args, cwd=None, **environment):
    return subprocess.Popen(
        [sys.executable, *args],
        cwd=cwd,
        env=os.environ | environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def output_of(process, timeout=280):
    try:
        output, errors = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == 0, output + errors
    return output
