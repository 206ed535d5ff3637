"""The transition matrix of animals that live independently: one more animal is one more convolution."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def powers(one: Array, size: int) -> Array:
    """(cases, from, to) for counts below `size`, from the chances (cases, to) of what one animal becomes."""
    width, chances = one.shape[1], one.T

    def next_row(row: Array, _: None) -> tuple[Array, Array]:
        padded = jnp.pad(row, [(width - 1, 0), (0, 0)])
        terms = (chances[j] * lax.slice_in_dim(padded, width - 1 - j, width - 1 - j + size) for j in range(width))
        return functools.reduce(lax.add, terms), row

    nobody = jnp.zeros((size, len(one))).at[0].set(1.0)
    return jnp.moveaxis(lax.scan(next_row, nobody, length=size)[1], -1, 0)


def _with_rows(one: Array, size: int) -> tuple[Array, tuple[Array, Array]]:
    rows = powers(one, size)
    return rows, (one, rows)


def _slopes(size: int, saved: tuple[Array, Array], pulls: Array) -> tuple[Array]:
    """Row n changes with the chance of j as n times row n - 1, moved along by j. So each slope sums one diagonal."""
    (one, rows), width = saved, saved[0].shape[1]
    pairs = jnp.einsum("cnk,cnl->ckl", rows[:, :-1], jnp.arange(1, size)[:, None] * pulls[:, 1:], precision="highest")
    skewed = jnp.pad(jnp.pad(pairs, [(0, 0), (0, 0), (0, width)]).reshape(len(one), -1), [(0, 0), (0, size)])
    return (skewed.reshape(len(one), size, -1)[..., :width].sum(1),)


powers.defvjp(_with_rows, _slopes)
