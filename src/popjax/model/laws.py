"""The distributions that a process can draw from, each described once for every reading."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import stats
from jax.scipy.special import gammaln, ndtr

from popjax import random
from popjax.random.gamma import gamma_in_filter, log_gamma_in_filter, log_gamma_quantile
from popjax.random.numerics import at_least, summed
from popjax.random.quantiles import poisson_in_filter, split_by_binomials, thinned, thinned_in_filter


def root(variance: Array) -> Array:
    """A square root whose gradient is finite at zero, and which reads a negative variance as none."""
    return jnp.sqrt(at_least(variance, 1e-12))


def slope_of(value: Array) -> Array:
    """Zero, with the gradient that a finite `value` has."""
    finite = jnp.where(jnp.isfinite(value), value, 0.0)
    return finite - lax.stop_gradient(finite)


@dataclass(frozen=True)
class Law:
    """A distribution for `draw.sample(law, *arguments)`; each function broadcasts over the arguments.

    Attributes:
        quantile: `(score, *arguments)`, non-decreasing in a standard normal score.
        mean: `(*arguments)`.
        variance: `(*arguments)`.
        log_density: `(value, *arguments)`. Particle Gibbs needs it, and so does a gradient through whole numbers.
    """

    quantile: Callable[..., Array]
    mean: Callable[..., Array]
    variance: Callable[..., Array]
    log_density: Callable[..., Array] | None = None

    def gaussian(self, score: Array, *arguments: Array) -> Array:
        """The normal variable with this law's mean and variance."""
        return self.mean(*arguments) + root(self.variance(*arguments)) * score

    def smooth(self, score: Array, *arguments: Array) -> Array:
        """A stand-in for the quantile that is differentiable in the score and the arguments."""
        return self.gaussian(score, *arguments)

    def is_switch(self, *arguments: Array) -> Array | bool:
        """Whether nearly all the mass lies on one or two values."""
        return False

    def exactly(self, score: Array, *arguments: Array) -> Array:
        """The quantile with no approximation, where `quantile` makes one."""
        return self.quantile(score, *arguments)

    def in_filter(self, score: Array, *arguments: Array) -> Array:
        """The quantile as a filter takes it, whose last bits may differ from machine to machine."""
        return self.quantile(score, *arguments)

    def with_slope(self, value: Array, *arguments: Array) -> tuple[Array, Array]:
        """A drawn value, and a log density, whose slopes together carry the draw's part of a gradient.

        A continuous value has its quantile's slope. A whole number has none, so its log mass carries it.
        """
        whole = (value == jnp.round(value)).all()
        constant = lax.stop_gradient(value)
        if self.log_density is None:  # then no slope is better than a wrong one
            return value, jnp.where(whole, jnp.nan, 0.0) * sum(argument.sum() for argument in arguments)
        return jnp.where(whole, constant, value), jnp.where(whole, self.log_density(constant, *arguments), 0.0)


class ContinuousLaw(Law):
    """A law whose own quantile is differentiable."""

    def smooth(self, score: Array, *arguments: Array) -> Array:
        return self.quantile(score, *arguments)

    def with_slope(self, value: Array, *arguments: Array) -> tuple[Array, Array]:
        return value, jnp.zeros(())


@dataclass(frozen=True)
class _TwinnedLaw(Law):
    """A law whose quantile may have a `twin` for filters."""

    twin: Callable[..., Array] | None = None

    def in_filter(self, score: Array, *arguments: Array) -> Array:
        return (self.twin or self.quantile)(score, *arguments)


class _GammaLaw(_TwinnedLaw, ContinuousLaw):
    pass


class _CountLaw(_TwinnedLaw):
    def smooth(self, score: Array, *arguments: Array) -> Array:
        return at_least(self.gaussian(score, *arguments), 0.0)

    def is_switch(self, *arguments: Array) -> Array:
        return self.variance(*arguments) < 0.3

    def exactly(self, score: Array, *arguments: Array) -> Array:
        return self.quantile(score, *arguments, exact=True)

    def with_slope(self, value: Array, *arguments: Array) -> tuple[Array, Array]:
        assert self.log_density is not None
        return value, self.log_density(value, *arguments)


class _BinomialLaw(_CountLaw):
    def smooth(self, score: Array, *arguments: Array) -> Array:
        count, trials = super().smooth(score, *arguments), arguments[0]
        return jnp.where(count > trials, trials, count)

    def with_slope(self, value: Array, *arguments: Array) -> tuple[Array, Array]:
        trials, p = arguments
        fraction = lax.stop_gradient(trials % 1)
        successes = lax.stop_gradient(jnp.round(value - fraction * p))
        return value + fraction * slope_of(p), random.binomial_log_density(successes, trials - fraction, p)


