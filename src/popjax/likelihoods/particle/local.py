"""The local filter: each particle's continuous draws are steered towards this step's data, given its own counts.

Gauss-Newton steps find the most likely scores for that particle, and the proposal is the normal law about them (Doucet,
Godsill and Andrieu 2000). Nothing is linearised across steps or across particles, so it follows a catastrophe, an
outlier or chaos, where a guide would be misled. A share of the particles is left unsteered, which bounds the weights.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.matrices import diagonal, whitener
from popjax.likelihoods.particle.bootstrap import Bootstrap
from popjax.model import laws
from popjax.model.draws import Shape
from popjax.model.readings import FromScores
from popjax.random.numerics import summed
from popjax.system.protocol import State, StateSpace, outline

NEWTON_STEPS = 5
MOST_SCORES = 6
"""Each particle factorises a matrix with a row for each score of a step, so more would cost too much."""

_LONGEST_STEP, _ONE_UNSTEERED_IN = 2.0, 8


class _CountsHeld(FromScores):
    """`scores` has two halves on its last axis. Continuous draws follow the first, and counts are held by the second.

    A count has the slope of its mean, so that a draw which sets a rate is steered through it.
    """

    def __init__(self, scores: Array) -> None:
        super().__init__(scores)
        self.particles //= 2

    def round(self, value: Array) -> Array:
        return lax.stop_gradient(jnp.round(value)) + laws.slope_of(value)

    def _read(self, law: laws.Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        free, held = jnp.split(self._next_scores((*scores_shape[:-1], 2 * self.particles)), 2, axis=-1)
        if law in laws.CONTINUOUS:
            return law.smooth(free, *arguments)
        return lax.stop_gradient(law.quantile(held, *arguments)) + laws.slope_of(law.mean(*arguments))

    def _dealt(self, times: int, each: int) -> Any:
        return self._rows(self.used, times * each).reshape(times, each, 2 * self.particles)

    def _within(self, index: Array, given: Any) -> Self:
        return type(self)(given)


@dataclass(frozen=True)
class Local(Bootstrap):
    """`gaussian` is the system whose surveys give their working form."""

    gaussian: StateSpace

    def _first(self, columns: Array) -> tuple[State, Array]:
        return self._next(0, None, columns)

    def _next(self, t: Any, state: State | None, columns: Array) -> tuple[State, Array]:
        def moved(system: StateSpace, draw: FromScores, params: Any, state: State | None) -> State:
            return system.initial(draw, params) if state is None else system.step(draw, params, state, t)

        shape, held = outline(self.gaussian, self.params), lax.stop_gradient((self.params, state))
        noise = self.noise.rows(t, shape.first_scores if state is None else shape.later_scores, columns)

        def residuals(scores: Array) -> tuple[Array, Array]:
            new = moved(self.gaussian, _CountsHeld(jnp.concatenate([scores, noise], -1)), *held)
            residual, variance = self.gaussian.working(held[0], new, jnp.asarray(t))[:2]
            return jnp.where(variance < jnp.inf, residual, 0.0), 1 / (variance + 1e-20)

        scores, log_ratio = noise, jnp.zeros(())
        if len(noise):
            unsteered = self.noise.one_in(_ONE_UNSTEERED_IN, t, columns)
            scores, log_ratio = _proposed(*_normal_fit(residuals, noise.shape), noise, unsteered)
        new = moved(self.system, FromScores(scores, self.noise.exact), self.params, state)
        new, log_weight = self._weighed(new, t, columns)
        return new, log_weight + log_ratio


def _normal_fit(residuals: Callable[[Array], tuple[Array, Array]], shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Each particle's most likely (scores,), and the (scores, scores) precision there. Particles are on the last axis.

    Args:
        residuals: from the scores, those of the observations and their precisions.
    """
    identity = np.eye(shape[0])[..., None]

    def improved(_: Array, fit: tuple[Array, Array]) -> tuple[Array, Array]:
        scores = fit[0]
        residual, slope_along, precisions = jax.linearize(residuals, scores, has_aux=True)
        slopes = jax.vmap(slope_along)(jnp.broadcast_to(identity, (shape[0], *shape)))
        # A proposal can be only so narrow before the floats' rounding spoils it, or the factorising of its precision.
        narrowness = summed(slopes**2) * precisions * (1000 * jnp.finfo(slopes.dtype).eps) ** 2
        precisions /= jnp.maximum(narrowness * (1 if shape[0] == 1 else 100), 1)
        precision = identity + (slopes[:, None] * slopes * precisions).sum(2)
        whiten = _whiteners(precision)
        step = summed(whiten * summed(whiten * (-scores - (slopes * residual * precisions).sum(1)), 1)[:, None])
        step *= jnp.minimum(_LONGEST_STEP * lax.rsqrt(summed(step**2)), 1)
        # Data that are as precise as the floats would be hit exactly, and far too often.
        resolved = narrowness.max(0, initial=0) < 1e4
        sound = resolved & jnp.isfinite(summed(step) + summed(summed(whiten)))
        return jnp.where(sound, scores + step, scores / 2), jnp.where(sound, precision, identity)

    start = jnp.zeros(shape), jnp.broadcast_to(identity, (shape[0], *shape))
    return lax.fori_loop(0, NEWTON_STEPS, improved, start)


_whiteners = jax.vmap(whitener, -1, -1)


def _proposed(mode: Array, precision: Array, noise: Array, unsteered: Array) -> tuple[Array, Array]:
    """The scores, and the log of their prior density over that of the mixture of steered and unsteered particles."""
    whiten = _whiteners(precision)
    scores = jnp.where(unsteered, noise, mode + summed(whiten * noise[:, None]))
    gap = scores - mode
    distance = jnp.where(unsteered, summed(gap * summed(precision * gap, 1)), summed(noise**2))
    log_preference = (summed(scores**2) - distance) / 2 - summed(jnp.log(jax.vmap(diagonal, -1, -1)(whiten)))
    return scores, math.log(_ONE_UNSTEERED_IN) - jax.nn.softplus(log_preference + math.log(_ONE_UNSTEERED_IN - 1))
