"""The transition matrix of animals that live independently: one more animal is one more convolution.

Arrays have the years on their first axis and the sites on their last. Either may have one row for all.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from popjax.backend.native import twin


def transition_matrix(one: Array, size: int) -> Array:
    """(years, from * to, sites) for counts below `size`. `one` is (years, to, sites): what one animal may become."""
    powers, (years, _, sites) = functools.partial(_powers, size=size), one.shape
    if sites > 1:  # they fill the vector lanes
        return powers(one.mT).mT
    return twin("branching", powers, one.mT, shape=(years, sites, size**2), dtype=one.dtype).mT


def _powers(one: Array, size: int) -> Array:
    """(..., from * to), from chances (..., to)."""
    width, chances = one.shape[-1], one.reshape(-1, one.shape[-1]).T

    def next_row(row: Array, _: None) -> tuple[Array, Array]:
        padded = jnp.pad(row, [(width - 1, 0), (0, 0)])
        terms = (chances[j] * lax.slice_in_dim(padded, width - 1 - j, width - 1 - j + size) for j in range(width))
        return functools.reduce(lax.add, terms), row

    nobody = jnp.zeros((size, chances.shape[1])).at[0].set(1.0)
    return lax.scan(next_row, nobody, length=size)[1].reshape(size**2, -1).T.reshape(*one.shape[:-1], -1)


def slopes_of_one(one: Array, matrix: Array, before: Array, after: Array) -> Array:
    """The slopes, in one animal's chances, of the sum of `before @ matrix @ after` over all years and sites.

    Row n changes with the chance of j as n times row n - 1, moved along by j. So each slope sums one diagonal.
    """
    (years, width, sites), size = one.shape, before.shape[1]
    rows = matrix.reshape(years, size, size, sites)

    def by_matrix(values: Array) -> Array:
        """(years, states, sites, others), where the others are the years and the sites that share a matrix."""
        apart = values.reshape(years, -1, values.shape[1], sites, values.shape[2] // sites)
        return jnp.moveaxis(apart, 1, -1).reshape(years, values.shape[1], sites, -1)

    animals = jnp.roll(jnp.arange(size)[:, None] * before, -1, axis=1)
    pairs = jnp.einsum("ynks,ynso,ylso->yskl", rows, by_matrix(animals), by_matrix(after), precision="highest")
    flat = jnp.pad(pairs.reshape(-1, size, size), [(0, 0), (0, 0), (0, width)]).reshape(years * sites, -1)
    skewed = jnp.pad(flat, [(0, 0), (0, size)]).reshape(years, sites, size, -1)
    return skewed[..., :width].sum(2).mT
