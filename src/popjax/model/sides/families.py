"""The distributions of `Rows`, with zero inflation, truncation and censoring."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy import special

from popjax import random
from popjax.model.observe import counts
from popjax.model.observe.base import Working
from popjax.model.parameters.priors import CONTINUOUS
from popjax.model.sides import tails
from popjax.random import small_count_densities
from popjax.random.numerics import at_least

_MOST_TRIES = 10_000


class Family:
    """A law whose arguments broadcast against the values. One that is invalid gives NaN."""

    discrete = True

    def log_density(self, value: Array) -> Array:
        raise NotImplementedError

    def moments(self) -> tuple[Array, Array]:
        raise NotImplementedError

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def working(self, value: Array) -> Working:
        mean, variance = self.moments()
        variance = at_least(variance, 0.1 if self.discrete else 1e-20)
        return exact_at_the_point(value - mean, variance, self.allowing(value).log_density(value))

    def working_together(self, value: Array, weights: Any) -> Working:
        """For several counts of one quantity. Variances from each one's own deviance would favour the low ones.

        So they keep the proportions of the law's, and are scaled together by the deviance of their total.
        """
        mean, variance = jnp.broadcast_arrays(*self.moments(), value)[:2]
        total, expected = (jnp.where(weights > 0, weights * x, 0.0).sum(0) for x in (value, mean))
        scale = counts.Poisson().working(total, (expected,)).variance / at_least(expected, 0.01)
        density = self.allowing(value).log_density(value)
        return exact_at_the_point(value - mean, at_least(variance, 0.01 / len(value)) * scale, density)

    def allowing(self, value: Array) -> "Family":
        """This law with enough trials for the value, as the Gaussian reading may lack them."""
        return self

    def log_tails(self, bound: Array, terms: int) -> tuple[Array, Array]:
        """The log chances of a value below `bound`, and of one from it up. A count's `bound` is at most `terms`."""
        steps = jnp.arange(terms, dtype=float).reshape(-1, *[1] * jnp.ndim(self.log_density(bound)))
        masses = self.log_density(steps)
        below = special.logsumexp(jnp.where((steps < bound) & (masses > -jnp.inf), masses, -1e30), axis=0)
        rest = -jnp.expm1(jnp.minimum(below, -1e-30))
        if terms == 1:
            return below, jnp.log(rest)
        return below, jnp.where(rest > tails.FAR, jnp.log(rest), tails.count_tail(self.log_density, bound))


def exact_at_the_point(residual: Array, variance: Array, log_density: Array) -> Working:
    normal = -0.5 * (residual**2 / variance + jnp.log(2 * math.pi * variance))
    return Working(residual, variance, jnp.where(jnp.isfinite(log_density), log_density - normal, 0.0))


@dataclass
class Poisson(Family):
    mean: Any

    def log_density(self, value: Array) -> Array:
        return random.poisson_log_density(value, self.mean)

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.mean

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.poisson_quantile(jax.random.normal(key, shape), self.mean)

    def working(self, value: Array) -> Working:
        return counts.Poisson().working(value, (self.mean,))


@dataclass
class NegativeBinomial(Family):
    mean: Any
    size: Any

    def log_density(self, value: Array) -> Array:
        return random.negative_binomial_log_density(value, self.mean, self.size)

    def moments(self) -> tuple[Array, Array]:
        return self.mean, self.mean + self.mean**2 / self.size

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.negative_binomial_quantile(jax.random.normal(key, shape), self.mean, self.size)

    def working(self, value: Array) -> Working:
        return counts.NegativeBinomial(1).working(value, (self.mean, self.size))


@dataclass
class Binomial(Family):
    trials: Any
    p: Any

    def log_density(self, value: Array) -> Array:
        return random.binomial_log_density(value, self.trials, self.p)

    def moments(self) -> tuple[Array, Array]:
        return self.trials * self.p, self.trials * self.p * (1 - self.p)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return random.binomial_quantile(jax.random.normal(key, shape), jnp.round(self.trials), self.p)

    def working(self, value: Array) -> Working:
        return counts.Binomial(1).working(value, (self.trials, self.p))

    def allowing(self, value: Array) -> Family:
        return Binomial(at_least(self.trials, value), self.p)


class _FewPoisson(Poisson):
    def log_density(self, value: Array) -> Array:
        return small_count_densities.poisson(value, self.mean)


class _FewBinomial(Binomial):
    def log_density(self, value: Array) -> Array:
        return small_count_densities.binomial(value, self.trials, self.p)


def for_few(family: Family) -> Family:
    """The same law with a cheaper density, for counts of up to some hundreds."""
    plain = {Poisson: _FewPoisson, Binomial: _FewBinomial}.get(type(family))  # type: ignore[arg-type]
    return plain(**vars(family)) if plain else family


