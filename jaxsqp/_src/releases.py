"""All that differs between JAX's releases, or may. Whatever is missing means the plain path."""

import functools
import importlib
import threading
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr

RELEASE = jax.__version_info__[:2]
# Those on which the whole suite has passed with the one-kernel mark and the compiler's options.
TESTED_RELEASES = ((0, 10), (0, 12))
# Those that still have their older code generator, which takes half as long for code as fast.
OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if RELEASE == (0, 10) else {}


def jaxpr_of(program: ClosedJaxpr | Jaxpr) -> Jaxpr:
    """From jax 0.12 on the two classes are one, and the attribute is to be deleted."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


@functools.cache
def experimental(name: str) -> Any:
    """`jax.experimental.name`, or `jax.name` if it has moved there, or else None."""
    for package in ("jax.experimental", "jax"):
        try:
            return importlib.import_module(f"{package}.{name}")
        except ImportError:
            continue
    return None


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """These compiler options, or none if XLA refuses any."""
    return options if options and _compiles_with(*options.items()) else {}


@functools.cache
def _compiles_with(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except Exception:
        return False
    return True


class _Compilations(threading.local):
    """Counts the steps of tracing and compiling that JAX reports in this thread."""

    count = 0

    def note(self, event: str, duration_secs: float, **_: Any) -> None:
        self.count += event.startswith("/jax/core/compile/")


compilations = _Compilations()
jax.monitoring.register_event_duration_secs_listener(compilations.note)
