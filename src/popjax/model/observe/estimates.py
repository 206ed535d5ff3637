"""Observations on a continuous scale, and any NumPyro distribution."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy import stats

from popjax.errors import InputError
from popjax.model.context import Context
from popjax.model.names import Rate
from popjax.model.observe.base import Observation, Working
from popjax.model.parameters.priors import DISTRIBUTIONS, Prior
from popjax.model.readings import Random

_LIGHT_TAILED = (dist.Normal, dist.Gamma, dist.Chi2, dist.Beta, dist.Uniform, dist.Weibull, dist.HalfNormal)


def _resolved(sd: Array, observed: Array) -> Array:
    least = 2e-5 if observed.dtype == jnp.float32 else 1e-6
    return jnp.where(sd == 0, least * jnp.maximum(jnp.abs(observed), 0.01), sd)


@dataclass(frozen=True)
class Normal(Observation):
    """An unbiased estimate.

    Where the SD is zero, as with a CV and no animals, only the true value can be observed. A whole number
    then has a chance of 1. Any other value has a density, which takes an SD near the float type's own precision.

    Attributes:
        sd: its standard error: a covariate, a parameter or any other rate.
        cv: its coefficient of variation, in place of `sd`.
    """

    sd: Rate | None = None
    _: KW_ONLY
    cv: Rate | None = None

    def __post_init__(self) -> None:
        if (self.sd is None) == (self.cv is None):
            raise InputError("a Normal observation needs either `sd` or `cv`, and not both.")

    def arguments(self, context: Context) -> tuple[Array, Array]:
        mean = self._quantity(context)
        sd = context.amount(self.sd) if self.sd is not None else context.amount(self.cv or 0) * jnp.abs(mean)
        return mean, self._per_cell(context, sd)

    def log_density(self, observed: Array, arguments: tuple[Array, Array]) -> Array:
        mean, sd = arguments
        density = stats.norm.logpdf(observed, mean, _resolved(sd, observed))
        return jnp.where((sd == 0) & (mean == jnp.round(mean)), jnp.where(observed == mean, 0.0, -jnp.inf), density)

    def working(self, observed: Array, arguments: tuple[Array, Array]) -> Working:
        mean, sd = arguments
        return Working(observed - mean, _resolved(sd, observed) ** 2)

    def sample(self, draw: Random, observed: Array, arguments: tuple[Array, Array]) -> Array:
        return draw.normal(*arguments)


@dataclass(frozen=True)
class LogNormal(Observation):
    """An estimate whose log is normal about the log of the truth.

    Attributes:
        sd: the SD of its log.
    """

    sd: Rate
    kind: ClassVar[str] = "positive"

    def arguments(self, context: Context) -> tuple[Array, Array, bool]:
        """The last says whether the quantity is a sum of the classes, and not, say, the `exp` of the state."""
        plain = not context.is_expression(self.of) and not callable(self.of)
        return self._quantity(context), self._per_cell(context, context.amount(self.sd)), plain

    def log_density(self, observed: Array, arguments: tuple[Array, Array, bool]) -> Array:
        return stats.norm.logpdf(jnp.log(observed), jnp.log(arguments[0]), arguments[1]) - jnp.log(observed)

    def working(self, observed: Array, arguments: tuple[Array, Array, bool]) -> Working:
        median, sd, counted = arguments
        ratio = jnp.log(jnp.maximum(median, 1e-6 * observed) / observed)
        if not counted:
            return Working(-ratio, sd * sd, -jnp.log(observed))
        # The tangent to a log overshoots the observation. This form is linear, and exact there and at the prediction.
        near = jnp.abs(ratio) < 0.03
        chord = jnp.where(near, 1 + ratio / 2 * (1 + ratio / 3), jnp.expm1(ratio) / jnp.where(near, 1.0, ratio))
        return Working(observed - median, (sd * observed * chord) ** 2, jnp.log(chord))

    def mean(self, observed: Array, arguments: tuple[Array, Array, bool]) -> Array:
        return arguments[0] * jnp.exp(arguments[1] ** 2 / 2)

    def sample(self, draw: Random, observed: Array, arguments: tuple[Array, Array, bool]) -> Array:
        return arguments[0] * jnp.exp(draw.normal(0.0, arguments[1]))


class _WithDistributions(Context):
    def functions(self) -> Mapping[str, Callable[..., Any]]:
        return {**super().functions(), **DISTRIBUTIONS}


@dataclass(frozen=True)
class Distribution(Observation):
    """An observation with any scalar NumPyro distribution.

    Attributes:
        distribution: an expression such as `StudentT(4, sum(n), s)`, or a function of the context. If `of` is given, it
            is the law of the shortfall: `of` minus the observed value.
    """

    distribution: str | Callable[[Context], Any]
    kind: ClassVar[str] = "real"

    def arguments(self, context: Context) -> tuple[Any, Array, Array]:
        """The law of x, and the shift and scale that make it the observed value."""
        scope = object.__new__(_WithDistributions)
        vars(scope).update(vars(context))
        law = scope.rate(self.distribution)
        law = Prior(law) if isinstance(law, dist.Distribution) else law
        if not isinstance(law, Prior) or law.distribution.event_dim:
            raise InputError("`distribution` must give a scalar distribution, such as 'StudentT(4, sum(n), 10)'.")
        self._per_cell(context, context.classes.lift(jnp.zeros(law.distribution.batch_shape)))
        law = law if self.of is None else self._quantity(context) - law
        shift, scale = (self._per_cell(context, context.classes.lift(value)) for value in (law.shift, law.scale))
        return law.distribution, shift, scale

    def log_density(self, observed: Array, arguments: tuple[Any, Array, Array]) -> Array:
        law, shift, scale = arguments
        value = (observed - shift) / scale
        inside = law.support(value)
        density = law.log_prob(jnp.where(inside, value, law.support.feasible_like(value)))
        return jnp.where(inside, density - jnp.log(jnp.abs(scale)), -jnp.inf)

    def working(self, observed: Array, arguments: tuple[Any, Array, Array]) -> Working:
        law, _, scale = arguments
        # A law with no variance, such as the Cauchy, is given the spread of a normal with its scale.
        if isinstance(law, dist.StudentT):  # written out, since NumPyro's form has no gradient at 2 or fewer degrees
            variance = law.scale**2 * jnp.where(law.df > 2, law.df / jnp.where(law.df > 2, law.df - 2, 1), 2)
        else:
            variance = jnp.where(jnp.isfinite(law.variance), law.variance, 2 * getattr(law, "scale", jnp.nan) ** 2)
        # The tails of an unfamiliar law are taken to be heavy, which costs little if they are not.
        freedom = law.df if isinstance(law, dist.StudentT) else 1.0 if isinstance(law, dist.Cauchy) else 4.0
        residual = observed - self.mean(observed, arguments)
        return Working(residual, variance * scale * scale, 0.0, freedom if self.has_heavy_tails(arguments) else jnp.inf)

    def has_heavy_tails(self, arguments: tuple[Any, Array, Array]) -> bool:
        return type(arguments[0]) not in _LIGHT_TAILED

    def mean(self, observed: Array, arguments: tuple[Any, Array, Array]) -> Array:
        law, shift, scale = arguments
        return shift + scale * jnp.where(jnp.isfinite(law.mean), law.mean, getattr(law, "loc", jnp.nan))

    def sample(self, draw: Random, observed: Array, arguments: tuple[Any, Array, Array]) -> Array:
        law, shift, scale = arguments
        return shift + scale * law.expand((*shift.shape[:-1], draw.particles)).sample(draw.key())
