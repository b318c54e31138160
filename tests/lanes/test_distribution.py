"""Several devices and processes. JAX fixes both at start-up, so each test runs its own Python."""

import socket

from helpers import output_of, start_python

PROBLEM = """
import jax.numpy as jnp, numpy as np, jaxsqp
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
from jaxsqp._src.compiler import kernel
from numpy.testing import assert_allclose
f, g = lambda x, y: jnp.sum((x - y) ** 2), lambda x, y: x @ x - 1
y, starts = jnp.array([3.0, 4.0]), np.random.default_rng(0).normal(size=(7, 2))
mesh = jax.make_mesh((2,), ("lanes",))
kernels, ONE_KERNEL = lambda lowered: lowered.as_text().count("small_call"), kernel.is_available()
"""

TWO_DEVICES = """
run = jax.jit(lambda starts, y: jaxsqp.multistart(f, g, starts, args=(y,), mesh=mesh))
compiled = run.lower(starts[:6], y).compile()
result = compiled(starts[:6], y)
assert_allclose(result.all.x, np.tile(y / 5, (6, 1)), atol=1e-4)
assert len(result.all.x.sharding.device_set) == 2 and not result.all.x.is_fully_replicated
lines = compiled.as_text().splitlines()
collectives = [line for line in lines if " all-" in line or " collective-" in line]
assert collectives and not any("while" in line for line in collectives)
assert kernels(run.lower(starts[:6], y)) == ONE_KERNEL

best = lambda y: jaxsqp.multistart(f, g, starts, args=(y,), mesh=mesh, chunk_size=2).best.x[0]
slope = jax.grad(best)(y)
assert_allclose(slope, [0.128, -0.096], atol=1e-4)
placed = jax.device_put(starts[:6], NamedSharding(mesh, P("lanes")))
assert_allclose(jaxsqp.multistart(f, g, placed, args=(y,), mesh=mesh).best.x, y / 5, atol=1e-4)
"""

SHARDED_VMAP = """
targets = np.array([[3.0, 4.0], [0.0, 2.0]])
nearest = jax.vmap(lambda y: jaxsqp.solve(f, g, jnp.zeros(2), args=(y,)).x)
automatic = Mesh(jax.devices(), "lanes")
mapped = jax.shard_map(nearest, mesh=automatic, in_specs=P("lanes"), out_specs=P("lanes"))
cases = (nearest, mesh, ONE_KERNEL), (nearest, automatic, 0), (mapped, automatic, ONE_KERNEL)
for function, where, count in cases:
    placed = jax.device_put(targets, NamedSharding(where, P("lanes")))
    lowered = jax.jit(function).lower(placed)
    assert kernels(lowered) == count
    assert_allclose(lowered.compile()(placed), [[0.6, 0.8], [0, 1]], atol=1e-4)
"""

SHARED_PARAMETERS = """
def centre(y, w):
    "The mean of w + y, from a long loop, a gather and a product of shared matrices."
    spread = lambda x: sum((x[0] - y[0] - w[k % 2]) ** 2 for k in range(200))
    twice = np.array([1, 1])
    f = lambda x: spread(x) + x[twice] @ (jnp.diag(w) @ jnp.diag(w)) @ x[twice]
    return jaxsqp.solve(f, None, jnp.ones(2), bounds=(-9 * w, None)).x[:1]

mapped = jax.shard_map(centre, mesh=mesh, in_specs=(P("lanes"), P()), out_specs=P("lanes"))
placed = jax.device_put(y, NamedSharding(mesh, P("lanes")))
total = lambda w: jnp.sum(mapped(placed, w))
with jax.set_mesh(mesh):
    value, slope = jax.jit(jax.value_and_grad(total))(jnp.array([1.0, 2.0]))
assert_allclose(value, 4.5 + 5.5, atol=1e-3)
assert_allclose(slope, [1, 1], atol=1e-3)
"""

TWO_PROCESSES = """
result = jaxsqp.multistart(f, g, starts, args=(y,), mesh=mesh)
assert jax.process_count() == 2
assert_allclose(result.best.x, [0.6, 0.8], atol=1e-4)
print(result.distinct()[0][1], "starts")
"""


def run_on_two_devices(script):
    return output_of(
        start_python("-c", f"import jax{PROBLEM}{script}print('done')", JAX_NUM_CPU_DEVICES="2")
    )


def test_multistart_on_two_devices_has_no_collective_in_its_loops():
    assert "done" in run_on_two_devices(TWO_DEVICES)


def test_vmap_over_sharded_lanes():
    assert "done" in run_on_two_devices(SHARDED_VMAP)


def test_shard_map_with_parameters_that_the_devices_share():
    assert "done" in run_on_two_devices(SHARED_PARAMETERS)


def test_multistart_in_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = (
        "import jax\njax.distributed.initialize({0!r}, 2, {1}, "
        "coordinator_bind_address={0!r}, cluster_detection_method='deactivate')"
    )
    processes = [
        start_python(
            "-c", join.format(address, rank) + PROBLEM + TWO_PROCESSES, no_proxy="127.0.0.1"
        )
        for rank in range(2)
    ]
    try:
        assert all("7 starts" in output_of(process) for process in processes)
    finally:
        for process in processes:
            process.kill()
