"""Compiling a small program into one CPU kernel.

XLA's CPU runtime dispatches each operation separately, which on vectors of ten numbers costs
several times the arithmetic. XLA compiles a call marked `xla_cpu_small_call` to a single function
instead, loops and branches included. It does so by itself for tiny loops; here the mark is put on
a whole solve. It changes no result, but XLA refuses to compile a marked call that needs its
runtime, so the mark goes only on programs known to be safe.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxsqp._src import releases
from jaxsqp._src.compiler.jaxprs import Scope, equations, shape_of
from jaxsqp._src.control import in_float64, on_one_device, vary_with
from jaxsqp._src.releases import jaxpr_of

T = TypeVar("T")

# From this many entries on, XLA hands operations to libraries that a kernel cannot call.
ARRAY_LIMIT = 4096
# XLA fuses fewer equations than this into one or two kernels by itself.
SHORTEST_PIECE = 8

INLINABLE = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt
    ceil clamp closed_call concatenate cond convert_element_type copy cos cosh cumprod cumsum
    custom_jvp_call custom_vjp_call custom_vmap_call digamma div dot_general dynamic_slice
    dynamic_update_slice empty2 eq erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg not optimization_barrier or pad
    platform_index pow pvary reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh tile transpose unstack while xor
    """.split()
)


def is_available() -> bool:
    """The mark is a hint to XLA and no stable interface, so other releases take the plain path."""
    is_tested = jax.default_backend() == "cpu" and releases.RELEASE in releases.TESTED_RELEASES
    return is_tested and hasattr(releases.experimental("xla_metadata"), "set_xla_metadata")


def largest_array(equation: JaxprEqn) -> int:
    variables = (*equation.invars, *equation.outvars)
    return max((math.prod(shape_of(variable)) for variable in variables), default=0)


def is_small(equation: JaxprEqn) -> bool:
    return largest_array(equation) < ARRAY_LIMIT


def is_matrix_product(equation: JaxprEqn) -> bool:
    """Any product beyond matrix times vector. XLA sends these to a library, however small."""
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    ranks = [len(shape_of(variable)) for variable in equation.invars]
    return bool(batch) or len(summed) > 1 or min(ranks) > 1 or max(ranks) > 2


def _is_idle_reshard(equation: JaxprEqn) -> bool:
    """Under a mesh, `zeros_like` and its kin reshard arrays that are not divided, which moves no
    data. A type does not show whether automatic axes divide its array, so those count as moving."""
    if equation.primitive.name != "reshard":
        return False
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    return not any(own.sharding.mesh.auto_axes or any(own.sharding.spec) for own in types)


def fits(roots: Iterable[JaxprEqn]) -> bool:
    """Whether these equations can be in a kernel."""
    return all(
        (equation.primitive.name in INLINABLE or _is_idle_reshard(equation))
        and is_small(equation)
        and not is_matrix_product(equation)
        for equation in equations(roots)
    )


def _numbers(array: Array) -> Array:
    return jax.random.key_data(array) if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else array


def as_kernel(function: Callable[..., T], only_loops: bool = False) -> Callable[..., T]:
    """`function`, of arrays, marked to be one kernel.

    XLA aborts the process if a kernel has a parameter that nothing reads, and its own
    simplifications can leave one so. Hence the kernel has one more result, which reads every
    argument. Empty arrays stay outside, and a barrier stops constants from being copied in.

    XLA may also write a result over an argument while it still reads that memory as another. So
    the arguments are results too, unless the function is `only_loops`, whose memory it does track.
    """

    def call(*args: Any) -> T:
        def reading_all(filled: dict[int, Array]) -> tuple[Array, T, Any]:
            whole = (filled[i] if i in filled else jnp.zeros_like(a) for i, a in enumerate(args))
            firsts = (_numbers(arg).ravel()[0].astype(bool) for arg in filled.values())
            witness = sum((first.astype(jnp.int32) for first in firsts), jnp.int32(0))
            kept = [] if only_loops else [lax.optimization_barrier(a) for a in filled.values()]
            return witness, function(*whole), kept

        # One barrier each: under `shard_map`, a shared one would make them all device-varying.
        filled = {i: lax.optimization_barrier(arg) for i, arg in enumerate(args) if jnp.size(arg)}
        witness, *results = jax.jit(reading_all)(filled)
        # Marking one result marks the call that produced it. If JAX drops that result as unused,
        # the mark goes with it, so the barrier ties it to the others.
        mark = releases.experimental("xla_metadata").set_xla_metadata
        witness = mark(witness, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((witness, *results))[1]

    return call


def _run_as_kernel(run: list[JaxprEqn], scope: Scope, needed: set[Any]) -> None:
    made = [variable for equation in run for variable in equation.outvars]
    atoms = dict.fromkeys(
        atom for equation in run for atom in equation.invars if not isinstance(atom, Literal)
    )
    inputs = [atom for atom in atoms if atom not in set(made)]
    outputs = [variable for variable in made if variable in needed]

    def region(*values: Any) -> list[Array]:
        inner = Scope(inputs, values)
        for equation in run:
            inner.run(equation)
        return inner.read(outputs)

    # Under `shard_map`, a kernel's results vary over every mesh axis that an argument does.
    keeps_types = vary_with([atom.aval for atom in outputs], [atom.aval for atom in inputs])
    if outputs:
        scope.write(outputs, (as_kernel(region) if keeps_types else region)(*scope.read(inputs)))


def in_pieces(closed: ClosedJaxpr) -> Callable[..., list[Array]]:
    """A program that is not one kernel, with each long stretch of it that fits made into one."""
    program = jaxpr_of(closed)

    def replay(*args: Any) -> list[Array]:
        scope, position = Scope.entering(closed, args), 0
        for fitting, group in itertools.groupby(program.eqns, lambda equation: fits([equation])):
            run = list(group)
            position += len(run)
            if fitting and len(list(equations(run))) >= SHORTEST_PIECE:
                later = [
                    atom for equation in program.eqns[position:] for atom in equation.invars
                ] + list(program.outvars)
                _run_as_kernel(
                    run, scope, {atom for atom in later if not isinstance(atom, Literal)}
                )
            else:
                for equation in run:
                    scope.run(equation, None if fitting else in_pieces)
        return scope.read(program.outvars)

    return replay


def unmarked(function: Callable[..., T]) -> Callable[..., T]:
    return function


def arrange(jitted: Any, args: Sequence[Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A function in as few kernels as it allows, and what to wrap it, or a loop over it, in."""
    traced = jitted.trace(*args)
    one_device = on_one_device()  # a kernel cannot talk to another
    if fits(jaxpr_of(traced.jaxpr).eqns):
        return (jitted, as_kernel) if one_device else (as_kernel(jitted), unmarked)
    if not one_device:
        return jitted, unmarked
    results = jax.tree.structure(traced.out_info)
    pieces = in_pieces(traced.jaxpr)

    def replayed(*args: Any) -> Any:
        with in_float64():  # or the constants of any part that is in float64 would be narrowed
            return jax.tree.unflatten(results, pieces(*args))

    return jax.jit(replayed), unmarked
