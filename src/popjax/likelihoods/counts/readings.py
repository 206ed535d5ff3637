"""The draws that the enumerated reading hands to a model's processes."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.model import laws
from popjax.model.draws import Draw, Shape
from popjax.model.readings import Random
from popjax.random import small_count_densities

_COUNTS = (laws.BINOMIAL, laws.POISSON, laws.NEGATIVE_BINOMIAL, laws.MULTINOMIAL)


class NotEnumerable(InputError):
    """Why the states of a model cannot be summed over."""


class BySite(Draw):
    """Deals out rows of outcomes, each (sites or 1, particles). The sites lie along `axis`; None is a single site."""

    def __init__(self, axis: int | None, sites: int, particles: int) -> None:
        self.axis, self.sites, self.particles = axis, sites, particles
        self.used, self.finished = 0, 0
        self.unrounded: Array | None = None

    def repeat(self, times: int, step: Any, state: Any) -> Any:
        raise NotEnumerable("its draws repeat within a step")

    def _count(self, shape: Shape) -> int:
        return math.prod(shape[:-1]) // self.sites

    def _dealt(self, rows: Array, shape: Shape) -> Array:
        """The next rows, as an array that broadcasts to a draw's shape."""
        first, self.used = self.used, self.used + self._count(shape)
        part = jnp.asarray(rows[first : self.used], float)
        if self.axis is None:
            return part.reshape(*shape[:-1], -1)
        others = np.delete(shape[:-1], self.axis + 1).astype(int)
        return jnp.moveaxis(part.reshape(*others, *part.shape[1:]), -2, self.axis)

    def sees_sites(self, values: Array) -> bool:
        return self.axis is None or (values.ndim >= -self.axis and values.shape[self.axis] == self.sites)

    def by_site(self, values: Array) -> Array:
        """A model array as (what one site holds, sites or 1, particles)."""
        values = values[..., None, :] if self.axis is None else jnp.moveaxis(values, self.axis, -2)
        return values.reshape(-1, *values.shape[-2:])

    def in_classes(self, values: Array, shape: Shape) -> Array:
        """The inverse of `by_site`, for an array with a value for each class."""
        if self.axis is None:
            return values.reshape(*shape, -1)
        others = np.delete(shape, self.axis + 1).astype(int)
        return jnp.moveaxis(values.reshape(*others, *values.shape[1:]), -2, self.axis)


