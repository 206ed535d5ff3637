"""Observations that are whole numbers.

Their working Gaussian forms take their variance from the deviance, which keeps the shape of the likelihood
at small counts.
"""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from popjax import random
from popjax.backend.native import cell_by_cell
from popjax.errors import InputError
from popjax.model.context import Context
from popjax.model.names import Rate
from popjax.model.observe.base import Observation, Working
from popjax.model.processes.base import stacked
from popjax.model.readings import Random
from popjax.random import small_count_densities
from popjax.random.densities import deviance_ratio, factorial_remainder
from popjax.random.numerics import at_least, summed

_LEAST_MEAN = 0.01


def _floored(variance: Array, observed: Array) -> Array:
    """A prediction near zero must not make the observation seem exact."""
    return at_least(variance, at_least(observed, 1) / 2)


def _by_deviance(observed: Array, mean: Array, curvature: Array, at_its_mean: Array) -> Working:
    """The form for a law whose log mass is `at_its_mean - curvature * (observed - mean)^2`."""
    variance = _floored(0.5 / curvature, observed)
    lost_to_floor = jnp.where(observed == 0, (0.5 / variance - curvature) * at_least(mean, 0) ** 2, 0.0)
    return Working(observed - mean, variance, at_its_mean + 0.5 * jnp.log(2 * math.pi * variance) + lost_to_floor)


def _poisson_working(observed: Array, mean: Array) -> Working:
    return _by_deviance(
        observed, mean, deviance_ratio(observed, at_least(mean, _LEAST_MEAN)), -factorial_remainder(observed)
    )


@dataclass(frozen=True)
class Poisson(Observation):
    """A Poisson count.

    Attributes:
        rate: the expected count for each animal, which carries effort or detectability.
    """

    rate: Rate = 1.0
    kind: ClassVar[str] = "count"

    def arguments(self, context: Context) -> tuple[Array]:
        return (self._per_cell(context, self._quantity(context) * context.amount(self.rate)),)

    def log_density(self, observed: Array, arguments: tuple[Array]) -> Array:
        return random.poisson_log_density(observed, *arguments)

    def log_density_in_filter(self, observed: Array, arguments: tuple[Array]) -> Array:
        return cell_by_cell("poisson_density", random.poisson_log_density, observed, *arguments)

    def log_density_of_few(self, observed: Array, arguments: tuple[Array]) -> Array:
        return small_count_densities.poisson(observed, *arguments)

    def working(self, observed: Array, arguments: tuple[Array]) -> Working:
        return _poisson_working(observed, *arguments)

    def sample(self, draw: Random, observed: Array, arguments: tuple[Array]) -> Array:
        return draw.poisson(*arguments)


