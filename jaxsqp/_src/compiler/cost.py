"""A rough count of a program's work, for choices that must follow from the program alone."""

import math
from collections.abc import Iterable

from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxsqp._src.compiler.jaxprs import shape_of
from jaxsqp._src.compiler.kernel import largest_array

# Starting an operation costs about as much as computing this many entries.
OPERATION = 10
# How often a `while_loop` is taken to run, since only its values know.
PASSES = 10
# A matrix product makes this many multiplications in the time that other operations make one.
PRODUCT_SPEED = 8
# That of two large matrices makes this many.
LIBRARY_SPEED = 24
# These take about a third of a matrix's entries times its order.
_FACTORISATIONS = ("cholesky", "lu", "qr", "geqrf", "eigh", "svd", "triangular_solve")


def _of_equation(equation: JaxprEqn, is_batched: bool) -> float:
    name = equation.primitive.name
    if nested := [work(program.eqns, is_batched) for program in jaxprs_in_params(equation.params)]:
        if name == "scan":
            return equation.params["length"] * sum(nested)
        if name == "while":
            return PASSES * sum(nested)
        if not name.startswith(("scatter", "reduce")):  # whose program is for one entry
            return max(nested)
    entries, multiplications = largest_array(equation), 0
    if name == "dot_general":
        left, (summed, _) = shape_of(equation.invars[0]), equation.params["dimension_numbers"][0]
        result = math.prod(shape_of(equation.outvars[0]))
        multiplications = result * math.prod(left[axis] for axis in summed)
        if is_batched:  # the matrix is read once for all directions
            return OPERATION + result + multiplications / LIBRARY_SPEED
    elif name == "conv_general_dilated":
        result, window = math.prod(shape_of(equation.outvars[0])), shape_of(equation.invars[1])
        channels = window[equation.params["dimension_numbers"].rhs_spec[0]]
        multiplications = result * math.prod(window) // max(channels, 1)
    elif name in _FACTORISATIONS:
        multiplications = entries * shape_of(equation.invars[0])[-1]
    elif name in ("slice", "dynamic_slice", "gather"):
        entries = math.prod(shape_of(equation.outvars[0]))
    return OPERATION + max(entries, multiplications / PRODUCT_SPEED)


def work(roots: Iterable[JaxprEqn], is_batched: bool = False) -> float:
    """In entries computed, of which a CPU core manages about a billion a second. If `is_batched`,
    it is the work for one of many directions that are taken at once."""
    return sum(_of_equation(equation, is_batched) for equation in roots)
