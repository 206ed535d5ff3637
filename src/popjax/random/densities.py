"""Log mass functions that stay accurate in float32.

A difference of log-gamma terms near 1e8 is wrong by whole units in float32. The saddle-point form
(Loader 2000) subtracts the large terms on paper, and leaves only a deviance and Stirling's remainder.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from popjax.random.numerics import floats, summed

_LOG_TWO_PI = math.log(2 * math.pi)


@jax.custom_jvp
def deviance_ratio(count: Array, mean: Array) -> Array:
    """`half_deviance / (count - mean)^2` for a positive mean: smooth where the two meet."""
    return _ratio_and_slope(count, mean)[0]


@partial(deviance_ratio.defjvp, symbolic_zeros=True)
def _ratio_tangent(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (count, mean), (ratio, slope) = primals, _ratio_and_slope(*primals)
    change = jnp.zeros_like(ratio) if isinstance(tangents[1], SymbolicZero) else slope * tangents[1]
    if not isinstance(tangents[0], SymbolicZero):  # the ratio is homogeneous, of degree -1
        change -= (ratio + mean * slope) / jnp.where(count > 0, count, jnp.inf) * tangents[0]
    return ratio, change


@jax.jit
def _ratio_and_slope(count: Array, mean: Array) -> tuple[Array, Array]:
    """The deviance ratio, and its derivative in the mean."""
    per_total = 1 / (count + mean)
    v = (count - mean) * per_total
    near = jnp.abs(v) < 0.2
    series = jnp.zeros((), v.dtype)
    for j in reversed(range(5 if v.dtype == jnp.float32 else 12)):
        series = series * (v * v) + 1 / (2 * j + 3)
    per_gap, per_mean = 1 / jnp.where(near, 1.0, count - mean), 1 / mean
    direct = (count * jnp.log(jnp.where(count > 0, count, mean) * per_mean) * per_gap - 1) * per_gap
    ratio = jnp.where(near, (1 + v * (1 + v) * series) * per_total, direct)
    close = (2 * (1 + v) * series * per_total - per_mean) * per_total
    return ratio, jnp.where(near, close, (2 * direct - per_mean) * per_gap)


def half_deviance(count: Array, mean: Array, gap: Array | None = None) -> Array:
    """`count log(count / mean) + mean - count`. Pass `gap = count - mean` if it is known more precisely."""
    gap = count - mean if gap is None else gap
    usual = (mean > 0) & (count != 0)  # for a count of 0, the ratio's slope would overflow at a tiny mean
    value = gap * deviance_ratio(count, jnp.where(usual, mean, 1.0)) * gap
    return jnp.where(usual, value, jnp.where(count > 0, jnp.inf, mean))


def factorial_remainder(count: Array) -> Array:
    """`log(count!) - count log(count) + count`, which is minus the Poisson log mass at its own mean."""
    large = jnp.maximum(count, 8.0)
    r = 1 / (large * large)
    series = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))) / large
    small = jnp.where((count > 0) & (count < 8), count, 1.0)
    direct = gammaln(small + 1) - small * jnp.log(small) + small
    stirling = 0.5 * (_LOG_TWO_PI + jnp.log(large)) + series
    return jnp.where(count >= 8, stirling, jnp.where(count > 0, direct, 0.0))


def _guarded(value: Array, count: Array, valid: Array, possible: ArrayLike = True) -> Array:
    value = jnp.where((count >= 0) & (count == jnp.floor(count)) & possible, value, -jnp.inf)
    return jnp.where(valid & ~jnp.isnan(count), value, jnp.nan)


def _two_outcomes(first: Array, second: Array, p: Array, q: Array) -> Array:
    n = first + second
    gap = jnp.where(p < q, first - n * p, n * q - second)
    remainder = factorial_remainder(n) - factorial_remainder(first) - factorial_remainder(second)
    return remainder - half_deviance(first, n * p, gap) - half_deviance(second, n * q, -gap)


@jax.jit
def poisson_log_density(count: Real[ArrayLike, "*#cells"], rate: Real[ArrayLike, "*#cells"]) -> Float[Array, "*cells"]:
    """Log probability of `count`: minus infinity if it is impossible, NaN if the rate is invalid.

    Args:
        count: the outcome.
        rate: the mean.
    """
    count, rate = floats(count, rate)
    value = -factorial_remainder(count) - half_deviance(count, rate)
    return _guarded(value, count, (rate >= 0) & jnp.isfinite(rate))


@jax.jit
def binomial_log_density(
    count: Real[ArrayLike, "*#cells"], n: Real[ArrayLike, "*#cells"], p: Real[ArrayLike, "*#cells"]
) -> Float[Array, "*cells"]:
    """Log probability of `count` successes in `n` trials; NaN if `n` or `p` is invalid.

    Args:
        count: the outcome.
        n: the number of trials.
        p: the chance of success in each.
    """
    count, n, p = floats(count, n, p)
    value = _two_outcomes(count, jnp.maximum(n - count, 0), p, 1 - p)
    return _guarded(value, count, (n >= 0) & jnp.isfinite(n) & (p >= 0) & (p <= 1), count <= n)


@jax.jit
def negative_binomial_log_density(
    count: Real[ArrayLike, "*#cells"], mean: Real[ArrayLike, "*#cells"], size: Real[ArrayLike, "*#cells"]
) -> Float[Array, "*cells"]:
    """Log probability of `count` under the law with variance `mean + mean^2 / size`.

    Args:
        count: the outcome.
        mean: the mean.
        size: the variance is `mean + mean^2 / size`.
    """
    count, mean, size = floats(count, mean, size)
    valid = (mean == 0) | ((mean > 0) & jnp.isfinite(mean) & (size > 0) & jnp.isfinite(size))
    size = jnp.where(mean == 0, 1.0, size)
    value = _two_outcomes(count, size, mean / (mean + size), size / (mean + size)) - jnp.log1p(count / size)
    return _guarded(value, count, valid)


@jax.jit
def multinomial_log_density(
    counts: Real[ArrayLike, "categories *#cells"], probabilities: Real[ArrayLike, "categories *#cells"]
) -> Float[Array, "*cells"]:
    """Log probability of `counts` given their total. Categories lie on the first axis of both.

    Args:
        counts: of each category.
        probabilities: of each category.
    """
    counts, probabilities = jnp.broadcast_arrays(*floats(counts, probabilities))
    n = summed(counts)
    cells = -factorial_remainder(counts) - half_deviance(counts, n * probabilities / summed(probabilities))
    valid = (probabilities >= 0) & jnp.isfinite(probabilities)
    return factorial_remainder(n) + summed(_guarded(cells, counts, valid))