@dataclass(frozen=True)
class NegativeBinomial(Observation):
    """An overdispersed count.

    Attributes:
        size: with a mean of m, the variance is `m + m^2 / size`.
        rate: the expected count for each animal, which carries effort or detectability.
    """

    size: Rate
    _: KW_ONLY
    rate: Rate = 1.0
    kind: ClassVar[str] = "count"

    def arguments(self, context: Context) -> tuple[Array, Array]:
        mean = self._quantity(context) * context.amount(self.rate)
        return self._per_cell(context, mean), self._per_cell(context, context.amount(self.size))

    def log_density(self, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return random.negative_binomial_log_density(observed, *arguments)

    def log_density_in_filter(self, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return cell_by_cell("negative_binomial_density", random.negative_binomial_log_density, observed, *arguments)

    def working(self, observed: Array, arguments: tuple[Array, Array]) -> Working:
        mean, size = at_least(arguments[0], _LEAST_MEAN), arguments[1]
        growth = (observed + size) / (mean + size)
        curvature = deviance_ratio(observed, mean * growth) + deviance_ratio(size, size * growth)
        return _by_deviance(
            observed,
            arguments[0],
            curvature * (size / (mean + size)) ** 2,
            self.log_density(observed, (observed, size)),
        )

    def sample(self, draw: Random, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return draw.negative_binomial(*arguments)


@dataclass(frozen=True)
class Binomial(Observation):
    """An incomplete count.

    Attributes:
        p: the chance that an animal is seen.
    """

    p: Rate
    kind: ClassVar[str] = "count"

    def arguments(self, context: Context) -> tuple[Array, Array]:
        return self._quantity(context), self._per_cell(context, context.probability(self.p))

    def log_density(self, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return random.binomial_log_density(observed, *arguments)

    def log_density_in_filter(self, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return cell_by_cell("binomial_density", random.binomial_log_density, observed, *arguments)

    def log_density_of_few(self, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return small_count_densities.binomial(observed, *arguments)

    def working(self, observed: Array, arguments: tuple[Array, Array]) -> Working:
        n, p = arguments
        # The Poisson form scaled to the right variance is too skewed, and the plain normal form is not
        # skewed at all. This blend has the binomial's skew, and allows fewer animals than were seen.
        missed = at_least(1 - p, 1e-3 / (1 + observed))
        share, skewed = at_least(1 - 2 * p, 0) / missed, _poisson_working(observed, n * p)
        variance = share * skewed.variance + (1 - share) * _floored(n * p, observed)
        return Working(skewed.residual, missed * variance, share * skewed.offset)

    def mean(self, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return arguments[0] * arguments[1]

    def sample(self, draw: Random, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return draw.binomial(*arguments)


@dataclass(frozen=True)
class Exact(Observation):
    """A count with no error, such as the animals caught in a mark-recapture study."""

    kind: ClassVar[str] = "count"

    def arguments(self, context: Context) -> tuple[Array]:
        return (self._quantity(context),)

    def log_density(self, observed: Array, arguments: tuple[Array]) -> Array:
        return jnp.where(observed == jnp.round(arguments[0]), 0.0, -jnp.inf)

    def working(self, observed: Array, arguments: tuple[Array]) -> Working:
        # Twice the variance of rounding, so that a guide covers the whole of the count's cell.
        return Working(observed - arguments[0], 1 / 6)

    def sample(self, draw: Random, observed: Array, arguments: tuple[Array]) -> Array:
        return jnp.round(arguments[0])


@dataclass(frozen=True, kw_only=True)
class Multinomial(Observation):
    """The composition of a sample, given its total: over the cells of `by`, in proportion to `of`.

    Attributes:
        shares: from the table's columns to their weights, in place of `of` and `by`.
    """

    shares: Mapping[str, Rate] | None = None
    kind: ClassVar[str] = "count"
    joint: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if bool(self.shares) == bool(self.by):
            raise InputError("a Multinomial observation needs either `by` or `shares`, and not both.")

    @property
    def categories(self) -> list[str]:
        return list(self.shares or ())

    def arguments(self, context: Context) -> tuple[Array]:
        if self.shares:
            return (stacked([self._per_cell(context, context.amount(share)) for share in self.shares.values()]),)
        return (self._quantity(context),)

    def log_density(self, observed: Array, arguments: tuple[Array]) -> Array:
        weights = _categories(arguments[0])
        nobody = jnp.where(observed.sum() > 0, -jnp.inf, 0.0)
        empty = summed(weights) == 0
        return jnp.where(empty, nobody, random.multinomial_log_density(_categories(observed), weights + empty))

    def working(self, observed: Array, arguments: tuple[Array]) -> Working:
        # Independent Poisson counts, given their total, are multinomial.
        form = _poisson_working(observed, self.mean(observed, (at_least(arguments[0], 1e-9),)))
        return form._replace(offset=form.offset + factorial_remainder(observed.sum()) / observed.size)

    def mean(self, observed: Array, arguments: tuple[Array]) -> Array:
        return observed.sum() * arguments[0] / at_least(summed(_categories(arguments[0])), 1e-30)

    def sample(self, draw: Random, observed: Array, arguments: tuple[Array]) -> Array:
        weights = _categories(arguments[0])
        return draw.multinomial(jnp.where(summed(weights) > 0, observed.sum(), 0.0), weights).reshape(
            *observed.shape[:-1], -1
        )


def _categories(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1])
