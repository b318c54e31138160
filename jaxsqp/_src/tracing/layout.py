"""Between the user's pytrees and the solver's flat vectors."""

import dataclasses
import itertools
import math
import numbers
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

PyTree = Any


def is_array_like(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic | numbers.Number)


def snapshot(value: Any) -> Any:
    """A copy, if it is a NumPy array: JAX may read one after the caller has changed it."""
    return value.copy() if isinstance(value, np.ndarray) else value


def is_number_list(value: object) -> bool:
    """Whether this is a plain list of numbers, or of such lists of one length."""
    if not isinstance(value, list) or not value:
        return False
    if all(is_array_like(item) and np.ndim(item) == 0 for item in value):
        return True
    return all(map(is_number_list, value)) and len({len(item) for item in value}) == 1


def as_variables(x0: PyTree, name: str = "x0") -> PyTree:
    """x0, or the argument of this name, as a pytree of float arrays."""

    usual = jax.dtypes.canonicalize_dtype(np.float64)

    def convert(path: Any, leaf: Any) -> Array:
        if isinstance(leaf, jax.Array) and leaf.dtype == usual and not jax.typeof(leaf).weak_type:
            return leaf  # converting would take an eighth of a small solve's time
        if not (is_array_like(leaf) or is_number_list(leaf)):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__}. Use arrays or "
                "numbers, and pass other data in args. Split an equinox model with "
                "eqx.partition(model, eqx.is_inexact_array), and call eqx.combine inside f."
            )
        array = jnp.asarray(snapshot(leaf))
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} is complex, but the solver works on real "
                "numbers. Solve for the real and imaginary parts."
            )
        dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else jnp.result_type(float)
        if dtype not in (jnp.float32, jnp.float64):
            raise TypeError(
                f"{name} has dtype {dtype}, which is too coarse to converge in. "
                f"Cast it to float32 or float64."
            )
        return jax.lax.convert_element_type(array, dtype)

    variables = jax.tree.map_with_path(convert, x0, is_leaf=is_number_list)
    if not sum(leaf.size for leaf in jax.tree.leaves(variables)):
        raise ValueError(
            f"{name} is empty, so there is nothing to solve for. Give at least one number."
        )
    return variables


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a pytree of arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(
            structure,
            tuple(getattr(leaf, "shape", ()) for leaf in leaves),
            tuple(map(jnp.result_type, leaves)),
        )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def outline(self) -> PyTree:
        """The containers, with None for each array."""
        return jax.tree.unflatten(self.structure, [None] * len(self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The widest of the dtypes."""
        return max(self.dtypes, key=lambda dtype: dtype.itemsize)

    def split(self, vector: Array) -> PyTree:
        """The pytree with these entries, in the vector's dtype. Leading axes are kept."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        pieces = zip(itertools.pairwise(ends), self.shapes, strict=True)
        return jax.tree.unflatten(
            self.structure,
            [vector[..., a:b].reshape(vector.shape[:-1] + s) for (a, b), s in pieces],
        )

    def unflatten(self, vector: Array) -> PyTree:
        """As `split`, with each leaf in its own dtype."""
        return jax.tree.map(
            jnp.astype, self.split(vector), jax.tree.unflatten(self.structure, self.dtypes)
        )


def flatten(tree: PyTree, dtype: np.dtype) -> Array:
    pieces = [jnp.ravel(leaf).astype(dtype) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate(pieces) if pieces else jnp.zeros(0, dtype)


def as_bounds(bounds: Any, variables: PyTree = None) -> tuple[PyTree, PyTree]:
    """(lower, upper), with lists of numbers turned into arrays unless the variables have them."""
    if bounds is None:
        return None, None
    is_pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not is_pair or (
        isinstance(bounds, list) and all(isinstance(item, tuple) for item in bounds)
    ):
        raise ValueError(
            "bounds must be the pair (lower, upper), each None, a scalar or shaped like x0. "
            "For SciPy's list of (low, high) pairs, pass bounds=(lows, highs)."
        )

    def convert(leaf: Any) -> Any:
        if not (is_array_like(leaf) or is_number_list(leaf)) or jnp.iscomplexobj(
            leaf if is_array_like(leaf) else 0
        ):
            raise TypeError(f"bounds contain {leaf!r}. Use real numbers, with ±inf for no bound.")
        return jnp.asarray(leaf) if isinstance(leaf, list) else snapshot(leaf)

    structure: Any = jax.tree.structure(variables)
    lower, upper = (
        jax.tree.map(
            convert,
            side,
            is_leaf=None if jax.tree.structure(side) == structure else is_number_list,
        )
        for side in bounds
    )
    return lower, upper


def spread_bound(bound: PyTree, variables: PyTree, name: str) -> PyTree:
    """The "lower" or "upper" side of the bounds, with an entry for each variable."""
    default = -jnp.inf if name == "lower" else jnp.inf

    def spread(value: Any, subtree: PyTree) -> PyTree:
        value = default if value is None else value
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(jnp.asarray(value).astype(leaf.dtype), leaf.shape),
            subtree,
        )

    try:
        return jax.tree.map(spread, bound, variables, is_leaf=lambda value: value is None)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The {name} bound has shape {jax.tree.map(jnp.shape, bound)}, which does not fit x0's "
            f"{jax.tree.map(jnp.shape, variables)}. Give None, a scalar, "
            f"or values shaped like x0, with ±inf for no bound."
        ) from error


def flatten_bound(bound: PyTree, variables: PyTree, name: str) -> Array:
    return flatten(spread_bound(bound, variables, name), Layout.of(variables).dtype)
