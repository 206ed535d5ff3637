"""The guided filter: steer the scores with the guide, and push them through the true discrete process.

The weights compare densities of scores, so they need no transition density, and the likelihood estimate is
unbiased however poor the linearisation is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from popjax.filters.bootstrap import Bootstrap, defended
from popjax.filters.guide import Steering
from popjax.filters.linear import flatten
from popjax.filters.matrices import product
from popjax.filters.tiles import in_tiles
from popjax.model.draws import Draw, Steered
from popjax.model.statespace import State

_TAIL_STRETCH = 0.07


@dataclass(frozen=True)
class Guided(Bootstrap):
    first: Steering
    later: Steering

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array | None]:
        steering = self._steering(t)
        look = in_tiles(lambda _, part: steering.look_ahead(flatten(part)), self.particles, self.tile, state)
        return state, defended(look, log_weights)

    def _steering(self, t: Array) -> Steering:
        return jax.tree.map(lambda part: part[t - 1], self.later)

    def _first(self, columns: Array) -> tuple[State, Array]:
        nothing = jnp.zeros((0, len(columns)))
        return self._steered(0, self.first, nothing, columns, lambda draw: self.system.initial(draw, self.params))

    def _next(self, t: Array, state: State, columns: Array) -> tuple[State, Array]:
        steering, previous = self._steering(t), flatten(state)
        return self._steered(t, steering, previous, columns, lambda draw: self.system.step(draw, self.params, state, t))

    def _steered(
        self, t: Any, steering: Steering, previous: Array, columns: Array, move: Callable[[Draw], State]
    ) -> tuple[State, Array]:
        noise, width = self.noise.rows(t, len(steering.mean), columns), jnp.diag(steering.spread)[:, None]
        # A cubic term fattens the tails of just those scores that the guide narrows. It bounds the weights,
        # and unlike a mixture with the unsteered law it costs no more when there are many classes.
        stretch = _TAIL_STRETCH * (1 - width**2)
        scores = steering.centre(previous) + product(steering.spread, noise * (1 + stretch * noise**2))
        log_ratios = (noise**2 - scores**2) / 2 + jnp.log(width * (1 + 3 * stretch * noise**2))
        draw = Steered(scores, (steering.spread**2).sum(1) < 0.7, self.noise.exact)
        state, log_weight = self._weighed(move(draw), t, columns)
        return state, log_weight + product(jnp.ones(len(scores)), log_ratios) + draw.log_ratio
