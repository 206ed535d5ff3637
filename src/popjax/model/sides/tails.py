"""The log of a law's far tail, from its log density. One minus the rest would round to zero there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from numpyro.distributions import biject_to

FAR = 1e-3
"""A tail with less mass than this is worked out from the density."""

_NEVER = -1e30
_OFFSETS = np.concatenate([np.arange(128), np.round(128 * 1.15 ** np.arange(48))])
"""Where a count's tail is followed: at every value at first, and then ever more sparsely."""

# The exp-sinh rule of Takahasi and Mori, which suits tails that fall like an exponential or like a power.
_TIMES = np.arange(-3, 2.9, 0.125)
_NODES = np.exp(np.pi / 2 * np.sinh(_TIMES))
_LOG_WEIGHTS = np.log(0.125 * np.pi / 2 * np.cosh(_TIMES) * _NODES)


def _leading(values: np.ndarray, rank: int) -> Array:
    return jnp.asarray(values, float).reshape(-1, *[1] * rank)


def count_tail(log_density: Callable[[Array], Array], bound: Array) -> Array:
    """The log chance of a count from `bound` up. Between sparse values, the density is taken to be geometric."""
    rank = jnp.ndim(log_density(bound))
    offsets = lax.optimization_barrier(_leading(_OFFSETS, rank))  # the compiler would work out constants very slowly
    logs = log_density(bound + offsets)
    logs, gaps = jnp.where(logs > _NEVER, logs, _NEVER), _leading(np.diff(_OFFSETS), rank)
    slopes = (logs[1:] - logs[:-1]) / gaps
    flat = (jnp.abs(slopes) < 1e-7) | (gaps == 1)
    falls = jnp.where(flat, -1.0, jnp.maximum(-jnp.abs(slopes), -50))
    first = jnp.where(slopes > 0, logs[1:] - slopes, logs[:-1])  # a rising run is added up from its end
    runs = first + jnp.log(jnp.expm1(falls * gaps) / jnp.expm1(falls))
    return logsumexp(jnp.where(flat | (logs[:-1] == _NEVER), logs[:-1] + jnp.log(gaps), runs), axis=0)


def continuous_tail(law: Any, bound: Array, direction: int) -> Array:
    """The log chance of a value beyond `bound`: above it for a `direction` of 1, and below it for -1."""
    to_support = biject_to(law.support)

    def log_density(free: Array) -> Array:
        value = to_support(free)
        return law.log_prob(value) + to_support.log_abs_det_jacobian(free, value)

    start = to_support.inv(jnp.broadcast_to(bound, jnp.broadcast_shapes(jnp.shape(bound), law.batch_shape)))
    slope = lax.stop_gradient(jax.jvp(log_density, (start,), (jnp.ones_like(start),))[1])
    scale = 1 / jnp.where(jnp.abs(slope) > 1e-20, jnp.abs(slope), 1.0)
    nodes = start + direction * scale * _leading(_NODES, start.ndim)
    usable = jnp.abs(lax.stop_gradient(log_density(nodes))) < 1e15
    terms = log_density(jnp.where(usable, nodes, start)) + _leading(_LOG_WEIGHTS, start.ndim)
    return logsumexp(jnp.where(usable, terms, _NEVER), axis=0) + jnp.log(scale)