class Tracing(BySite):
    """Gives each process fresh `counts`, and each draw its process's `marks`, to show what depends on which."""

    def __init__(self, axis: int | None, sites: int, counts: Sequence[Array], marks: Sequence[Array]) -> None:
        super().__init__(axis, sites, 1)
        self.counts, self.marks = counts, marks
        self.draws = [0] * len(marks)
        self.reads: list[list[Array]] = [[] for _ in marks]
        """For each process, the arguments of its draws, and last the counts that it gives."""
        self.laws: list[list[laws.Law]] = [[] for _ in marks]

    def _read(self, law: laws.Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        if self.unrounded is not None or law not in (*_COUNTS, laws.UNIFORM):
            raise NotEnumerable("it draws a number that is not a count")
        if self.axis is not None and (len(scores_shape) < -self.axis or scores_shape[self.axis] != self.sites):
            raise NotEnumerable("its sites share a draw")
        self.draws[self.finished] += self._count(scores_shape)
        self.reads[self.finished] += arguments
        self.laws[self.finished].append(law)
        return self.marks[self.finished] + law.mean(*arguments)

    def sample(self, law: laws.Law, *arguments: Array, shape: Shape = ()) -> Array:  # type: ignore[override]
        value = super().sample(law, *arguments, shape=shape)
        self.unrounded = value if law is laws.UNIFORM else None
        return value

    def round(self, value: Array) -> Array:
        self.unrounded = None if value is self.unrounded else self.unrounded
        return jnp.round(value)

    def finish(self, before: Array, after: Array) -> Array:
        self.reads[self.finished].append(after)
        self.finished += 1
        return self.counts[self.finished - 1]


class Listing(BySite):
    """Within the processes of `span`, each particle is one state with one of the `outcomes` of their draws.

    It adds up each particle's `log_mass`, notes which are `possible`, and keeps the counts that the span leads to.
    """

    def __init__(self, axis: int | None, sites: int, span: range, counts: Array, outcomes: Any) -> None:
        super().__init__(axis, sites, counts.shape[-1])
        self.span, self.counts, self.outcomes, self.after = span, counts, outcomes, counts
        self.log_mass, self.possible = jnp.zeros((1, 1)), jnp.ones((1, 1), bool)

    def finish(self, before: Array, after: Array) -> Array:
        self.after = after if self.finished in self.span else self.after
        self.finished += 1
        return self.counts if self.finished == self.span.start else after

    def _weigh(self, log_mass: Array, shape: Shape) -> None:
        self.log_mass += sum(self.by_site(jnp.broadcast_to(log_mass, shape)))

    def _successes(self, value: Array, n: Array, p: Array, shape: Shape) -> Array:
        self._weigh(small_count_densities.binomial(value, n, p) + jnp.where(n % 1 == 0, 0.0, jnp.nan), shape)
        self.possible &= self.by_site(jnp.broadcast_to(value <= n, shape)).all(0)
        return jnp.minimum(value, n)

    def _read(self, law: laws.Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        if self.finished not in self.span:
            return law.mean(*arguments)
        value = self._dealt(self.outcomes, scores_shape)
        if law is laws.BINOMIAL:
            return self._successes(value, arguments[0], arguments[1], scores_shape)
        if law is laws.MULTINOMIAL:
            (left, shares), taken = arguments, []
            for i, part in enumerate(value):
                rest = sum(shares[i:])
                share = jnp.where(shares[i] >= 0, jnp.minimum(shares[i] / jnp.where(rest > 0, rest, 1.0), 1), -1.0)
                taken.append(self._successes(part, left, share, scores_shape[1:]))
                left = left - taken[-1]
            return jnp.stack(jnp.broadcast_arrays(*taken, left))
        if law is laws.UNIFORM:  # it is rounded at once
            low, high = arguments
            share = (jnp.minimum(high, value + 0.5) - jnp.maximum(low, value - 0.5)) / (high - low)
            log_mass = jnp.where(share > 0, jnp.log(jnp.where(share > 0, share, 1.0)), small_count_densities.NEVER)
            self._weigh(jnp.where(low >= -0.5, log_mass, jnp.nan), scores_shape)
        else:
            assert law.log_density is not None
            self._weigh(
                (small_count_densities.poisson if law is laws.POISSON else law.log_density)(value, *arguments),
                scores_shape,
            )
        return value


class Replaying(BySite):
    """At the `pinned` sites, draws take their `outcomes`, of shape (draws, sites). Elsewhere they are random."""

    def __init__(self, axis: int | None, outcomes: Array, pinned: Array, source: Random) -> None:
        super().__init__(axis, len(pinned), 1)
        self.outcomes, self.source = outcomes[..., None], source
        self.pinned = pinned.reshape(-1, *[1] * (-(axis or -1) - 1))

    def begin(self, section: str) -> None:
        self.source.begin(section)

    def _read(self, law: laws.Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        value = self._dealt(self.outcomes, scores_shape)
        if law is laws.MULTINOMIAL:
            value = jnp.concatenate([value, arguments[0] - value.sum(0, keepdims=True)])
        return jnp.where(self.pinned, value, self.source._read(law, scores_shape, arguments))


class Scouting(BySite):
    """Draws at random, and keeps each site's highest draw, or count after one of the processes that `end` a segment."""

    def __init__(self, axis: int | None, sites: int, ends: Sequence[int], source: Random) -> None:
        super().__init__(axis, sites, source.particles)
        self.ends, self.source, self.peaks = ends, source, jnp.zeros((sites, source.particles))

    def begin(self, section: str) -> None:
        self.source.begin(section)

    def watch(self, counts: Array) -> Array:
        """The (sites, particles) peaks, once they take in these counts."""
        self.peaks = jnp.maximum(self.peaks, self.by_site(counts).max(0))
        return self.peaks

    def finish(self, before: Array, after: Array) -> Array:
        if self.finished in self.ends:
            self.watch(after)
        self.finished += 1
        return after

    def _read(self, law: laws.Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        value = self.source._read(law, scores_shape, arguments)
        self.watch(jnp.round(value[:-1] if law is laws.MULTINOMIAL else value))  # the last share is what is left
        return value
