"""Looking inside traced programs, and replaying them with changes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxsqp._src.releases import jaxpr_of

T = TypeVar("T")

Replay = Callable[[ClosedJaxpr], Callable[..., list[Array]]]

# Equations that only call the program in this parameter, as far as their value goes.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_CONTROL_FLOW = {"cond": "branches", "scan": "jaxpr", "while": "body_jaxpr"}
_PLAIN_PARAMETERS = {
    "cond": {"branches"},
    "scan": {"jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    "while": {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"},
}
_COMPARISONS = frozenset("abs clamp ge gt le lt max min reduce_max reduce_min sign sort".split())
# Each entry of the result depends on the same entry of each operand, and on no other.
ELEMENTWISE = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow pvary
    real reduce_precision rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan
    tanh xor
    """.split()
)


def equations(roots: Iterable[JaxprEqn]) -> Iterator[JaxprEqn]:
    """These equations, and those of their nested calls and loops."""
    pending, seen = list(roots), set()
    while pending:
        equation = pending.pop()
        yield equation
        for nested in jaxprs_in_params(equation.params):
            if id(nested) not in seen:
                seen.add(id(nested))
                pending.extend(nested.eqns)


def has_kink(roots: Iterable[JaxprEqn]) -> bool:
    """Whether they compare real numbers. A function with a rule of its own and an exponential, such
    as softplus, does that only to avoid overflow."""

    def in_equation(equation: JaxprEqn) -> bool:
        if equation.primitive.name in _COMPARISONS:
            compared: Any = equation.invars[0].aval
            return bool(jnp.issubdtype(compared.dtype, jnp.floating))
        if equation.primitive.name == "custom_jvp_call" and any(
            inner.primitive.name == "exp" for inner in equations([equation])
        ):
            return False
        return any(has_kink(nested.eqns) for nested in jaxprs_in_params(equation.params))

    return any(map(in_equation, roots))


