"""Distributions by inversion: samplers, quantile functions and stable log densities.

Every draw is a non-decreasing function of one standard normal *score*. The samplers draw the score and
the quantile functions take it, so accuracy can be checked with no Monte Carlo noise. Counts are whole
numbers of JAX's default float type.
"""

from popjax.random.densities import (
    binomial_log_density,
    multinomial_log_density,
    negative_binomial_log_density,
    poisson_log_density,
)
from popjax.random.gamma import gamma_quantile
from popjax.random.quantiles import (
    binomial_quantile,
    multinomial_quantile,
    negative_binomial_quantile,
    poisson_quantile,
)
from popjax.random.samplers import binomial, multinomial, negative_binomial, poisson

__all__ = [
    "binomial",
    "binomial_log_density",
    "binomial_quantile",
    "gamma_quantile",
    "multinomial",
    "multinomial_log_density",
    "multinomial_quantile",
    "negative_binomial",
    "negative_binomial_log_density",
    "negative_binomial_quantile",
    "poisson",
    "poisson_log_density",
    "poisson_quantile",
]
