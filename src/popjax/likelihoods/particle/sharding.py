"""One filter's particles spread across devices, inside `shard_map`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from popjax.likelihoods.particle.resampling import cumulative
from popjax.likelihoods.particle.tiles import pick

AXIS = "particles"


@dataclass(frozen=True)
class Shards:
    """The reductions and the resampling of a filter with `count` equal shards."""

    count: int = 1

    def first(self, size: int) -> Array | int:
        """The position in the whole filter of this shard's first particle."""
        return lax.axis_index(AXIS) * size if self.count > 1 else 0

    def sum(self, values: Array) -> Array:
        return lax.psum(values.sum(), AXIS) if self.count > 1 else values.sum()

    def logsumexp(self, values: Array) -> Array:
        return logsumexp(lax.all_gather(logsumexp(values), AXIS)) if self.count > 1 else logsumexp(values)

    def distinct(self, labels: Array) -> Array:
        """How many labels differ. Across shards they must be sorted, as systematic resampling leaves them."""
        if self.count == 1:
            return jnp.zeros(len(labels), bool).at[labels].set(True, mode="promise_in_bounds").sum()
        before = jnp.append(-1, lax.all_gather(labels[-1], AXIS))[lax.axis_index(AXIS)]
        return self.sum(jnp.diff(labels, prepend=before) != 0)

    def resample(self, offset: Array, weights: Array, particles: Any) -> Any:
        """Systematic resampling of the whole filter. Shards pass round a ring, and each takes the parents it needs.

        No device ever holds more than its own shard and one other.
        """
        size, me = len(weights), lax.axis_index(AXIS)
        whole, fraction = cumulative(weights * (size * self.count))
        wholes, fractions = lax.all_gather((whole[-1], fraction[-1]), AXIS)
        running = jnp.cumsum(fractions, dtype=jnp.uint32)
        earlier = jnp.where(jnp.arange(self.count) < me, wholes + (running < fractions), 0).sum()
        shifted = fraction + (running[me] - fractions[me])
        ends = earlier + whole + (shifted < fraction) + (offset < shifted)
        last_ends = lax.all_gather(ends[-1], AXIS)
        begin = jnp.append(0, last_ends)[me]
        ends, begin = (jnp.where(x == last_ends[-1], size * self.count, x) for x in (ends, begin))
        slots = me * size + jnp.arange(size)
        ring = [(i, (i + 1) % self.count) for i in range(self.count)]

        def take(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            (begin, ends, visiting), taken = carry
            parents = jnp.cumsum(jnp.zeros(size, jnp.int32).at[jnp.maximum(ends - me * size, 0)].add(1, mode="drop"))
            theirs = (begin <= slots) & (slots < ends[-1])
            taken = jax.tree.map(
                lambda new, old: jnp.where(theirs, new, old), pick(visiting, jnp.minimum(parents, size - 1)), taken
            )
            return lax.ppermute(carry[0], AXIS, ring), taken

        return lax.fori_loop(0, self.count, take, ((begin, ends, particles), particles))[1]
