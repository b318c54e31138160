"""How XLA compiles a solve that is called straight from Python, where someone is waiting."""

from typing import Any

import jax

from jaxsqp._src.compiler import kernel

# A small solve spends less time in the solver than in Python, so it goes without the optimisations
# that make up most of the first call's wait.
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
# XLA would split each long sum, or give it to a library, which stops it from fusing with its terms.
# That lengthens both the wait and the solve, for digits that only float32 misses.
_PLAIN_SUMS = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Releases that still have their older code generator, which takes half as long for code as fast.
_OLDER_GENERATOR = {(0, 10): {"xla_cpu_use_fusion_emitters": False}}


def compiler_options(is_small: bool, only_float64: bool) -> dict[str, Any]:
    if not kernel.is_available():
        return {}
    effort: dict[str, Any] = _UNOPTIMISED if is_small else _PLAIN_SUMS if only_float64 else {}
    return _OLDER_GENERATOR.get(jax.__version_info__[:2], {}) | effort
