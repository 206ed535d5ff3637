"""The bootstrap filter (Gordon, Salmond and Smith 1993) and the auxiliary filter (Pitt and Shephard 1999)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from popjax.backend.fusion import out_of_place, unfused
from popjax.likelihoods.particle.sharding import log_total
from popjax.likelihoods.particle.tiles import in_tiles, pick, tile_for
from popjax.model.draws import Draw
from popjax.model.readings import Expected, FromScores, InFilter
from popjax.random.scores import filter_scores, random_bits
from popjax.system.protocol import State, StateSpace

_START_ROW = 2**31 - 4  # of the random stream; no draw uses it
_stored_bits = unfused(random_bits)  # or each particle would work them out afresh


@dataclass(frozen=True)
class Noise:
    """A filter's randomness: from a seed, or given as `scores` of shape (steps, rows, particles)."""

    seed: Array
    exact: bool = False
    scores: Array | None = None
    first: Array | int = 0
    """The position of this shard's first particle in the whole filter."""

    def rows(self, t: Any, count: int, columns: Array) -> Array:
        if self.scores is None:
            return filter_scores(self.seed, t, jnp.arange(count)[:, None], self.first + columns)
        return self.scores[t, :count][:, columns]

    def one_in(self, count: int, t: Any, columns: Array) -> Array:
        """True for every `count`th particle, from a random start. `count` is a power of two."""
        if self.scores is None:
            start = _stored_bits(self.seed, t, _START_ROW, 0) % count
        else:
            start = ndtr(self.scores[t, -1, -1]) * count
        return (self.first + columns + start.astype(jnp.int32)) % count == 0

    def draw(self, t: Any, columns: Array) -> Draw:
        if self.scores is None:
            return InFilter(self.seed, t, self.first + columns, self.exact)
        return FromScores(self.scores[t][:, columns], self.exact)


def with_a_floor(look: Array, log_weights: Array) -> Array:
    """A look-ahead mixed with a constant, so that it never rules out a particle that might have done well."""
    look = jnp.where(look < jnp.inf, look, -jnp.inf)
    return _floored(look, log_total(log_weights + look))


@out_of_place
def _floored(look: Array, mean: Array) -> Array:
    return jnp.log(jnp.exp(jnp.where(mean > -jnp.inf, jnp.minimum(look - mean, 80), 0.0)) + 0.05)


@dataclass(frozen=True)
class Bootstrap:
    """Particles follow the model, and are weighted by the data."""

    system: StateSpace
    params: Any
    noise: Noise
    particles: int
    tile: int | None

    def start(self) -> tuple[State, Array]:
        return self._in_tiles(self._first, None)

    def carried(self, state: State) -> State:
        return self.system.carried(state)

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array | None]:
        return state, None

    def advance(self, t: Array, state: State, parents: Array, inherited: Array) -> tuple[State, Array, Array]:
        def tile(columns: Array, parents: Array) -> tuple[State, Array]:
            return self._next(t, pick(state, parents), columns)

        children, log_weights = self._in_tiles(tile, state, parents)
        return children, log_weights + inherited[parents], parents

    def _in_tiles(self, function: Callable[..., Any], state: State, *per_particle: Any) -> Any:
        return in_tiles(function, self.particles, self.tile or tile_for(state), *per_particle, over=state)

    def _first(self, columns: Array) -> tuple[State, Array]:
        return self._weighed(self.system.initial(self.noise.draw(0, columns), self.params), 0, columns)

    def _next(self, t: Array, state: State, columns: Array) -> tuple[State, Array]:
        return self._weighed(self.system.step(self.noise.draw(t, columns), self.params, state, t), t, columns)

    def _weighed(self, state: State, t: Any, columns: Array) -> tuple[State, Array]:
        return state, jnp.broadcast_to(self.system.log_weight(self.params, state, t), columns.shape)


class Auxiliary(Bootstrap):
    """Parents are chosen by how well their expected next state fits the next data."""

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array | None]:
        def tile(columns: Array, state: State) -> Array:
            return self._weighed(self.system.step(Expected(len(columns)), self.params, state, t), t, columns)[1]

        return state, with_a_floor(self._in_tiles(tile, state, state), log_weights)
