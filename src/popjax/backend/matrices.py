"""The matrix operations of the Kalman filter and the guide."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.fusion import unfused
from popjax.backend.native import twin

_LONGEST_TWIN_SUM = 48


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which a GPU would otherwise trade for speed."""
    if min(left.ndim, right.ndim) >= 2 and 0 < max(*left.shape[-2:], right.shape[-1]) <= 16:
        # A library call costs microseconds for each matrix of a batch, however small. On a GPU it is a kernel.
        return (left[..., None] * right[..., None, :, :]).sum(-2)
    return jnp.matmul(left, right, precision="highest")


def applied(matrix: Array, columns: Array) -> Array:
    """`product`, for a small matrix and a column for each particle."""
    if columns.shape[-2] > _LONGEST_TWIN_SUM:
        return product(matrix, columns)
    return twin("product", product, matrix, columns, shape=(*matrix.shape[:-1], columns.shape[-1]), dtype=columns.dtype)


def column_sums(matrix: Array) -> Array:
    """As a product, which a CPU runs faster than a reduction."""
    return applied(jnp.ones((1, len(matrix))), matrix)[0]


def diagonal(matrix: Array) -> Array:
    """As a masked sum, whose gradient needs no scatter."""
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0.0).sum(0)


@jax.custom_jvp
def whitener(matrix: Array) -> Array:
    """The inverse of the Cholesky factor: the lower triangular W with `W matrix W' = I`.

    Written out because JAX's batched LAPACK calls are slow for small matrices, and on a CPU they block a
    worker of the thread pool, so that filters running side by side can deadlock.
    """
    size = len(matrix)
    if size <= 1:
        return lax.rsqrt(matrix)
    if size > 48 or size <= 3:  # the smallest are written out, since a loop is slow to compile
        half = size // 2
        upper = whitener(matrix[:half, :half])
        below = product(matrix[half:, :half], upper.T)
        lower = whitener(matrix[half:, half:] - product(below, below.T))
        return jnp.block([[upper, jnp.zeros((half, size - half))], [-product(lower, product(below, upper)), lower]])

    # Gaussian elimination in place: the upper triangle holds what is left of the matrix, the lower the result.
    def eliminate(work: Array, pivot: Array) -> tuple[Array, Array]:
        others, factors, row, diagonal = _pivot_row(work, pivot)
        return work * others - factors[:, None] * row, diagonal

    work, diagonal = lax.scan(eliminate, matrix, jnp.arange(size))
    return (jnp.tril(work, -1) + jnp.eye(size)) * lax.rsqrt(diagonal)[:, None]


def triangular_inverse(upper: Array) -> Array:
    """The inverse of an upper triangular matrix, by back substitution."""
    size = len(upper)

    def substitute(inverse: Array, index: Array) -> tuple[Array, None]:
        row, here = lax.dynamic_index_in_dim(upper, index, keepdims=False), jnp.arange(size) == index
        solved = (here - (row[:, None] * inverse).sum(0)) / jnp.where(here, row, 0.0).sum()
        return jnp.where(here[:, None], solved, inverse), None

    return lax.scan(substitute, jnp.zeros_like(upper), jnp.arange(size), reverse=True)[0] if size else upper


@whitener.defjvp
def _whitener_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Three products, in place of differentiating the elimination."""
    whiten, size = whitener(*primals), len(primals[0])
    lower = np.tri(size) - np.eye(size) / 2
    return whiten, -product(product(product(whiten, tangents[0]), whiten.T) * lower, whiten)


@unfused
def _pivot_row(work: Array, pivot: Array) -> tuple[Array, Array, Array, Array]:
    """Kept apart from the update that uses it, which then compiles to plain vector code."""
    row, index = lax.dynamic_index_in_dim(work, pivot, keepdims=False), jnp.arange(len(work))
    factors = jnp.where(index > pivot, row / row[pivot], 0.0)
    return (index != pivot).astype(work.dtype), factors, jnp.where(index == pivot, 1.0, row), row[pivot]
