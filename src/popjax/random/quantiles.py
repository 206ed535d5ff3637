"""Quantile functions of a standard normal score; for a probability `u`, pass `ndtri(u)`.

All broadcast their arguments. They give NaN where an argument is invalid, and where a count is too large
for the float type to hold exactly. `exact=True` inverts the true distribution function in place of the
fast expansion, at a cost that grows with the standard deviation.
"""

import math
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from popjax.backend.fusion import tuned_for_cpu, unfused
from popjax.backend.native import cell_by_cell
from popjax.random import densities
from popjax.random.inversion import SMALL_MEAN, any_mean, expansion, full_sum, gamma_limit
from popjax.random.numerics import anywhere, count_limit, floats

Inverter = Callable[[Array, Array, Array | float], Array]
_WORTH_A_BRANCH = 2**12


def _constants(*values: ArrayLike) -> list[Array]:
    return lax.stop_gradient(floats(*values))


def _held_exactly(count: Array, valid: Array) -> Array:
    return jnp.where(valid & (count < count_limit()), count, jnp.nan)


def _fast(quantile: Callable[[Inverter], Array], score: Array, mean: Array) -> Array:
    """Skip the sum where no mean is small, if there are enough draws to repay compiling both forms.

    A GPU has arithmetic to spare, and would spend more on reading all the means once again.
    """
    if not tuned_for_cpu() or math.prod(jnp.broadcast_shapes(score.shape, mean.shape)) < _WORTH_A_BRANCH:
        return quantile(any_mean)
    return lax.cond(
        anywhere((mean < SMALL_MEAN) & (mean > 0)), lambda: quantile(any_mean), lambda: quantile(_large_mean)
    )


def _large_mean(score: Array, mean: Array, p: Array | float) -> Array:
    return jnp.where(mean > 0, expansion(score, mean, p), 0.0)


@partial(unfused, static_argnames="exact")
def binomial_quantile(
    score: Real[ArrayLike, "*#cells"],
    n: Real[ArrayLike, "*#cells"],
    p: Real[ArrayLike, "*#cells"],
    *,
    exact: bool = False,
) -> Float[Array, "*cells"]:
    """The number of successes in `n` trials of probability `p`, at `score`.

    Args:
        score: a standard normal one.
        n: the number of trials.
        p: the chance of success in each.
        exact: invert the true distribution function, slowly, in place of the fast expansion.
    """
    n = jnp.asarray(n, dtype=float)
    return thinned(score, jnp.where(n == jnp.floor(n), n, jnp.nan), p, exact=exact)


@partial(unfused, static_argnames="exact")
def thinned(score: ArrayLike, n: ArrayLike, p: ArrayLike, *, exact: bool = False) -> Array:
    """`binomial_quantile`, but a fraction of a trial, as a deterministic block may leave, adds its expectation."""
    score, n, p = _constants(score, n, p)
    # Count the rarer outcome. The score is mirrored too, so that the result still rises with it.
    mirrored, rare = p > 0.5, jnp.minimum(p, 1 - p)

    def valid() -> Array:
        return (n >= 0) & (n < count_limit()) & (rare >= 0)

    def quantile(invert: Inverter) -> Array:
        whole = jnp.floor(n)
        count = jnp.minimum(invert(jnp.where(mirrored, -score, score), whole * rare, rare), whole)
        return jnp.where(valid(), jnp.where(mirrored, whole - count, count) + (n - whole) * p, jnp.nan)

    if exact:
        log_mass = partial(densities.binomial_log_density, n=jnp.floor(n), p=rare)
        return quantile(partial(full_sum, wanted=valid(), log_mass=log_mass))
    return _fast(quantile, score, jnp.floor(n) * rare)


