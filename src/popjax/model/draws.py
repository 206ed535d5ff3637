"""The readings of a model. A process asks a `Draw` for its randomness; swapping it changes what is computed.

A draw object lives for one step of one trace, and counts the scores that it has handed out.
"""

import math
import zlib
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from jaxtyping import Float, Real

from popjax.errors import InputError
from popjax.model import laws
from popjax.model.contracts import check_broadcasts
from popjax.model.laws import Law
from popjax.random.numerics import add_up, floats, summed
from popjax.random.scores import filter_scores, normal_scores, random_bits

Shape = tuple[int, ...]
UNIFORM_REACH = 3**0.5
_BUILT_IN = (laws.BINOMIAL, laws.POISSON, laws.NEGATIVE_BINOMIAL, laws.NORMAL, laws.UNIFORM)


def arrivals(outcomes: Array, axis: int) -> Array:
    """The animals that reach each destination (first axis) from all origins (`axis`), along `axis`."""
    return jnp.swapaxes(add_up(outcomes, [axis]), 0, axis)[0]


class Draw:
    """A source of randomness for `particles` particles, which lie on the last axis of every result.

    Arguments broadcast against each other and against the particle axis, which is the last of the `cells`.
    """

    particles: int
    in_filter = False

    def binomial(
        self, n: Real[ArrayLike, "*#cells"], p: Real[ArrayLike, "*#cells"], shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Successes among trials, such as the survivors of a class.

        Args:
            n: the number of trials.
            p: the chance of success in each.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.BINOMIAL, n, p, shape=shape)

    def poisson(self, rate: Real[ArrayLike, "*#cells"], shape: Shape = ()) -> Float[Array, "*cells"]:
        """Poisson counts.

        Args:
            rate: the mean.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.POISSON, rate, shape=shape)

    def negative_binomial(
        self, mean: Real[ArrayLike, "*#cells"], size: Real[ArrayLike, "*#cells"], shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Overdispersed counts.

        Args:
            mean: the mean.
            size: the variance is `mean + mean^2 / size`.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.NEGATIVE_BINOMIAL, mean, size, shape=shape)

    def normal(
        self, mean: Real[ArrayLike, "*#cells"] = 0.0, sd: Real[ArrayLike, "*#cells"] = 1.0, shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Normal values.

        Args:
            mean: the mean.
            sd: the standard deviation.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.NORMAL, mean, sd, shape=shape)

    def uniform(
        self, low: Real[ArrayLike, "*#cells"] = 0.0, high: Real[ArrayLike, "*#cells"] = 1.0, shape: Shape = ()
    ) -> Float[Array, "*cells"]:
        """Uniform values.

        Args:
            low: the least.
            high: the greatest.
            shape: further leading axes of independent draws.
        """
        return self.sample(laws.UNIFORM, low, high, shape=shape)

    def multinomial(
        self, n: Real[ArrayLike, "*#cells"], probabilities: Real[ArrayLike, "categories *#cells"]
    ) -> Float[Array, " categories *cells"]:
        """`n` shared among the categories on the first axis of `probabilities`, and of the result.

        Args:
            n: the total.
            probabilities: of each category. They are scaled to sum to 1, and any may be zero.
        """
        n, shares = floats(n, probabilities)
        cells = jnp.broadcast_shapes(n.shape, shares.shape[1:], (self.particles,))
        shares = shares.reshape(len(shares), *[1] * (len(cells) + 1 - shares.ndim), *shares.shape[1:])
        value = self._read(laws.MULTINOMIAL, (len(shares) - 1, *cells), [n, shares])
        return jnp.broadcast_to(value, (len(shares), *cells))

    def redistribute(self, n: Array, shares: Array, axis: int) -> Array:
        """The animals at each destination, after a multinomial draw for each origin. Origin i is destination i.

        Args:
            n: the animals at each origin.
            shares: (destinations, ...), as the `probabilities` of `multinomial`.
            axis: where `n` has its origins, counted from the end. The result has its destinations there.
        """
        return arrivals(self.multinomial(n, shares), axis)

    def distribution(self, distribution: Any, shape: Shape = ()) -> Array:
        """A draw from any scalar NumPyro distribution.

        Args:
            distribution: one that has `icdf`, `mean` and `variance`.
            shape: further leading axes of independent draws.
        """
        law = (Law if distribution.support.is_discrete else laws.ContinuousLaw)(
            lambda score: distribution.icdf(jnp.clip(ndtr(score), 1e-30, 1 - jnp.finfo(score.dtype).epsneg)),
            lambda: distribution.mean,
            lambda: distribution.variance,
            distribution.log_prob,
        )
        cells = jnp.broadcast_shapes(distribution.batch_shape, (*shape, self.particles))
        return self.sample(law, shape=cells[:-1])

    def sample(self, law: Law, *arguments: ArrayLike, shape: Shape = ()) -> Array:
        """A draw from a law of your own.

        Args:
            law: the distribution.
            *arguments: those that its functions take.
            shape: further leading axes of independent draws.
        """
        values = floats(*arguments)
        cells = jnp.broadcast_shapes((*shape, self.particles), *(value.shape for value in values))
        value = self._read(law, cells, values)
        if law not in _BUILT_IN:
            check_broadcasts(value, cells, "the law")
        return jnp.broadcast_to(value, cells)

    def round(self, value: Array) -> Array:
        """The nearest whole number, in the readings where counts are whole.

        Args:
            value: what to round.
        """
        return jnp.round(value)

    def begin(self, section: str) -> None:
        """Mark the start of a named part of the step."""

    def finish(self, before: Array, after: Array) -> Array:
        """The counts after a process, as this reading passes them on."""
        return after

    def from_other_sites(self, value: Array) -> Array:
        """What other sites send to each. Groups are looked for as if it were fixed."""
        return value

    def hold(self, rate: Array) -> Array:
        """A rate, as this reading sees it."""
        return rate

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        raise NotImplementedError


class Expected(Draw):
    """Every draw is its mean. `used` counts the scores that the other readings would take."""

    def __init__(self, particles: int = 1) -> None:
        self.particles, self.used, self.drew_counts = particles, 0, False

    def round(self, value: Array) -> Array:
        return value

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        self.used += math.prod(scores_shape[:-1])
        self.drew_counts |= law not in (laws.NORMAL, laws.UNIFORM)
        return law.mean(*arguments)


class _ByInversion(Draw):
    used = 0
    exact = False

    def _rows(self, first: int, count: int) -> Array:
        raise NotImplementedError

    def _next_scores(self, shape: Shape) -> Array:
        first, count = self.used, math.prod(shape[:-1])
        self.used += count
        return self._rows(first, count).reshape(shape)

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        quantile = law.exactly if self.exact else law.in_filter if self.in_filter else law.quantile
        return quantile(self._next_scores(scores_shape), *arguments)


class Random(_ByInversion):
    """Every draw is the quantile at a fresh score. `columns` are the particles' places in the whole filter."""

    def __init__(self, seed: ArrayLike, step: ArrayLike, columns: Array, exact: bool = False) -> None:
        self.seed, self.step, self.columns, self.exact = jnp.asarray(seed), step, columns, exact
        self.particles = len(columns)

    def begin(self, section: str) -> None:
        # Each section has its own scores, so scenarios that add a process still share all the others.
        self.used = zlib.crc32(section.encode()) >> 2

    def key(self) -> Array:
        """A JAX key, for simulating from a distribution that has no quantile function."""
        self.used += 2
        words = random_bits(self.seed, self.step, self.used - 2 + jnp.arange(2), self.columns[0])
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def _rows(self, first: int, count: int) -> Array:
        return normal_scores(
            self.seed, self.step, np.arange(first, first + count, dtype=np.uint32)[:, None], self.columns
        )


