"""How the interior method gets its derivatives and factors: by index lists, or densely."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxsqp._src.algebra.dense import indices, irregular_vector, max_abs, take
from jaxsqp._src.compiler.widening import side_by_side
from jaxsqp._src.control import device_varying, record, static
from jaxsqp._src.kkt import condensed
from jaxsqp._src.kkt.blocks import Blocks
from jaxsqp._src.kkt.tiles import Tiles
from jaxsqp._src.model.functions import Functions, Linearised
from jaxsqp._src.model.parts import Parameters
from jaxsqp._src.sparse.ellpack import Pattern
from jaxsqp._src.sparse.matrix import Matrix, Symmetric, as_matrix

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
class SparseStructure:
    of_jacobian: Colouring
    long_rows: Array  # which are read by reverse mode
    of_hessian: Colouring  # the diagonal, and then the entries below it
    curved: Array  # which entries of the diagonal can be other than zero
    factorisation: Tiles | Blocks

    def entries(self, functions: Functions) -> int:
        """Of the largest array."""
        return self.factorisation.entries

    def work(self, functions: Functions) -> float:
        """Of one iteration."""
        sweeps = self.of_jacobian.count + self.long_rows.size + 2 * self.of_hessian.count
        return sweeps * functions.work + self.factorisation.work

    def blank_jacobian(self, count: int, x: Array) -> tuple[Matrix, Array | None]:
        return Matrix.zeros(self.of_jacobian.pattern, x), jnp.zeros(count, x.dtype)

    def blank_hessian(self, x: Array) -> tuple[Symmetric, Array]:
        zeros = jnp.zeros_like(x)
        return Symmetric(zeros, Matrix.zeros(self.of_hessian.pattern, x)), zeros

    def linearise(self, functions: Functions, x: Array, parameters: Parameters) -> tuple[Any, ...]:
        """f with its gradient; the constraints with their terms and their Jacobian; and the
        product that `agrees` checks its entries by."""
        own, count = self.of_jacobian, functions.constraint_count

        def sweep(linear: Linearised, structure: SparseStructure) -> tuple[Any, ...]:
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


@record
class DenseStructure:
    """The same without patterns, and so without products to check them by."""

    factorisation: condensed.Dense = static(default=condensed.Dense())

    def entries(self, functions: Functions) -> int:
        return functions.dense_entries

    def work(self, functions: Functions) -> float:
        of_factors = condensed.work_of(functions.n, functions.constraint_count)
        return functions.jacobian_work + functions.hessian_work + of_factors

    def blank_jacobian(self, count: int, x: Array) -> tuple[Matrix, Array | None]:
        return as_matrix(jnp.zeros((count, x.size), x.dtype)), None

    def blank_hessian(self, x: Array) -> tuple[Symmetric, None]:
        return Symmetric(jnp.zeros_like(x), self.blank_jacobian(x.size, x)[0]), None

    def linearise(self, functions: Functions, x: Array, parameters: Parameters) -> tuple[Any, ...]:
        (fun, _, gradient), (*values, jacobian) = functions.derivatives(x, parameters)
        return (fun[0], gradient[0]), (*values, as_matrix(jacobian)), None

    def hessian(
        self, functions: Functions, x: Array, parameters: Parameters, *weights: Array
    ) -> tuple[Symmetric, None]:
        return Symmetric.of_dense(functions.weighted_hessian(x, parameters, *weights)), None


Structure = SparseStructure | DenseStructure
