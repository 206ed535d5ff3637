"""Samplers: a fresh score through a quantile function.

They take any JAX key and broadcast their arguments (to `shape`, if given). Under `jit`, an invalid
argument or a count too large for the float type gives NaN; outside it, such a count raises.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray, Real

from popjax.random import quantiles
from popjax.random.numerics import count_limit
from popjax.random.scores import normal_scores, seed_from

Shape = tuple[int, ...]


@partial(jax.jit, static_argnums=(0, 1, 2))
def _sample(quantile: Callable[..., Array], shape: Shape, exact: bool, key: Array, *args: Array) -> Array:
    index = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return quantile(normal_scores(seed_from(key), 0, 0, index), *args, exact=exact)


def _scale(value: ArrayLike) -> Array:
    """The argument that sets the size of the counts, refused if they cannot be held exactly."""
    array = jnp.asarray(value, dtype=float)
    if not isinstance(array, jax.core.Tracer) and (jax.device_get(array) >= count_limit()).any():
        raise ValueError(
            f"{array.dtype} holds whole numbers only below {count_limit():,.0f}, and these counts reach "
            f"{array.max():,.0f}. Use float64: jax.config.update('jax_enable_x64', True)."
        )
    return array


def _shape(shape: Shape, *args: Array) -> Shape:
    return jnp.broadcast_shapes(tuple(shape), *(arg.shape for arg in args))


def binomial(
    key: PRNGKeyArray,
    n: Real[ArrayLike, "*#cells"],
    p: Real[ArrayLike, "*#cells"],
    shape: Shape = (),
    *,
    exact: bool = False,
) -> Float[Array, "*cells"]:
    """Successes in `n` trials of probability `p`.

    Args:
        key: any JAX key.
        n: the number of trials.
        p: the chance of success in each.
        shape: that of the draws, if it is more than the arguments' own.
        exact: invert the true distribution function, slowly, in place of the fast expansion.
    """
    args = _scale(n), jnp.asarray(p)
    return _sample(quantiles.binomial_quantile, _shape(shape, *args), exact, key, *args)


def poisson(
    key: PRNGKeyArray, rate: Real[ArrayLike, "*#cells"], shape: Shape = (), *, exact: bool = False
) -> Float[Array, "*cells"]:
    """Poisson counts with mean `rate`.

    Args:
        key: any JAX key.
        rate: the mean.
        shape: that of the draws, if it is more than the arguments' own.
        exact: invert the true distribution function, slowly, in place of the fast expansion.
    """
    rate = _scale(rate)
    return _sample(quantiles.poisson_quantile, _shape(shape, rate), exact, key, rate)


def negative_binomial(
    key: PRNGKeyArray,
    mean: Real[ArrayLike, "*#cells"],
    size: Real[ArrayLike, "*#cells"],
    shape: Shape = (),
    *,
    exact: bool = False,
) -> Float[Array, "*cells"]:
    """Counts with the given mean, and variance `mean + mean^2 / size`.

    Args:
        key: any JAX key.
        mean: the mean.
        size: the variance is `mean + mean^2 / size`.
        shape: that of the draws, if it is more than the arguments' own.
        exact: invert the true distribution function, slowly, in place of the fast expansion.
    """
    args = _scale(mean), jnp.asarray(size)
    return _sample(quantiles.negative_binomial_quantile, _shape(shape, *args), exact, key, *args)


def multinomial(
    key: PRNGKeyArray,
    n: Real[ArrayLike, "*#cells"],
    probabilities: Real[ArrayLike, "categories *#cells"],
    shape: Shape = (),
    *,
    exact: bool = False,
) -> Float[Array, " categories *cells"]:
    """`n` shared among the categories on the first axis of `probabilities`, and of the result.

    Args:
        key: any JAX key.
        n: the total.
        probabilities: of each category. They are scaled to sum to 1, and any may be zero.
        shape: that of the draws, if it is more than the arguments' own.
        exact: invert the true distribution function, slowly, in place of the fast expansion.
    """
    n, probabilities = _scale(n), jnp.asarray(probabilities)
    shape = (len(probabilities) - 1, *_shape(shape, n, probabilities[0]))
    return _sample(quantiles.multinomial_quantile, shape, exact, key, n, probabilities)
