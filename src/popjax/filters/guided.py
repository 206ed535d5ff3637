"""The guided filter: steer the scores with the guide, and push them through the true discrete process.

The weights compare densities of scores, so they need no transition density, and the likelihood estimate is
unbiased however poor the linearisation is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from popjax.filters.bootstrap import Bootstrap, defended
from popjax.filters.guide import Guide, StepGuide
from popjax.filters.linear import flatten
from popjax.filters.matrices import column_sums
from popjax.model.draws import Draw, Steered
from popjax.model.statespace import State

_TAIL_STRETCH = 0.07


@dataclass(frozen=True)
class Guided(Bootstrap):
    guide: Guide

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array | None]:
        step = self.guide.at(t)
        look = self._in_tiles(lambda _, part: step.look_ahead(flatten(part)), state, state)
        return state, defended(look, log_weights)

    def _first(self, columns: Array) -> tuple[State, Array]:
        step, nothing = self.guide.at_start(), jnp.zeros((0, len(columns)))
        return self._steered(0, step, nothing, columns, lambda draw: self.system.initial(draw, self.params))

    def _next(self, t: Array, state: State, columns: Array) -> tuple[State, Array]:
        step, previous = self.guide.at(t), flatten(state)
        return self._steered(t, step, previous, columns, lambda draw: self.system.step(draw, self.params, state, t))

    def _steered(
        self, t: Any, step: StepGuide, previous: Array, columns: Array, move: Callable[[Draw], State]
    ) -> tuple[State, Array]:
        noise, (width, variance) = self.noise.rows(t, step.scores.size, columns), step.widths()
        # A cubic term fattens the tails of just those scores that the guide narrows. It bounds the weights,
        # and unlike a mixture with the unsteered law it costs no more when there are many classes.
        stretch = _TAIL_STRETCH * (1 - width[:, None] ** 2)
        scores = step.steered(previous, noise * (1 + stretch * noise**2))
        log_ratios = (noise**2 - scores**2) / 2 + jnp.log(width[:, None] * (1 + 3 * stretch * noise**2))
        draw = Steered(scores, variance < 0.7, self.noise.exact)
        state, log_weight = self._weighed(move(draw), t, columns)
        return state, log_weight + column_sums(log_ratios) + draw.log_ratio
