"""Work on the particles a cache-sized tile at a time. A CPU gains from it; other devices take whole arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from popjax.backend.fusion import tuned_for_cpu, unfused
from popjax.backend.native import twin
from popjax.system.protocol import numbers_in

_FLOATS_PER_TILE, _SMALLEST_TILE, _LARGEST_TILE = 2**19, 256, 2**14
_update = functools.partial(lax.dynamic_update_slice_in_dim, axis=-1)


def tile_for(state: Any) -> int | None:
    """How many particles like those of `state` stay in the cores' caches as they are stepped."""
    tile = 2 ** round(math.log2(_FLOATS_PER_TILE / max(numbers_in(state), 1)))
    return min(max(tile, _SMALLEST_TILE), _LARGEST_TILE) if tuned_for_cpu() else None


def pick(tree: Any, index: Array) -> Any:
    """The particles at `index`, which must be in range."""
    return jax.tree.map(
        lambda x: twin("pick", _picked, x, index, shape=(*x.shape[:-1], len(index)), dtype=x.dtype), tree
    )


@unfused
def _picked(x: Array, index: Array) -> Array:
    if x.size >= 2**31:
        return x[..., index]
    # Flat positions give the result in its final layout, where a gather of columns would be transposed.
    rows = jnp.arange(x.size // x.shape[-1], dtype=jnp.uint32)[:, None] * x.shape[-1]
    return x.ravel().at[rows + index.astype(jnp.uint32)].get(mode="promise_in_bounds").reshape(*x.shape[:-1], -1)


def _placed(whole: Array, part: Array, first: Array) -> Array:
    """In C all the cores share this copy, which XLA leaves to one."""
    return twin("place", _update, whole, part, first, shape=whole.shape, dtype=whole.dtype)


def in_tiles(
    function: Callable[..., Any], particles: int, tile: int | None, *per_particle: Any, over: Any = None
) -> Any:
    """`function(columns, *per_particle)`, where `columns` are the particles' positions.

    The last tile may overlap the one before, so each particle's result must depend on its column alone.
    Results are written `over` a copy of any array there that has their shape, which saves clearing a new one.
    """
    if tile is None or particles < 2 * tile:
        return function(jnp.arange(particles, dtype=jnp.int32), *per_particle)

    @unfused
    def one(first: Array) -> Any:
        parts = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, tile, axis=-1), per_particle)
        return function(first + jnp.arange(tile, dtype=jnp.int32), *parts)

    def write(index: Array, results: Any) -> Any:
        first = jnp.minimum(index * tile, particles - tile).astype(jnp.int32)
        return jax.tree.map(lambda whole, part: _placed(whole, part, first), results, one(first))

    shapes = jax.eval_shape(one, jnp.zeros((), jnp.int32))
    spare = {(x.shape[:-1], x.dtype): x for x in jax.tree.leaves(over)}
    empty = jax.tree.map(
        lambda x: spare.get((x.shape[:-1], x.dtype), jnp.empty((*x.shape[:-1], particles), x.dtype)), shapes
    )
    return lax.fori_loop(0, -(-particles // tile), write, empty)
