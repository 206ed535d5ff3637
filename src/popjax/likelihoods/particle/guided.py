"""The guided filter: steer the scores with the guide, and push them through the true discrete process.

The weights compare densities of scores, so they need no transition density, and the likelihood estimate is
unbiased however poor the linearisation is. A share of the particles is left unsteered, to find what the guide cannot
foresee, and the two kinds are weighted as one mixture (Hesterberg 1995).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from popjax.backend.matrices import column_sums
from popjax.likelihoods.particle.bootstrap import Bootstrap, with_a_floor
from popjax.likelihoods.particle.guide import Guide, StepGuide
from popjax.model.readings import Steered
from popjax.system.protocol import State, flatten

_TAIL_STRETCH = 0.07
_ONE_UNSTEERED_IN = 16


class Proposed(NamedTuple):
    """A new state with its scores. The other arrays hold log terms of shape (scores, particles), which add up."""

    state: State
    scores: Array
    log_ratios: Array
    """Of the model's density to that of the particle's own kind."""
    log_preference: Array
    """Of the guide's normal density to the model's."""
    unsteered: Array
    """(particles,)"""

    def log_weights(self, total: Callable[[Array], Array]) -> Array:
        """Each kind answers for the scores that it is the likelier source of. `total` adds up the terms."""
        odds = total(self.log_preference) + math.log(_ONE_UNSTEERED_IN - 1)
        shares = jax.nn.log_sigmoid(jnp.where(self.unsteered, -odds, odds))
        return (
            total(self.log_ratios)
            + shares
            + jnp.where(self.unsteered, math.log(_ONE_UNSTEERED_IN), -math.log1p(-1 / _ONE_UNSTEERED_IN))
        )


@dataclass(frozen=True)
class Guided(Bootstrap):
    guide: Guide

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array | None]:
        step = self.guide.at(t)

        def tile(columns: Array, state: State) -> Array:
            return column_sums(step.look_ahead_terms(flatten(state)).reshape(-1, len(columns)))

        return state, with_a_floor(self._in_tiles(tile, state, state), log_weights)

    def _first(self, columns: Array) -> tuple[State, Array]:
        return self._next(0, None, columns)

    def _next(self, t: Any, state: State | None, columns: Array) -> tuple[State, Array]:
        proposed = self.proposed(t, state, columns)
        state, log_weight = self._weighed(proposed.state, t, columns)
        return state, log_weight + proposed.log_weights(column_sums)

    def proposed(self, t: Any, previous: State | None, columns: Array) -> Proposed:
        """The step after `previous`, which is None at the start."""
        step = self._guide_after(t, previous)
        noise, width = self.noise.rows(t, step.scores.size, columns), step.widths()[0][:, None]
        unsteered = self.noise.one_in(_ONE_UNSTEERED_IN, t, columns)
        # A cubic term fattens the tails of just those scores that the guide narrows. Unlike the unsteered particles,
        # it helps as much when there are many classes.
        stretch = _TAIL_STRETCH * jnp.maximum(1 - width**2, 0)
        flat = jnp.zeros((0, len(columns))) if previous is None else lax.stop_gradient(flatten(previous))
        stretched = noise * (1 + stretch * noise**2)
        scores = jnp.where(unsteered, noise, step.steered(flat, stretched))
        as_guided = jnp.where(unsteered, step.noise_for(flat, noise), stretched)
        state, log_ratios = self.moved(t, previous, scores)
        steering = (noise**2 - scores**2) / 2 + jnp.log(width * (1 + 3 * stretch * noise**2))
        log_ratios += jnp.where(unsteered, 0.0, steering)
        return Proposed(state, scores, log_ratios, (scores**2 - as_guided**2) / 2 - jnp.log(width), unsteered)

    def moved(self, t: Any, previous: State | None, scores: Array) -> tuple[State, Array]:
        """The state that these steered scores make, and what reading each one adds to its log weight."""
        draw = Steered(scores, self._guide_after(t, previous).widths()[1] < 0.7, self.noise.exact)
        if previous is None:
            return self.system.initial(draw, self.params), draw.log_ratios
        return self.system.step(draw, self.params, previous, t), draw.log_ratios

    def _guide_after(self, t: Any, previous: State | None) -> StepGuide:
        return self.guide.at_start() if previous is None else self.guide.at(t)
