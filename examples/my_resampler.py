"""A resampler for `bench.toml`: multinomial, by searching the cumulative weights."""

import jax
import jax.numpy as jnp


def by_search(key, weights):
    edges = jnp.cumsum(weights)
    return jnp.searchsorted(edges, edges[-1] * jax.random.uniform(key, weights.shape), side="right")
