"""Maps from the real line onto a prior's support.

Where data cannot rule out the edge of a support, a logit or log scale leaves the posterior an exponential
tail that proposals miss. These maps give such edges normal tails. Other supports use NumPyro's own map.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy import special, stats
from numpyro.distributions.transforms import biject_to


class _Elementwise:
    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape


@dataclass(frozen=True)
class _Probit(_Elementwise):
    low: Any
    high: Any

    def __call__(self, free: Array) -> Array:
        info = jnp.finfo(free.dtype)
        return self.low + (self.high - self.low) * jnp.clip(special.ndtr(free), info.tiny, 1 - info.eps)

    def inv(self, value: Array) -> Array:
        return special.ndtri((value - self.low) / (self.high - self.low))

    def log_abs_det_jacobian(self, free: Array, value: Array) -> Array:
        return stats.norm.logpdf(free) + jnp.log(self.high - self.low)


@dataclass(frozen=True)
class _ExponentialQuantile(_Elementwise):
    scale: Any

    def __call__(self, free: Array) -> Array:
        return self.scale * jnp.where(
            free < 0, -jnp.log1p(-special.ndtr(jnp.minimum(free, 0))), -special.log_ndtr(-free)
        )

    def inv(self, value: Array) -> Array:
        x = value / self.scale
        far = jnp.sqrt(2 * x - jnp.log(4 * jnp.pi * x))
        return jnp.where(x < 1, special.ndtri(-jnp.expm1(-x)), jnp.where(x < 80, -special.ndtri(jnp.exp(-x)), far))

    def log_abs_det_jacobian(self, free: Array, value: Array) -> Array:
        return jnp.log(self.scale) + stats.norm.logpdf(free) + value / self.scale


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
    if type(law) is dist.Normal:
        return _Standardised(law.loc, law.scale)
    if type(law) in (dist.Beta, dist.Uniform, dist.Kumaraswamy):
        return _Probit(law.support.lower_bound, law.support.upper_bound)
    if type(law) in (dist.HalfNormal, dist.HalfCauchy, dist.Exponential):
        return _ExponentialQuantile(1 / law.rate if type(law) is dist.Exponential else law.scale)
    return biject_to(law.support)
