"""Log mass functions for counts of up to some hundreds, where the plain formulas are accurate and far cheaper.

They give NaN for an invalid argument, and `NEVER` or less for an impossible count, with a finite gradient.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

NEVER = -1e30
MOST = 500
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def _log(x: Any) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), NEVER)


def _log_factorial(count: Any) -> Array:
    """By Stirling's series at 5 or more, which is far shorter than the log-gamma function."""
    xp: Any = jnp if isinstance(count, Array) else np
    x = count + 5.0
    r = 1 / (x * x)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188 - r * 691 / 360360))))) / x
    return (x - 0.5) * xp.log(x) - x + _HALF_LOG_TWO_PI + series - xp.log((x - 1) * (x - 2) * (x - 3) * (x - 4))


def poisson(count: Any, rate: Any) -> Array:
    return count * _log(rate) - jnp.where(rate >= 0, rate, jnp.nan) - _log_factorial(count)


def pooled_poisson(counts: Array, weights: Array, efforts: Any, size: Any) -> Array:
    """The weighted sum of `poisson(counts, efforts * size)` over the first axis, along which `size` does not vary."""

    def total(values: Array) -> Array:
        return jnp.where(weights > 0, weights * values, 0.0).sum(0)

    own = total(counts * _log(efforts) - _log_factorial(counts) + jnp.where(efforts >= 0, 0.0, jnp.nan))
    seen = jnp.where((size >= 0) | (total(jnp.ones(())) == 0), size, jnp.nan)
    return own + total(counts) * _log(size) - total(efforts) * seen


def binomial(count: Any, n: Any, p: Any) -> Array:
    rest = jnp.maximum(n - count, 0)
    ways = jnp.where(count <= n, _log_factorial(n) - _log_factorial(count) - _log_factorial(rest), NEVER)
    log_miss = jnp.where(p < 1, jnp.log1p(-jnp.where(p < 1, p, 0.0)), NEVER)
    log_hit = jnp.where((p >= 0) & (p <= 1), _log(p), jnp.nan)
    return ways + count * log_hit + rest * log_miss
