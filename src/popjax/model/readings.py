"""The readings of a model that several likelihoods share."""

import copy
import math
import zlib
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from popjax.backend.fusion import tuned_for_cpu
from popjax.errors import InputError
from popjax.model import laws
from popjax.model.draws import Draw, Probe, Shape
from popjax.model.laws import Law
from popjax.random.numerics import summed
from popjax.random.scores import filter_scores, normal_scores, random_bits

UNIFORM_REACH = 3**0.5
_SEEDING_COLUMN = 2**32 - 1  # of the random stream; no particle has it


def changed(draw: Any, **changes: Any) -> Any:
    """A copy of a reading, with these attributes."""
    draw = copy.copy(draw)
    vars(draw).update(changes)
    return draw


class Expected(Draw):
    """Every draw is its mean. `used` counts the scores that the other readings would take."""

    def __init__(self, particles: int = 1) -> None:
        self.particles, self.used, self.drew_counts, self.drew_continuous = particles, 0, False, False

    def round(self, value: Array) -> Array:
        return value

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        self.used += math.prod(scores_shape[:-1])
        self.drew_counts |= law not in laws.CONTINUOUS
        self.drew_continuous |= law in laws.CONTINUOUS
        return law.mean(*arguments)

    def _within(self, index: Array, given: Any) -> Self:
        return changed(self, used=0)

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.used += times * last.used
        self.drew_counts |= last.drew_counts
        self.drew_continuous |= last.drew_continuous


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

    def _within(self, index: Array, given: Any) -> Self:
        seed = random_bits(self.seed, self.step, self.used + np.arange(2), np.uint32(_SEEDING_COLUMN))
        return changed(self, seed=seed, step=index, used=0)

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.used += 2


class InFilter(Random):
    """`Random`, with the cheaper scores that suffice for a filter's particles."""

    in_filter = True

    def _rows(self, first: int, count: int) -> Array:
        rows = np.arange(first, first + count, dtype=np.uint32)[:, None]
        return filter_scores(self.seed, self.step, rows, self.columns)

    def _next_scores(self, shape: Shape) -> Array:
        """For a GPU they are made in their final shape, so that they fuse with the sampler and are never stored."""
        if tuned_for_cpu():
            return super()._next_scores(shape)
        first, self.used = self.used, self.used + math.prod(shape[:-1])
        rows = np.arange(first, self.used, dtype=np.uint32).reshape(*shape[:-1], 1)
        return filter_scores(self.seed, self.step, rows, self.columns)


class FromScores(_ByInversion):
    """Every draw is the quantile at the next rows of `scores`, of shape (scores, particles)."""

    in_filter = True

    def __init__(self, scores: Array, exact: bool = False) -> None:
        self.scores, self.exact, self.particles = scores, exact, scores.shape[-1]

    def _rows(self, first: int, count: int) -> Array:
        return self.scores[first : first + count]

    def _shared_out(self, times: int, probe: Probe) -> Any:
        probe(trial := self._within(jnp.zeros((), int), self._unused()))
        return self._dealt(times, trial.used)

    def _unused(self) -> Any:
        """What one repeat could at most be given."""
        return self.scores[self.used :]

    def _dealt(self, times: int, each: int) -> Any:
        return self._rows(self.used, times * each).reshape(times, each, self.particles)

    def _within(self, index: Array, given: Any) -> Self:
        return changed(self, scores=given, used=0)

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.used += times * last.used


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
        self._add_ratios(first, jnp.where(tight, ratio, 0.0))
        linear = law.gaussian(jnp.clip(scores, -UNIFORM_REACH, UNIFORM_REACH), *arguments)
        return jnp.where(tight, linear, law.quantile(scores, *arguments))

    def _add_ratios(self, first: int, ratios: Array) -> None:
        rows = ratios.reshape(-1, self.particles)
        self.log_ratios += jnp.pad(rows, [(first, len(self.scores) - first - len(rows)), (0, 0)])

    def _unused(self) -> Any:
        return super()._unused(), self.tight[self.used :]

    def _dealt(self, times: int, each: int) -> Any:
        return super()._dealt(times, each), self.tight[self.used : self.used + times * each].reshape(times, each)

    def _within(self, index: Array, given: Any) -> Self:
        return type(self)(*given, self.exact)  # type: ignore[misc,call-arg]

    def _by_products(self) -> Array:
        return self.log_ratios

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self._add_ratios(self.used, by_products)
        super()._absorb(times, last, by_products)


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

    def _within(self, index: Array, given: Any) -> Self:
        return type(self)(given)

    def _by_products(self) -> Array:
        return self.switches()

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self._switches.append(by_products.ravel())
        self._bounded.append(np.tile(last.bounded(), times))
        super()._absorb(times, last, by_products)


class Recording(Draw):
    """Draws as `source` does, and keeps the `values`. Where `pinned` is true it repeats `reference`.

    The values of a `repeat` are one entry: a list, whose arrays have the repeats on a first axis.
    """

    def __init__(self, source: Random, reference: Sequence[Any] = (), pinned: ArrayLike = False) -> None:
        self.source, self.reference, self.pinned = source, reference, pinned
        self.particles = source.particles
        self.values: list[Any] = []

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        value = self.source._read(law, scores_shape, arguments)
        if self.reference:
            value = jnp.where(self.pinned, self.reference[len(self.values)], value)
        self.values.append(value)
        return value

    def _shared_out(self, times: int, probe: Probe) -> Any:
        return self.reference[len(self.values)] if self.reference else ()

    def _within(self, index: Array, given: Any) -> Draw:
        return Recording(self.source._within(index, None), given, self.pinned)

    def _by_products(self) -> list[Any]:
        return self.values

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.source._absorb(times, last.source, None)
        self.values.append(by_products)


class Replayed(Draw):
    """Every draw is the next recorded value; `log_density` adds up their log densities by particle."""

    def __init__(self, values: Sequence[Any], particles: int = 1) -> None:
        self.values, self.particles = iter(values), particles
        self.log_density = jnp.zeros(particles)

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        if law.log_density is None:
            raise InputError("particle Gibbs needs the `log_density` of every Law. Add it, or use PMMH.")
        value = next(self.values)
        self.log_density += summed(law.log_density(value, *arguments).reshape(-1, self.particles))
        return value

    def _shared_out(self, times: int, probe: Probe) -> Any:
        return next(self.values)

    def _within(self, index: Array, given: Any) -> Draw:
        return Replayed(given, self.particles)

    def _by_products(self) -> Array:
        return self.log_density

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.log_density += by_products.sum(0)