@dataclass
class BetaBinomial(Family):
    a: Any
    b: Any
    trials: Any

    def log_density(self, value: Array) -> Array:
        """As two negative binomial counts, given their total. Log gamma functions would cancel for large a and b."""
        a, b, rest = self.a, self.b, at_least(self.trials - value, 0)
        ratio = lax.stop_gradient(at_least(self.trials, 1) / (a + b))  # any gives the same result

        def part(count: Any, size: Any) -> Array:
            return random.negative_binomial_log_density(count, ratio * size, size)

        density = jnp.where(value <= self.trials, part(value, a) + part(rest, b) - part(value + rest, a + b), -jnp.inf)
        return jnp.where((a > 0) & (b > 0) & (self.trials >= 0), density, jnp.nan)

    def moments(self) -> tuple[Array, Array]:
        n, total = self.trials, self.a + self.b
        return n * self.a / total, n * self.a * self.b * (total + n) / total**2 / (total + 1)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        first, second = jax.random.split(key)
        return Binomial(self.trials, jax.random.beta(first, self.a, self.b, shape)).sample(second, shape)

    def allowing(self, value: Array) -> Family:
        return BetaBinomial(self.a, self.b, at_least(self.trials, value))


class Categorical(Family):
    """The values 1, 2, ... in proportion to the weights."""

    def __init__(self, *weights: Any) -> None:
        self.chances, self.trials = [weight / sum(weights) for weight in weights], len(weights)
        self.valid = functools.reduce(jnp.minimum, weights) >= 0

    def log_density(self, value: Array) -> Array:
        chance = sum(jnp.where(value == k, p, 0.0) for k, p in enumerate(self.chances, 1))
        return jnp.where(self.valid, jnp.log(chance), jnp.nan)

    def moments(self) -> tuple[Array, Array]:
        mean, square = (sum(k**power * p for k, p in enumerate(self.chances, 1)) for power in (1, 2))
        return mean, square - mean**2  # type: ignore[return-value]

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        edges = jnp.cumsum(jnp.stack([jnp.broadcast_to(p, shape) for p in self.chances[:-1]]), axis=0)
        return 1.0 + (jax.random.uniform(key, shape) > edges).sum(0)


class FromNumPyro(Family):
    def __init__(self, law: Any) -> None:
        self.law, self.discrete = law, law.support.is_discrete

    def _checked(self, result: Array) -> Array:
        known = {name: rule for name, rule in self.law.arg_constraints.items() if name in vars(self.law)}
        tests = [
            rule(getattr(self.law, name)) for name, rule in known.items() if not dist.constraints.is_dependent(rule)
        ]
        return jnp.where(functools.reduce(lambda a, b: a & b, tests, jnp.array(True)), result, jnp.nan)

    def _inside(self, value: Array) -> tuple[Array, Array]:
        inside = self.law.support(value)
        return inside, jnp.where(inside, value, self.law.support.feasible_like(value))

    def log_density(self, value: Array) -> Array:
        inside, value = self._inside(jnp.asarray(value))
        return self._checked(jnp.where(inside, self.law.log_prob(value), -jnp.inf))

    def moments(self) -> tuple[Array, Array]:
        if isinstance(self.law, dist.StudentT | dist.Cauchy):  # they may have none
            return self.law.loc, 2 * self.law.scale**2
        return self.law.mean, self.law.variance

    def working(self, value: Array) -> Working:
        if isinstance(self.law, dist.LogNormal):
            return Working(jnp.log(value) - self.law.loc, self.law.scale**2, -jnp.log(value))
        return super().working(value)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.law.expand(shape).sample(key).astype(float)

    def log_tails(self, bound: Array, terms: int) -> tuple[Array, Array]:
        if self.discrete:
            return super().log_tails(bound, terms)
        law, (inside, at) = self.law, self._inside(bound)
        if isinstance(law, dist.Normal | dist.LogNormal | dist.Logistic):
            score = ((jnp.log(at) if isinstance(law, dist.LogNormal) else at) - law.loc) / law.scale
            tail = jax.nn.log_sigmoid if isinstance(law, dist.Logistic) else special.log_ndtr
            below, above = tail(score), tail(-score)
        elif isinstance(law, dist.Exponential | dist.Weibull):
            power, scale = (law.concentration, law.scale) if isinstance(law, dist.Weibull) else (1, 1 / law.rate)
            log_hazard = power * jnp.log(at / scale)
            above = -jnp.exp(log_hazard)
            below = jnp.where(log_hazard < -20, log_hazard, jnp.log(-jnp.expm1(jnp.minimum(above, -1e-10))))
        else:
            share = law.cdf(at)
            below, above = (
                jnp.where(near > tails.FAR, jnp.log(at_least(near, tails.FAR)), tails.continuous_tail(law, at, side))
                for near, side in ((share, -1), (1 - share, 1))
            )
        beneath = bound < at
        return (
            jnp.where(inside, below, jnp.where(beneath, -1e30, 0.0)),
            jnp.where(inside, above, jnp.where(beneath, 0.0, -1e30)),
        )


def _from_numpyro(name: str) -> Callable[..., Family]:
    def build(*arguments: Any, **keywords: Any) -> Family:
        return FromNumPyro(getattr(dist, name)(*arguments, **keywords, validate_args=False))

    build.__signature__ = CONTINUOUS[name].__signature__  # type: ignore[attr-defined]
    return build