class InFilter(Random):
    """`Random`, with the cheaper scores that suffice for a filter's particles."""

    in_filter = True

    def _rows(self, first: int, count: int) -> Array:
        rows = np.arange(first, first + count, dtype=np.uint32)[:, None]
        return filter_scores(self.seed, self.step, rows, self.columns)


class FromScores(_ByInversion):
    """Every draw is the quantile at the next rows of `scores`, of shape (scores, particles)."""

    in_filter = True

    def __init__(self, scores: Array, exact: bool = False) -> None:
        self.scores, self.exact, self.particles = scores, exact, scores.shape[-1]

    def _rows(self, first: int, count: int) -> Array:
        return self.scores[first : first + count]


class Steered(FromScores):
    """Scores chosen by a guide that was built on the Gaussian reading.

    A uniform draw is linear in its score there, but levels off here, which would give heavy-tailed weights.
    So on rows that the guide holds `tight` it stays linear, and `log_ratios` make up the change of law.
    """

    def __init__(self, scores: Array, tight: Array, exact: bool = False) -> None:
        super().__init__(scores, exact)
        self.tight, self.log_ratios = tight, jnp.zeros_like(scores)

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        if law is not laws.UNIFORM:
            return super()._read(law, scores_shape, arguments)
        first, scores = self.used, self._next_scores(scores_shape)
        tight = self.tight[first : self.used].reshape(*scores_shape[:-1], 1)
        ratio = jnp.where(scores**2 < 3, (scores**2 + math.log(math.pi / 6)) / 2, -jnp.inf)
        rows = jnp.where(tight, ratio, 0.0).reshape(-1, self.particles)
        self.log_ratios += jnp.pad(rows, [(first, len(self.scores) - self.used), (0, 0)])
        linear = law.gaussian(jnp.clip(scores, -UNIFORM_REACH, UNIFORM_REACH), *arguments)
        return jnp.where(tight, linear, law.quantile(scores, *arguments))


