"""Side likelihoods: data that share parameters with the population, but do not depend on its counts.

Their rates are worked out for all years at once, with years on the last axis. The rate of a year applies to
the interval that ends in it, just as for a process.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from popjax.errors import InputError
from popjax.model.context import Context, Rate
from popjax.random.densities import factorial_remainder


@dataclass(frozen=True)
class Likelihood:
    """Any log likelihood of the parameters: an expression, or a function of the context. It is summed."""

    log_likelihood: Rate


@dataclass(frozen=True)
class Cohorts:
    """Marked animals by year of release (rows) and of first re-encounter (columns, then "never").

    A list of rates is by years since release, and its last entry holds from then on.
    """

    survival: Rate | Sequence[Rate]
    _: KW_ONLY
    table: str | None = None

    def chances(self, context: Context, surveyed: Array) -> Array:
        """The probability of each cell, where row i is released just before the year of column i."""
        age = np.arange(len(surveyed)) - np.arange(len(surveyed))[:, None]
        found, goes_on = self._outcomes(context, age, surveyed)
        goes_on = jnp.where(age >= 0, goes_on, 1.0)
        at_large = jnp.cumprod(jnp.concatenate([jnp.ones((len(age), 1)), goes_on[:, :-1]], axis=1), axis=1)
        cells = jnp.where(age >= 0, at_large * found, 0.0)
        return jnp.concatenate([cells, 1 - cells.sum(1, keepdims=True)], axis=1)

    def log_likelihood(self, context: Context, counts: Array, surveyed: Array) -> Array:
        chances, released = self.chances(context, surveyed)[:, :-1], counts.sum(1, keepdims=True)
        found, never = counts[:, :-1], counts[:, -1]
        # Each term is relative to the saturated model, which keeps the sum accurate in float32.
        shares = found / jnp.maximum(released, 1)
        ratio = jnp.where(found > 0, chances, 1.0) / jnp.where(found > 0, shares, 1.0)
        unseen = jnp.log1p(-jnp.where(never > 0, chances.sum(1), 0)) - jnp.log1p(
            -jnp.where(never > 0, shares.sum(1), 0)
        )
        saturated = factorial_remainder(released).sum() - factorial_remainder(counts).sum()
        return saturated + xlogy(found, ratio).sum() + (never * unseen).sum()

    def _outcomes(self, context: Context, age: np.ndarray, surveyed: Array) -> tuple[Array, Array]:
        """For an animal at large: its chance of being found that year, and of living on unfound."""
        raise NotImplementedError


def _by_age(context: Context, rates: Rate | Sequence[Rate], age: np.ndarray) -> Array:
    table = jnp.zeros(age.shape)
    for years, rate in enumerate(rates if isinstance(rates, list | tuple) else [rates]):
        value = context.probability(rate)  # type: ignore[arg-type]
        if value.size != value.shape[-1]:
            raise InputError("the rates of marked animals cannot vary by class. Pick one, as in phi['adult'].")
        table = jnp.where(age >= years, value.ravel(), table)
    return table


@dataclass(frozen=True)
class RingRecovery(Cohorts):
    """Marked animals that die are found and reported with probability `recovery`."""

    recovery: Rate | Sequence[Rate]

    def _outcomes(self, context: Context, age: np.ndarray, surveyed: Array) -> tuple[Array, Array]:
        survival = _by_age(context, self.survival, age)
        return (1 - survival) * _by_age(context, self.recovery, age) * surveyed, survival


@dataclass(frozen=True)
class CaptureRecapture(Cohorts):
    """A Cormack-Jolly-Seber m-array: live animals are caught with probability `recapture`.

    For age classes, give one m-array for each age at release, each with its own list of survival rates.
    """

    recapture: Rate | Sequence[Rate]

    def _outcomes(self, context: Context, age: np.ndarray, surveyed: Array) -> tuple[Array, Array]:
        survival = _by_age(context, self.survival, age)
        caught = _by_age(context, self.recapture, age) * surveyed
        return survival * caught, survival * (1 - caught)