@partial(unfused, static_argnames="exact")
def poisson_quantile(
    score: Real[ArrayLike, "*#cells"], rate: Real[ArrayLike, "*#cells"], *, exact: bool = False
) -> Float[Array, "*cells"]:
    """The Poisson count with mean `rate`, at `score`.

    Args:
        score: a standard normal one.
        rate: the mean.
        exact: invert the true distribution function, slowly, in place of the fast expansion.
    """
    score, rate = _constants(score, rate)
    valid = (rate >= 0) & (rate < count_limit())

    def quantile(invert: Inverter) -> Array:
        return _held_exactly(invert(score, rate, 0.0), valid)

    if exact:
        return quantile(partial(full_sum, wanted=valid, log_mass=lambda k: densities.poisson_log_density(k, rate)))
    return _fast(quantile, score, rate)


def thinned_in_filter(score: Array, n: Array, p: Array) -> Array:
    return cell_by_cell("binomial", thinned, *_constants(score, n, p))


def poisson_in_filter(score: Array, rate: Array) -> Array:
    return cell_by_cell("poisson", poisson_quantile, *_constants(score, rate))


@partial(unfused, static_argnames="exact")
def negative_binomial_quantile(
    score: Real[ArrayLike, "*#cells"],
    mean: Real[ArrayLike, "*#cells"],
    size: Real[ArrayLike, "*#cells"],
    *,
    exact: bool = False,
) -> Float[Array, "*cells"]:
    """The negative binomial count with variance `mean + mean^2 / size`, at `score`.

    With a size below 40 or a mean below 32 the law is too skewed for the expansion. Its low counts are then summed
    exactly, and its high ones come from a gamma law.

    Args:
        score: a standard normal one.
        mean: the mean.
        size: the variance is `mean + mean^2 / size`.
        exact: invert the true distribution function, slowly, in place of the fast expansion.
    """
    score, mean, size = _constants(score, mean, size)
    valid = (mean == 0) | ((mean > 0) & (mean < count_limit()) & (size > 0))
    p = jnp.where(mean > 0, -mean / size, 0.0)
    summed = (size < 40) | (mean < 32) | exact
    log_mass = partial(densities.negative_binomial_log_density, mean=mean, size=size)
    limit = gamma_limit(score, mean, size)
    far = (size < 40) & ~jnp.isnan(limit) & (not exact)
    count = jnp.where(far, limit, full_sum(score, mean, p, valid & summed & (mean > 0) & ~far, log_mass))
    return _held_exactly(jnp.where(summed, count, expansion(score, mean, p)), valid)


def split_by_binomials(
    binomial: Callable[[Array, Array, Array], Array], scores: Array, n: Array, probabilities: Array
) -> Array:
    """Share `n` among categories, each taking `binomial(score, those left, its share of what is left)`."""
    remaining = lax.cumsum(probabilities, 0, reverse=True)
    shares = jnp.minimum(probabilities / jnp.where(remaining > 0, remaining, 1.0), 1.0)
    valid = (probabilities >= 0).all(0) & (remaining[0] > 0) & jnp.isfinite(remaining[0])
    shape = jnp.broadcast_shapes(scores.shape[1:], n.shape, probabilities.shape[1:])

    def take(left: Array, category: tuple[Array, Array]) -> tuple[Array, Array]:
        taken = binomial(category[0], left, category[1])
        return left - taken, taken

    n = jnp.broadcast_to(jnp.where(valid | (n == 0), n, jnp.nan), shape)
    last, others = lax.scan(take, n, (scores, shares[:-1]))
    return jnp.concatenate([others, last[None]])


@partial(unfused, static_argnames="exact")
def multinomial_quantile(
    scores: Real[ArrayLike, "categories-1 *#cells"],
    n: Real[ArrayLike, "*#cells"],
    probabilities: Real[ArrayLike, "categories *#cells"],
    *,
    exact: bool = False,
) -> Float[Array, " categories *cells"]:
    """`n` shared among the categories.

    Args:
        scores: standard normal ones, one fewer than the categories.
        n: the total.
        probabilities: of each category. They are scaled to sum to 1, and any may be zero.
        exact: invert the true distribution function, slowly, in place of the fast expansion.
    """
    return split_by_binomials(partial(binomial_quantile, exact=exact), *_constants(scores, n, probabilities))