class Gaussian(FromScores):
    """Every draw is normal with its law's mean and variance, and differentiable in its score."""

    def __init__(self, scores: Array) -> None:
        super().__init__(scores)
        self._switches, self._bounded = [jnp.zeros(0, bool)], [np.zeros(0, bool)]

    def round(self, value: Array) -> Array:
        return value

    def switches(self) -> Array:
        """For each score of the first particle, whether its draw has so few outcomes that it is nothing like normal."""
        return jnp.concatenate(self._switches)

    def bounded(self) -> np.ndarray:
        """For each score, whether its draw is uniform, and so ends at a score of `UNIFORM_REACH`."""
        return np.concatenate(self._bounded)

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        self._switches.append(jnp.broadcast_to(law.is_switch(*arguments), scores_shape)[..., 0].ravel())
        self._bounded.append(np.full(math.prod(scores_shape[:-1]), law is laws.UNIFORM))
        return (law.quantile if law is laws.NORMAL else law.gaussian)(self._next_scores(scores_shape), *arguments)


class Recording(Draw):
    """Draws as `source` does, and keeps the `values`. Where `pinned` is true it repeats `reference`."""

    def __init__(self, source: Draw, reference: Sequence[Array] = (), pinned: ArrayLike = False) -> None:
        self.source, self.reference, self.pinned = source, reference, pinned
        self.particles = source.particles
        self.values: list[Array] = []

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        value = self.source._read(law, scores_shape, arguments)
        if self.reference:
            value = jnp.where(self.pinned, self.reference[len(self.values)], value)
        self.values.append(value)
        return value


class Replayed(Draw):
    """Every draw is the next recorded value; `log_density` adds up their log densities by particle."""

    def __init__(self, values: Sequence[Array], particles: int = 1) -> None:
        self.values, self.particles = iter(values), particles
        self.log_density = jnp.zeros(particles)

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        if law.log_density is None:
            raise InputError("particle Gibbs needs the `log_density` of every Law. Add it, or use PMMH.")
        value = next(self.values)
        self.log_density += summed(law.log_density(value, *arguments).reshape(-1, self.particles))
        return value