def needed(program: Jaxpr, results: Sequence[Any] | None = None) -> list[JaxprEqn]:
    """The equations that have effects or lead to these results, or to any, in order."""
    wanted, found = set(map(id, program.outvars if results is None else results)), []
    for equation in reversed(program.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            found.append(equation)
    return found[::-1]


def called(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The program that gives this equation's value, if it is only a call."""
    name = equation.primitive.name
    return equation.params[_CALLS[name]] if name in _CALLS else None


def shape_of(atom: Any) -> tuple[int, ...]:
    return getattr(atom.aval, "shape", ())


def is_window(equation: JaxprEqn) -> bool:
    """Whether this is a contiguous slice, such as x[i], whose position may vary in a loop."""
    return equation.primitive.name == "slice" and set(equation.params["strides"] or ()) <= {1}


def bodies(equation: JaxprEqn) -> list[ClosedJaxpr]:
    """The programs in a loop or branch, if it is of a form that `lax` can build again."""
    name, params = equation.primitive.name, equation.params
    if equation.effects or not params.keys() <= _PLAIN_PARAMETERS.get(name, set()):
        return []
    if name == "while":
        return [params["cond_jaxpr"], params["body_jaxpr"]]
    return (
        list(params["branches"]) if name == "cond" else [params["jaxpr"]] if name == "scan" else []
    )


def scan_arity(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are fixed, and how many carried. Releases name these variously,
    but in all of them it is the scanned values that have an axis more than in the body."""
    body = jaxpr_of(equation.params["jaxpr"])
    unscanned, carried = (
        sum(shape_of(outer) == shape_of(inner) for outer, inner in zip(*sides, strict=True))
        for sides in ((equation.invars, body.invars), (equation.outvars, body.outvars))
    )
    return unscanned - carried, carried


def carried_positions(equation: JaxprEqn) -> slice:
    """Where a loop's carry lies among its inputs."""
    if equation.primitive.name == "while":
        return slice(len(equation.invars) - len(equation.outvars), len(equation.invars))
    fixed, carried = scan_arity(equation)
    return slice(fixed, fixed + carried)


def affected(equation: JaxprEqn, inputs: Sequence[bool]) -> list[bool]:
    """Which of its results may depend on the flagged inputs."""

    def through(closed: ClosedJaxpr, flags: Sequence[bool]) -> list[bool]:
        return walk(closed, flags, affected, lift=lambda _: False)

    if body := called(equation):
        return through(body, inputs)
    if equation.primitive.name != "scan" or not bodies(equation):
        return [any(inputs)] * len(equation.outvars)
    flags, carried = list(inputs), carried_positions(equation)
    while True:
        results = through(equation.params["jaxpr"], flags)
        grown = [before or after for before, after in zip(flags[carried], results, strict=False)]
        if grown == flags[carried]:
            return grown + results[len(grown) :]
        flags[carried] = grown


def around(
    equation: JaxprEqn, nested: Sequence[Callable[..., list[Any]]], inputs: list[Any]
) -> list[Any]:
    """The same loop or branch, around other bodies."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return lax.switch(inputs[0], nested, *inputs[1:])
    if name == "while":
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: nested[0](*inputs[:tested], *carry)[0],
            lambda carry: nested[1](*inputs[tested:fixed], *carry),
            inputs[fixed:],
        )
    fixed, carried = scan_arity(equation)

    def one_pass(carry: list[Any], own: list[Any]) -> tuple[list[Any], list[Any]]:
        results = nested[0](*inputs[:fixed], *carry, *own)
        return results[:carried], results[carried:]

    first, scanned = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    settings = params["length"], params["reverse"], params["unroll"]
    last, stacks = lax.scan(one_pass, first, scanned, *settings)
    return [*last, *stacks]


def apply(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """An equation's results for these inputs, under the settings that it was traced with, such as
    the kind of random stream. Only the mesh is the caller's, since programs are traced without."""
    primitive, mesh = equation.primitive, jax.sharding.get_abstract_mesh()
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


class Scope:
    """The values of a program's variables while it is replayed."""

    def __init__(self, variables: Iterable[Any], values: Iterable[Any]) -> None:
        self._known: dict[Any, Any] = {}
        self.write(variables, values)

    @classmethod
    def entering(cls, closed: ClosedJaxpr, args: Sequence[Any]) -> "Scope":
        program: Jaxpr = jaxpr_of(closed)
        return cls((*program.constvars, *program.invars), (*closed.consts, *args))

    def read(self, atoms: Iterable[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else self._known[atom] for atom in atoms]

    def write(self, variables: Iterable[Any], values: Iterable[Any]) -> None:
        self._known.update(zip(variables, values, strict=True))

    def run(self, equation: JaxprEqn, replay: Replay | None = None) -> None:
        """Apply an equation, passing any programs nested in it through `replay`."""
        inputs = self.read(equation.invars)
        results = apply_through(equation, inputs, replay) if replay else apply(equation, inputs)
        self.write(equation.outvars, results)


def walk(
    closed: ClosedJaxpr,
    args: Sequence[Any],
    rule: Callable[[JaxprEqn, list[Any]], Sequence[Any]] = apply,
    results: Sequence[Any] | None = None,
    lift: Callable[[Any], Any] = lambda constant: constant,
) -> list[Any]:
    """A program's results, or these, with each equation that they need computed by `rule`.

    `lift` makes a value, of the kind that the rule works on, from each of the program's constants.
    """
    program = jaxpr_of(closed)
    results = program.outvars if results is None else results
    scope = Scope((*program.constvars, *program.invars), (*map(lift, closed.consts), *args))

    def read(atoms: Sequence[Any]) -> list[Any]:
        pairs = zip(atoms, scope.read(atoms), strict=True)
        return [lift(value) if isinstance(atom, Literal) else value for atom, value in pairs]

    for equation in needed(program, results):
        scope.write(equation.outvars, rule(equation, read(equation.invars)))
    return read(results)


def replayed(function: Callable[..., T], replay: Replay, *args: Any) -> T:
    """`function(*args)`, with its program passed through `replay`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), replay(closed)(*jax.tree.leaves(args)))


def apply_through(equation: JaxprEqn, inputs: Sequence[Any], replay: Replay) -> list[Any]:
    """The same as `apply`, with any programs that are nested in it passed through `replay`."""
    if body := called(equation):
        return replay(body)(*inputs)
    if key := _CONTROL_FLOW.get(equation.primitive.name):
        nested = jax.tree.map(lambda own: _retraced(own, replay), equation.params[key])
        equation = equation.replace(params={**equation.params, key: nested})
    return apply(equation, inputs)


def _retraced(closed: ClosedJaxpr, replay: Replay) -> ClosedJaxpr:
    return jax.make_jaxpr(replay(closed))(*map(jax.ShapeDtypeStruct.like, closed.in_avals))
