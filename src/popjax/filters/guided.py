"""The guided filter: steer the scores with the guide, and push them through the true discrete process.

The weights compare densities of scores, so they need no transition density, and the likelihood estimate is
unbiased however poor the linearisation is.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from popjax.filters.bootstrap import Bootstrap, defended
from popjax.filters.guide import Guide, StepGuide
from popjax.filters.linear import flatten
from popjax.filters.matrices import column_sums
from popjax.model.draws import Steered
from popjax.model.statespace import State

_TAIL_STRETCH = 0.07


@dataclass(frozen=True)
class Guided(Bootstrap):
    guide: Guide

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array | None]:
        step = self.guide.at(t)

        def tile(columns: Array, state: State) -> Array:
            return column_sums(step.look_ahead_terms(flatten(state)).reshape(-1, len(columns)))

        return state, defended(self._in_tiles(tile, state, state), log_weights)

    def _first(self, columns: Array) -> tuple[State, Array]:
        return self._next(0, None, columns)

    def _next(self, t: Any, state: State | None, columns: Array) -> tuple[State, Array]:
        state, _, log_ratios = self.proposed(t, state, columns)
        state, log_weight = self._weighed(state, t, columns)
        return state, log_weight + column_sums(log_ratios)

    def proposed(self, t: Any, previous: State | None, columns: Array) -> tuple[State, Array, Array]:
        """The state after `previous`, which is None at the start; its scores; and each score's log weight."""
        step = self._guide_after(t, previous)
        noise, width = self.noise.rows(t, step.scores.size, columns), step.widths()[0][:, None]
        # A cubic term fattens the tails of just those scores that the guide narrows. It bounds the weights,
        # and unlike a mixture with the unsteered law it costs no more when there are many classes.
        stretch = _TAIL_STRETCH * (1 - width**2)
        flat = jnp.zeros((0, len(columns))) if previous is None else flatten(previous)
        scores = step.steered(flat, noise * (1 + stretch * noise**2))
        state, log_ratios = self.moved(t, previous, scores)
        return state, scores, log_ratios + (noise**2 - scores**2) / 2 + jnp.log(width * (1 + 3 * stretch * noise**2))

    def moved(self, t: Any, previous: State | None, scores: Array) -> tuple[State, Array]:
        """The state that these steered scores make, and what reading each one adds to its log weight."""
        draw = Steered(scores, self._guide_after(t, previous).widths()[1] < 0.7, self.noise.exact)
        if previous is None:
            return self.system.initial(draw, self.params), draw.log_ratios
        return self.system.step(draw, self.params, previous, t), draw.log_ratios

    def _guide_after(self, t: Any, previous: State | None) -> StepGuide:
        return self.guide.at_start() if previous is None else self.guide.at(t)