class _NegativeBinomialLaw(_CountLaw):
    def smooth(self, score: Array, *arguments: Array) -> Array:
        """The cube of a normal variable (Wilson and Hilferty 1931), which is skewed as this law is."""
        mean = self.mean(*arguments)
        spread = root(self.variance(*arguments)) / at_least(3 * mean, 1e-6)
        return mean * at_least(1 - spread**2 + spread * score, 0.0) ** 3


class _MultinomialLaw(_CountLaw):
    def smooth(self, score: Array, *arguments: Array) -> Array:
        return split_by_binomials(BINOMIAL.smooth, score, *arguments)

    def is_switch(self, *arguments: Array) -> Array:
        return super().is_switch(*arguments)[:-1]

    def gaussian(self, score: Array, *arguments: Array) -> Array:
        return split_by_binomials(BINOMIAL.gaussian, score, *arguments)

    def with_slope(self, value: Array, *arguments: Array) -> tuple[Array, Array]:
        total, shares = arguments
        # Where the total has a slope, as a rounded number does, the likeliest category takes it.
        likeliest = jnp.arange(len(shares)).reshape(-1, *[1] * (shares.ndim - 1)) == jnp.argmax(shares, 0)
        change = likeliest * slope_of(total)
        shares = jnp.where(summed(shares) > 0, shares, 1.0)
        return value + change, random.multinomial_log_density(jnp.round(value) + change, shares)


def _binomial_log_density(value: Array, n: Array, p: Array) -> Array:
    return random.binomial_log_density(jnp.round(value - n % 1 * p), jnp.floor(n), p)


def _multinomial_quantile(scores: Array, n: Array, shares: Array, exact: bool = False) -> Array:
    return split_by_binomials(partial(thinned, exact=exact), scores, n, shares)


def _multinomial_log_density(value: Array, n: Array, shares: Array) -> Array:
    return jnp.where(summed(value) == n, random.multinomial_log_density(value, shares), -jnp.inf)


def _multinomial_mean(n: Array, shares: Array) -> Array:
    total = summed(shares)
    return n * shares / jnp.where(total > 0, total, 1.0)


def _normal_log_density(value: Array, mean: Array, sd: Array) -> Array:
    certain = jnp.where(value == mean, 0.0, -jnp.inf)
    return jnp.where(sd == 0, certain, stats.norm.logpdf(value, mean, sd))


BINOMIAL = _BinomialLaw(
    thinned, lambda n, p: n * p, lambda n, p: n * p * (1 - p), _binomial_log_density, thinned_in_filter
)
POISSON = _CountLaw(
    random.poisson_quantile, lambda rate: rate, lambda rate: rate, random.poisson_log_density, poisson_in_filter
)
NEGATIVE_BINOMIAL = _NegativeBinomialLaw(
    random.negative_binomial_quantile,
    lambda mean, size: mean,
    lambda mean, size: mean + mean * mean / jnp.maximum(size, 1e-6),
    random.negative_binomial_log_density,
)
MULTINOMIAL = _MultinomialLaw(
    _multinomial_quantile,
    _multinomial_mean,
    lambda n, shares: _multinomial_mean(n, shares) * (1 - shares / summed(shares)),
    _multinomial_log_density,
    partial(split_by_binomials, thinned_in_filter),
)
NORMAL = ContinuousLaw(
    lambda score, mean, sd: mean + sd * score, lambda mean, sd: mean, lambda mean, sd: sd * sd, _normal_log_density
)
UNIFORM = ContinuousLaw(
    lambda score, low, high: low + (high - low) * ndtr(score),
    lambda low, high: (low + high) / 2,
    lambda low, high: (high - low) ** 2 / 12,
    lambda value, low, high: stats.uniform.logpdf(value, low, high - low),
)
GAMMA = _GammaLaw(
    random.gamma_quantile,
    lambda shape, rate: shape / rate,
    lambda shape, rate: shape / rate**2,
    lambda value, shape, rate: stats.gamma.logpdf(value, shape, scale=1 / rate),
    gamma_in_filter,
)
LOG_GAMMA = _GammaLaw(
    log_gamma_quantile,
    jnp.log,
    jnp.reciprocal,
    lambda value, shape: shape * value - jnp.exp(value) - gammaln(shape),
    log_gamma_in_filter,
)
"""The log of a gamma variable. Its moments are the delta method's, so that ratios of such variables have true means."""

LOG_NORMAL = ContinuousLaw(
    lambda score, centre, sd: jnp.exp(centre + sd * score),
    lambda centre, sd: jnp.exp(centre + sd * sd / 2),
    lambda centre, sd: jnp.expm1(sd * sd) * jnp.exp(2 * centre + sd * sd),
    lambda value, centre, sd: _normal_log_density(jnp.log(value), centre, sd) - jnp.log(value),
)
CONTINUOUS = (NORMAL, UNIFORM, GAMMA, LOG_GAMMA, LOG_NORMAL)
BUILT_IN = (BINOMIAL, POISSON, NEGATIVE_BINOMIAL, *CONTINUOUS)
