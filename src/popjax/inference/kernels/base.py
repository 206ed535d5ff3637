"""What every kernel shares: its form, its randomness, and the loop that runs it for a chunk of iterations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.random.scores import normal_scores

CHUNK = 16
"""The most draws that one chunk keeps."""


class Kernel(NamedTuple):
    """A Markov kernel: `init` makes a state, and `step(key, state)` gives the next state and its info."""

    init: Callable[..., Any]
    step: Callable[[Array, Any], tuple[Any, Any]]


def words_of(key: Array) -> Array:
    """Two 32-bit words of any JAX key, typed or raw."""
    return jax.random.key_data(key)[-2:] if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key[-2:]


def normals(key: Array, *counts: int, stream: Any = 0) -> list[Array]:
    """A vector of normal scores for each count. A step takes all its randomness at once, to compile one sampler."""
    return list(lax.split(normal_scores(words_of(key), stream, np.arange(sum(counts), dtype=np.uint32), 0), counts))


def exponential(pairs: Any) -> Any:
    """Standard exponential variables, from two normal ones each, along the first axis."""
    return (pairs[0] ** 2 + pairs[1] ** 2) / 2


def select(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class Chunk(NamedTuple):
    """One chain after a chunk: its state, its draws, and its info averaged over the iterations."""

    state: Any
    draws: Any
    info: Any


def run_chunk(
    step: Callable[[Array, Any, Array], tuple[Any, Any]],
    state: Any,
    seed: Array,
    draws: Array,
    thin: Array,
    keep: Callable[[Any], Any],
    no_info: Any,
) -> Chunk:
    """Call `step(key, state, iteration)` `draws * thin` times, keeping `keep(state)` after every `thin`.

    Both counts are traced, so that one compiled program serves every window. Only the first `draws` of the `CHUNK`
    kept rows are filled. `no_info` is an info of zeros.
    """

    def iterate(iteration: Array, chunk: Chunk) -> Chunk:
        key = seed + iteration.astype(jnp.uint32) * np.array([0, 0x9E3779B9], np.uint32)
        state, info = step(key, chunk.state, iteration)
        kept = jax.tree.map(
            lambda rows, x: lax.dynamic_update_index_in_dim(rows, x, iteration // thin, 0), chunk.draws, keep(state)
        )
        return Chunk(state, kept, jax.tree.map(lambda mean, x: mean + x / (draws * thin), chunk.info, info))

    empty = jax.tree.map(lambda x: jnp.zeros((CHUNK, *x.shape), x.dtype), keep(state))
    return lax.fori_loop(
        0, draws * thin, iterate, Chunk(state, empty, jax.tree.map(lambda x: jnp.zeros(np.shape(x)), no_info))
    )


def first_draws(count: int) -> Callable[[Chunk], Chunk]:
    """What drops the rows that were not filled from a batch of chunks."""
    return lambda chunk: chunk._replace(draws=jax.tree.map(lambda x: x[:, :count], chunk.draws))
