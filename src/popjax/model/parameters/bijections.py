"""Maps from the real line onto a prior's support, and the prior's density on that line.

Where data cannot rule out the edge of a support, a logit or log scale leaves the posterior an exponential
tail that proposals miss. These maps give such edges normal tails. Other supports use NumPyro's own map.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array, lax
from jax.scipy import special
from numpyro.distributions.transforms import biject_to

from popjax.backend.fusion import unfused
from popjax.model.parameters.fields import Field
from popjax.model.parameters.structured import Autoregressive, Structured
from popjax.random.numerics import at_least

STANDARD = (dist.Normal, dist.Uniform, dist.Exponential, Autoregressive, Field)
"""The families that are standard normal on the real line, whatever their arguments."""


def _log_normal(free: Array) -> Array:
    return -0.5 * (free * free + math.log(2 * math.pi))


@unfused
def _below(free: Array) -> Array:
    """The normal distribution function, kept above zero. One `erfc` compiles faster than `ndtr`."""
    return at_least(0.5 * lax.erfc(free * -(0.5**0.5)), jnp.finfo(free.dtype).tiny)


class _Elementwise:
    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape


@dataclass(frozen=True)
class _Probit(_Elementwise):
    low: Any
    high: Any

    def __call__(self, free: Array) -> Array:
        return self.low + (self.high - self.low) * -at_least(-_below(free), jnp.finfo(free.dtype).eps - 1)

    def inv(self, value: Array) -> Array:
        return special.ndtri((value - self.low) / (self.high - self.low))

    def log_abs_det_jacobian(self, free: Array, value: Array) -> Array:
        return _log_normal(free) + jnp.log(self.high - self.low)


@dataclass(frozen=True)
class _ExponentialQuantile(_Elementwise):
    scale: Any

    def __call__(self, free: Array) -> Array:
        tail, far = _below(jnp.where(free < 0, free, -free)), jnp.maximum(free, 10.0)
        beyond = (
            jnp.log(far) - _log_normal(far) + 1 / far**2 - 2.5 / far**4 + 37 / 3 / far**6
        )  # where `tail` underflows
        return self.scale * jnp.where(free < 0, -jnp.log1p(-tail), jnp.where(free < 10, -jnp.log(tail), beyond))

    def inv(self, value: Array) -> Array:
        x = value / self.scale
        far = jnp.sqrt(2 * x - jnp.log(4 * jnp.pi * x))
        return jnp.where(x < 1, special.ndtri(-jnp.expm1(-x)), jnp.where(x < 80, -special.ndtri(jnp.exp(-x)), far))

    def log_abs_det_jacobian(self, free: Array, value: Array) -> Array:
        return jnp.log(self.scale) + _log_normal(free) + value / self.scale


@dataclass(frozen=True)
class _Standardised(_Elementwise):
    """The non-centred form, which spares a hierarchical prior the funnel where its SD nears zero."""

    loc: Any
    scale: Any

    def __call__(self, free: Array) -> Array:
        return self.loc + self.scale * free

    def inv(self, value: Array) -> Array:
        return (value - self.loc) / self.scale

    def log_abs_det_jacobian(self, free: Array, value: Array) -> Array:
        return jnp.broadcast_to(jnp.log(self.scale), value.shape)


def bijection_for(law: Any) -> Any:
    if isinstance(law, Structured):
        return law
    if type(law) is dist.Normal:
        return _Standardised(law.loc, law.scale)
    if type(law) in (dist.Beta, dist.Uniform, dist.Kumaraswamy):
        return _Probit(law.support.lower_bound, law.support.upper_bound)
    if type(law) in (dist.HalfNormal, dist.HalfCauchy, dist.Exponential):
        return _ExponentialQuantile(1 / law.rate if type(law) is dist.Exponential else law.scale)
    return biject_to(law.support)


def transformed(law: Any, free: Array, jacobian: bool = True, constant: Any = None) -> tuple[Array, Array]:
    """The value of a law at unconstrained coordinates, and the log density of those (or else of the value), summed.

    A law whose arguments are known to be valid may come with its `log_constant`.
    """
    bijection = bijection_for(law)
    value = bijection(free)
    if isinstance(law, Structured):
        return value, law.log_density(free, jacobian)
    stretch = bijection.log_abs_det_jacobian(free, value)
    density = _on_the_line(law, free)
    if density is None:
        return value, law.log_prob(value).sum() + (stretch.sum() if jacobian else 0.0)
    arguments = {name: getattr(law, name) for name in law.arg_constraints}
    density += log_constant(type(law), arguments) if constant is None else constant
    if constant is None and any(isinstance(x, jax.core.Tracer) for x in arguments.values()):  # so they are unchecked
        density = jnp.where(_valid(law), density, -jnp.inf)
    return value, (density if jacobian else density - stretch).sum()


def _valid(law: Any) -> Array:
    if type(law) is dist.Uniform:
        return law.low < law.high
    positive = [name for name in law.arg_constraints if name != "loc"]
    return jnp.minimum(getattr(law, positive[0]), getattr(law, positive[-1])) > 0


def _log_gamma(x: Any) -> Any:
    return special.gammaln(x) if isinstance(x, jax.core.Tracer) else scipy.special.gammaln(np.asarray(x, float))


def log_constant(family: type, arguments: dict[str, Any]) -> Any:
    """The part of a log density on the line that needs the gamma function."""
    if family is dist.Beta:
        a, b = arguments["concentration1"], arguments["concentration0"]
        return _log_gamma(a + b) - _log_gamma(a) - _log_gamma(b)
    return -_log_gamma(arguments["concentration"]) if family in (dist.Gamma, dist.InverseGamma) else 0.0


def _on_the_line(law: Any, free: Array) -> Array | None:
    """Closed forms, less their `log_constant`. They stay finite where a vague prior's value underflows."""
    if type(law) in STANDARD:
        return _log_normal(free)
    if type(law) in (dist.Gamma, dist.InverseGamma):
        log_value = (free if type(law) is dist.Gamma else -free) + jnp.log(law.rate)
        return law.concentration * log_value - jnp.exp(log_value)
    if type(law) is dist.Beta:
        a, b = law.concentration1, law.concentration0
        return _log_normal(free) + (a - 1) * jnp.log(_below(free)) + (b - 1) * jnp.log(_below(-free))
    return None


def draws_on_the_line(rng: np.random.Generator, law: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    """NumPy draws of a fixed law on its unconstrained scale, which need no compiling; None for the rarer families.

    They are made as logs, which keeps them finite for a vague prior such as Gamma(0.001, 0.001).
    """

    def log_gamma(concentration: Any) -> np.ndarray:
        concentration = np.asarray(concentration, dtype=float)
        return np.log(rng.gamma(concentration + 1, size=shape)) - rng.exponential(size=shape) / concentration

    if isinstance(law, Structured):
        return law.draws(rng, shape)
    if type(law) is dist.Beta:
        logit = log_gamma(law.concentration1) - log_gamma(law.concentration0)
        return -np.sign(logit) * scipy.special.ndtri_exp(scipy.special.log_expit(-np.abs(logit)))
    if type(law) in (dist.Gamma, dist.InverseGamma):
        return (log_gamma(law.concentration) - np.log(law.rate)) * (1 if type(law) is dist.Gamma else -1)
    if type(law) is dist.LogNormal:
        return rng.normal(law.loc, law.scale, shape)
    if type(law) in (dist.HalfNormal, dist.HalfCauchy):
        draws = rng.standard_normal(shape) if type(law) is dist.HalfNormal else rng.standard_cauchy(shape)
        return -scipy.special.ndtri_exp(-np.abs(draws))
    return None