COUNTS: dict[str, Callable[..., Family]] = {
    "Poisson": Poisson,
    "NegativeBinomial": NegativeBinomial,
    "Binomial": Binomial,
    "Bernoulli": lambda p: Binomial(1.0, p),
    "BetaBinomial": BetaBinomial,
    "Geometric": lambda p: NegativeBinomial((1 - p) / p, 1.0),
    "Categorical": Categorical,
}
FAMILIES = {name: _from_numpyro(name) for name in CONTINUOUS} | COUNTS


class Limits(NamedTuple):
    """For each row, what could have been recorded, and how. Each is None if no row has it.

    Attributes:
        low, high: the truncation; no value outside them makes a row. They are infinite for a row with none.
        censored: 1 where the true value is at least the recorded one, -1 where it is at most that.
    """

    low: Any = None
    high: Any = None
    censored: Any = None


@dataclass
class Recorded:
    """A family's values as they reach a table. With the chance `zeros`, a value is 0 whatever the family says.

    `terms` is one more than the largest limit of a count.
    """

    family: Family
    zeros: Any
    limits: Limits
    terms: int

    @property
    def is_plain(self) -> bool:
        """Whether the values reach the table as the family gives them."""
        return self.zeros is None and all(limit is None for limit in self.limits)

    def _log_between(self, low: Any, high: Any) -> Any:
        """The log chance of a value from `low` to `high`, both included."""

        def both_tails(bound: Any, infinite: float) -> tuple[Any, Any]:
            below, above = self.family.log_tails(jnp.where(jnp.isfinite(bound), bound, 1.0), self.terms)
            return jnp.where(jnp.isfinite(bound), below, infinite), jnp.where(
                jnp.isfinite(bound), above, -1e30 - infinite
            )

        if high is None:
            return 0.0 if low is None else both_tails(low, -1e30)[1]
        upper = both_tails(high + self.family.discrete, 0.0)
        if low is None:
            return upper[0]
        lower = both_tails(low, -1e30)
        # The difference is taken in whichever tail holds it.
        large, small = (jnp.where(lower[0] < lower[1], *pair) for pair in ((upper[0], lower[1]), (lower[0], upper[1])))
        return large + jnp.log(at_least(-jnp.expm1(small - large), 1e-37))

    def _log_densities(self, value: Array, family: Family) -> tuple[Array, Array]:
        """The log density under the family alone, and with the extra zeros too."""
        low, high, censored = self.limits
        # With extra zeros, a family that gives none of its own makes a hurdle, and is not asked about them.
        hurdle = (value == 0) & (not family.discrete or (low is not None and low > 0)) & (self.zeros is not None)
        density = family.log_density(jnp.where(hurdle, 1.0 if family.discrete else 0.5, value))
        if censored is not None:
            least = jnp.where(censored > 0, value, -jnp.inf if low is None else low)
            most = jnp.where(censored < 0, value, jnp.inf if high is None else high)
            density = jnp.where(censored, self._log_between(least, most), density)
        density -= self._log_between(low, high)
        if self.zeros is None:
            return density, density
        zero = value == 0 if censored is None else (value == 0) | ((censored < 0) & (value > 0))
        possible = jnp.where(hurdle | (zero & (density == -jnp.inf)), -1e30, density) + jnp.log1p(-self.zeros)
        mixed = jnp.where(zero, jnp.logaddexp(jnp.log(jnp.where(zero, self.zeros, 1.0)), possible), possible)
        return possible, jnp.where((self.zeros >= 0) & (self.zeros <= 1), mixed, jnp.nan)

    def log_density(self, value: Array) -> Array:
        return self._log_densities(value, self.family)[1]

    def working(self, value: Array, weights: Array | None = None) -> Working:
        """`weights` are those of rows, along the first axis, that see the same counts."""
        together = weights is not None and self.family.discrete
        form = self.family.working_together(value, weights) if together else self.family.working(value)
        if self.is_plain:
            return form
        own, density = self._log_densities(value, self.family.allowing(value))
        residual, variance = form[:2]
        # A zero says little if it is probably one of the extra ones, and a censored value is only a bound.
        weight = at_least(jnp.exp(own - density), 1e-3)
        if self.limits.censored is not None:
            weight *= jnp.where(self.limits.censored * residual < 0, 0.1, 1.0)
        return exact_at_the_point(residual, variance / weight, density)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """True values, within the truncation. They are NaN where that is all but impossible."""
        low, high = (
            bound if bound is not None else sign * jnp.inf for bound, sign in zip(self.limits, (-1, 1), strict=False)
        )

        def again(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            tries, values = carry
            drawn = self.family.sample(jax.random.fold_in(key, tries), shape)
            return tries + 1, jnp.where(jnp.isnan(values) & (low <= drawn) & (drawn <= high), drawn, values)

        start = jnp.ones((), int), jnp.full(shape, jnp.nan)
        most = 1 if self.limits.low is None and self.limits.high is None else _MOST_TRIES
        values = lax.while_loop(lambda carry: (carry[0] <= most) & jnp.isnan(carry[1]).any(), again, start)[1]
        return values if self.zeros is None else jnp.where(jax.random.uniform(key, shape) < self.zeros, 0.0, values)
