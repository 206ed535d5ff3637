"""The two matrix operations of the Kalman filter and the guide."""

import jax.numpy as jnp
from jax import Array, lax


def product(left: Array, right: Array) -> Array:
    """A matrix product at full precision, which a GPU would otherwise trade for speed."""
    return jnp.matmul(left, right, precision="highest")


def whitener(matrix: Array) -> Array:
    """The inverse of the Cholesky factor: the lower triangular W with `W matrix W' = I`.

    Written out because JAX's batched LAPACK calls are slow for small matrices, and on a CPU they block a
    worker of the thread pool, so that filters running side by side can deadlock.
    """
    size = len(matrix)
    if size <= 1:
        return lax.rsqrt(matrix)
    if size > 48:
        half = size // 2
        upper = whitener(matrix[:half, :half])
        below = product(matrix[half:, :half], upper.T)
        lower = whitener(matrix[half:, half:] - product(below, below.T))
        return jnp.block([[upper, jnp.zeros((half, size - half))], [-product(lower, product(below, upper)), lower]])
    index = jnp.arange(size)

    # Gaussian elimination in place: the upper triangle holds what is left of the matrix, the lower the result.
    def eliminate(pivot: Array, work: Array) -> Array:
        row = work[pivot]
        factors = jnp.where(index > pivot, row / row[pivot], 0.0)[:, None]
        return jnp.where((index == pivot) & (index[:, None] > pivot), -factors, work - factors * row)

    work = lax.fori_loop(0, size - 1, eliminate, matrix)
    return (jnp.tril(work, -1) + jnp.eye(size)) * lax.rsqrt(jnp.diag(work))[:, None]
