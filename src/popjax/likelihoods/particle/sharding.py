"""One filter's particles spread across devices, inside `shard_map`."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from popjax.backend.fusion import out_of_place
from popjax.likelihoods.particle.resampling import cumulative
from popjax.likelihoods.particle.tiles import pick

AXIS = "particles"


@out_of_place
def _powers(log_values: Array, shift: Any, power: Any) -> Array:
    return jnp.exp(power * (log_values - shift))


def log_total(log_values: Array) -> Array:
    """`logsumexp` of a vector, with its powers in a kernel of their own, which the quick compiler vectorises."""
    top = lax.stop_gradient(log_values.max())
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    return jnp.log(_powers(log_values, top, 1.0).sum()) + top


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
        return log_total(lax.all_gather(log_total(values), AXIS)) if self.count > 1 else log_total(values)

    def effective_size(self, log_weights: Array) -> Array:
        """Of weights that sum to 1."""
        return 1 / self.sum(_powers(log_weights, 0.0, 2.0))

    def distinct(self, labels: Array) -> Array:
        """How many labels differ. Across shards they must be sorted, as systematic resampling leaves them."""
        if self.count == 1:
            return jnp.zeros(len(labels), bool).at[labels].set(True, mode="promise_in_bounds").sum()
        before = jnp.append(-1, lax.all_gather(labels[-1], AXIS))[lax.axis_index(AXIS)]
        return self.sum(jnp.diff(labels, prepend=before) != 0)

    def resample(self, offset: Array, weights: Array, particles: Any) -> Any:
        """Systematic resampling of the whole filter. Shards pass round a ring, and each takes the parents it needs.

        Parents come out in order, so nearly all lie in a shard or its neighbours. The shards go both ways, and only
        as far as is needed. No device ever holds more than its own and two others.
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
        onwards = [(i, (i + 1) % self.count) for i in range(self.count)]
        ways = onwards, [(target, source) for source, target in onwards]
        # Whose parents each shard's first and last slots need is known to all, so they agree on how far to go.
        starts = jnp.arange(self.count) * size
        final_ends = jnp.where(last_ends == last_ends[-1], size * self.count, last_ends)
        owners = (final_ends <= jnp.stack([starts, starts + size - 1])[..., None]).sum(-1)
        reach = jnp.minimum(jnp.abs(owners - jnp.arange(self.count)).max(), self.count // 2)

        def take(shard: Any, taken: Any) -> Any:
            begin, ends, visiting = shard
            parents = jnp.cumsum(jnp.zeros(size, jnp.int32).at[jnp.maximum(ends - me * size, 0)].add(1, mode="drop"))
            theirs = (begin <= slots) & (slots < ends[-1])
            found = pick(visiting, jnp.minimum(parents, size - 1))
            return jax.tree.map(lambda new, old: jnp.where(theirs, new, old), found, taken)

        def further(_: Array, carry: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
            shards = [lax.ppermute(shard, AXIS, way) for shard, way in zip(carry[0], ways, strict=True)]
            return shards, take(shards[1], take(shards[0], carry[1]))

        own = begin, ends, particles
        return lax.fori_loop(0, reach, further, ([own, own], take(own, particles)))[1]
