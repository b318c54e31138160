"""A problem's sparsity: the index lists that its derivatives and its factors are computed by."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.algebra.dense import indices, irregular_vector, max_abs, take
from jaxsqp._src.compiler.widening import side_by_side
from jaxsqp._src.control import device_varying, record, static
from jaxsqp._src.kkt.factorisation import Tiles
from jaxsqp._src.model.functions import Functions, Linearised
from jaxsqp._src.model.parts import Parameters
from jaxsqp._src.sparse.ellpack import Pattern
from jaxsqp._src.sparse.matrix import Matrix, Symmetric

# Products that are taken at once. Each needs a copy of the functions' intermediate values.
AT_ONCE = 16
# More are, while the largest of those have no more entries than this in all, and so stay in cache.
CACHED_ENTRIES = 2**16
# A product that the entries miss by this share of its terms shows a fault in the pattern.
MISMATCH = 1e-2


def _swept(functions: Functions, product: Callable[[Array], Array], count: int) -> Array:
    """The products for 0 to `count` − 1, and perhaps a few more."""
    rounds = math.ceil(count / max(AT_ONCE, CACHED_ENTRIES // functions.bulk))
    labels = device_varying(indices(rounds * math.ceil(count / rounds)))
    if rounds == 1:
        return side_by_side(product, labels)
    each = lax.map(lambda some: side_by_side(product, some), labels.reshape(rounds, -1))
    return jnp.concatenate(each)


def agrees(matrix: Matrix | Symmetric, product: Array, x: Array, least: Array, eps: float) -> Array:
    """Whether the entries give this product with the irregular vector. Only then is it sure that
    the pattern has missed none. Errors that are rounding beside `least` do not count."""
    probe = irregular_vector(x)
    terms = cast(Matrix, abs(matrix)).times(jnp.abs(probe))
    allowed = MISMATCH * terms + eps**0.5 * jnp.maximum(max_abs(terms), least)
    return ~jnp.any((jnp.abs(matrix.times(probe) - product) > allowed) & jnp.isfinite(product))


@record
class Colouring:
    """The entries of a matrix, and where each lies among its products with the colours."""

    count: int = static()
    colours: Array
    pattern: Pattern
    places: Array

    def products(
        self, functions: Functions, product: Callable[[Array], Array], like: Array
    ) -> Array:
        """One for each colour, and then one with the irregular vector."""

        def with_colour(label: Array) -> Array:
            chosen = (self.colours == label).astype(like.dtype)
            return product(jnp.where(label == self.count, irregular_vector(like), chosen))

        return _swept(functions, with_colour, self.count + 1)


@record
class Structure:
    of_jacobian: Colouring
    long_rows: Array  # which are read by reverse mode
    of_hessian: Colouring  # the diagonal, and then the entries below it
    curved: Array  # which entries of the diagonal can be other than zero
    factorisation: Tiles

    @property
    def sweeps(self) -> int:
        """Those through the functions that both derivatives take, where a Hessian's count twice."""
        return self.of_jacobian.count + self.long_rows.size + 2 * self.of_hessian.count

    def blank_hessian(self, x: Array) -> tuple[Symmetric, Array]:
        zeros = jnp.zeros_like(x)
        return Symmetric(zeros, Matrix.zeros(self.of_hessian.pattern, x)), zeros

    def linearise(self, functions: Functions, x: Array, parameters: Parameters) -> tuple[Any, ...]:
        """f with its gradient; the constraints with their terms and their Jacobian; and the
        product that `agrees` checks its entries by."""
        own, count = self.of_jacobian, functions.constraint_count

        def sweep(linear: Linearised, structure: Structure) -> tuple[Any, ...]:
            products = structure.of_jacobian.products(functions, linear.product, linear.gradient)
            found = products[: own.count].ravel()

            def row(label: Array) -> Array:
                chosen = indices(count) == take(structure.long_rows, label)
                return linear.combination(chosen.astype(x.dtype))

            if structure.long_rows.size:
                found = jnp.append(found, _swept(functions, row, structure.long_rows.size))
            entries = take(found, structure.of_jacobian.places)
            return linear.fun, linear.gradient, linear.values, entries, products[own.count]

        lists = replace(self, factorisation=None)  # type: ignore[arg-type]
        fun, gradient, values, entries, product = functions.swept(sweep, x, parameters, lists)
        return (fun, gradient), (*values, Matrix(own.pattern, entries)), product

    def hessian(
        self, functions: Functions, x: Array, parameters: Parameters, *weights: Array
    ) -> tuple[Symmetric, Array]:
        """The same for the Hessian of f_weight · f + weights · (g, h)."""
        own, n = self.of_hessian, x.size
        products = own.products(
            functions, lambda v: functions.hessian_product(x, parameters, *weights, v), x
        )
        diagonal, below = (take(products.ravel(), p) for p in (own.places[:n], own.places[n:]))
        matrix = Symmetric(jnp.where(self.curved, diagonal, 0), Matrix(own.pattern, below))
        return matrix, products[own.count]
