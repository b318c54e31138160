import os
from importlib.metadata import version

# Nearly all of the suite's time is compilation. The README's samples run in processes of their
# own, with XLA's full optimisation.
flags = [
    "--xla_backend_optimization_level=0",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
]
if version("jaxlib").startswith("0.10."):  # whose older code generator takes half the time
    flags.append("--xla_cpu_use_fusion_emitters=false")
# The caller's flags come last, so they win.
os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()
os.environ["MPLBACKEND"] = "agg"
# With a worker on every core, LAPACK's waiting threads make small solves ten times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=["bfgs", "exact"])
def hessian(request):
    return request.param


@pytest.fixture
def float32():
    """JAX's default settings."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def free_executables():
    yield
    jax.clear_caches()
