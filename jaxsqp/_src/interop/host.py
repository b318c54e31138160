"""Functions that JAX cannot trace, called on the host with NumPy arrays.

One callback serves all of them and finds each by a number, which is data. So a new function of the
same size needs no new compilation.

XLA runs that callback in a thread of its own, and with subnormal numbers flushed to zero. So it
only looks answers up. If one is missing, the caller's thread computes it, and evaluates again.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxsqp._src.interop import differences

T = TypeVar("T")

_functions: dict[int, "HostFunction"] = {}
_numbers = itertools.count()


class Session:
    """The host functions of one solve."""

    def __init__(
        self, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, traces: bool
    ) -> None:
        self.start, self.lower, self.upper = np.clip(start, lower, upper), lower, upper
        self.functions: list[HostFunction] = []
        self.requests: list[Callable[[], Any]] = []
        self._traces, self.has_traced = traces, False

    def may_trace(self, function: Callable[[Any], Any]) -> bool:
        """Any failure counts. If it is the user's own, it comes again when the host calls them."""
        if not self._traces:
            return False
        try:
            jax.eval_shape(lambda x: jax.vjp(function, x)[0], self.start)
        except Exception:
            return False
        self.has_traced = True
        return True

    def add(self, name: str, function: Callable[..., Any], jac: Any) -> "HostFunction":
        self.functions.append(HostFunction(self, name, function, jac if callable(jac) else None))
        return self.functions[-1]

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        _functions.update({function.number: function for function in self.functions})
        try:
            yield
        finally:
            for function in self.functions:
                del _functions[function.number]

    def serve(self, evaluate: Callable[[], T]) -> T:
        """The result of an evaluation at one point, once the host has answered all that it asks."""
        result = jax.block_until_ready(evaluate())
        if not self.requests:
            return result
        while self.requests:
            self.requests.pop(0)()
        return self.serve(evaluate)


class HostFunction:
    def __init__(self, session: Session, name: str, function: Callable[..., Any], jac: Any) -> None:
        self.session, self.name, self._function, self.jac = session, name, function, jac
        self.number, self.calls, self.derivatives = next(_numbers) % 2**31, 0, 0
        self._last: dict[str, tuple[bytes, np.ndarray]] = {}
        self._largest = np.abs(session.start)
        self.size = -1
        self.size = self.values(session.start).size

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        self.calls += 1
        result = self._function(x.copy())
        if result is None or np.iscomplexobj(result):
            raise ValueError(f"{self.name} returned {result!r}, not real numbers.")
        values = np.array(result, float).ravel()
        if self.size not in (-1, values.size):
            raise ValueError(f"{self.name} returned {values.size} values, and before {self.size}.")
        return values

    def _differentiate(self, x: np.ndarray) -> np.ndarray:
        self.derivatives += 1
        if self.jac is None:
            self._largest = np.maximum(self._largest, np.abs(x))
            bounds = self.session.lower, self.session.upper
            return differences.jacobian(self._evaluate, x, self.values(x), self._largest, *bounds)
        given = self.jac(x.copy())
        matrix = np.array(given.toarray() if sparse.issparse(given) else given, float)
        if np.squeeze(matrix).shape != np.squeeze(np.empty((self.size, x.size))).shape:
            raise ValueError(
                f"The jac of {self.name} has shape {matrix.shape}, not {(self.size, x.size)}."
            )
        return matrix.reshape(self.size, x.size)

    def _remembered(self, compute: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """The solver may ask twice in a row, as for a constraint's two sides."""
        name = compute.__name__
        if name not in self._last or self._last[name][0] != x.tobytes():
            self._last[name] = x.tobytes(), compute(x)
        return self._last[name][1]

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._remembered(self._evaluate, x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._remembered(self._differentiate, x)

    def looked_up(self, x: np.ndarray, wants_jacobian: bool) -> np.ndarray:
        """NaN, with a request to the session, if it is not known yet."""
        compute = self._differentiate if wants_jacobian else self._evaluate
        point, known = self._last.get(compute.__name__, (None, x))
        if point == x.tobytes():
            return known
        if np.isfinite(x).all():
            self.session.requests.append(functools.partial(self._remembered, compute, x))
        return np.full((self.size, x.size) if wants_jacobian else self.size, np.nan)

    def traceable(self, x: Array, *_: Any) -> Array:
        return _call(self.size, jnp.asarray(np.array([self.number], np.int32)), x)


def _answer(request: Any, bits: Any) -> np.ndarray:
    """Floats travel as bits, since JAX may call this in a thread that has no float64."""
    number, wants_jacobian = np.asarray(request).tolist()
    result = _functions[number].looked_up(np.array(bits).view(float).ravel(), wants_jacobian)
    return np.ascontiguousarray(result[..., None]).view(np.uint32)


def _ask(shape: tuple[int, ...], number: Array, x: Array) -> Array:
    request = jnp.append(number, np.int32(len(shape) - 1))
    answer = jax.ShapeDtypeStruct((*shape, 2), np.uint32)
    bits = lax.bitcast_convert_type(x, np.uint32)
    found = jax.pure_callback(_answer, answer, request, bits, vmap_method="sequential")
    return lax.bitcast_convert_type(found, x.dtype)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(size: int, number: Array, x: Array) -> Array:
    return _ask((size,), number, x)


@_call.defjvp
def _call_jvp(size: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    number, x = primals
    return _ask((size,), number, x), _ask((size, x.size), number, x) @ tangents[1]
