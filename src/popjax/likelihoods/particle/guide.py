"""The guide: for each step, a normal proposal for its scores and a look-ahead at all later data.

The system is linearised about the Kalman smoother's path, and a backward information pass then gives the
exact answer for that linear model (Whiteley and Lee 2014; Vihola, Helske and Franks 2020).
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from popjax.backend.lanes import in_lanes
from popjax.backend.matrices import applied, product, triangular_inverse, whitener
from popjax.likelihoods.gaussian import heavy_tails
from popjax.likelihoods.gaussian.by_group import by_group
from popjax.likelihoods.gaussian.groups import Groups, Rows, find_groups
from popjax.likelihoods.gaussian.kalman import forward, smoothed_means
from popjax.likelihoods.gaussian.linearisation import Linear, Linearised
from popjax.model.readings import UNIFORM_REACH, Gaussian
from popjax.system.protocol import StateSpace, outline


class Steering(NamedTuple):
    """One step's guide, as a function of d, the previous state minus `reference`.

    The scores are normal with mean `mean + gain d` and covariance `spread spread'`, with `spread` triangular and
    `unspread` its inverse.
    The log density of this and all later data is near `slope'd - d'curvature d / 2`.
    """

    reference: Array
    mean: Array
    gain: Array
    spread: Array
    unspread: Array
    slope: Array
    curvature: Array


class StepGuide(NamedTuple):
    """One step's `steering` for each group, on a first axis, with the rows of its previous state and its scores."""

    steering: Steering
    state: Rows
    scores: Rows

    def _deviation(self, state: Array) -> Array:
        return self.state.split(state) - self.steering.reference[..., None]

    def steered(self, state: Array, noise: Array) -> Array:
        """The scores that standard normal `noise` becomes, given the previous state."""
        steering = self.steering
        shift = applied(steering.gain, self._deviation(state)) + applied(steering.spread, self.scores.split(noise))
        return self.scores.merge(steering.mean[..., None] + shift)

    def noise_for(self, state: Array, scores: Array) -> Array:
        """The inverse of `steered`."""
        steering = self.steering
        shift = self.scores.split(scores) - steering.mean[..., None] - applied(steering.gain, self._deviation(state))
        return self.scores.merge(applied(steering.unspread, shift))

    def widths(self) -> tuple[Array, Array]:
        """Each score's SD given the later ones, and its variance."""
        spread = self.steering.spread
        return self.scores.merge(jnp.diagonal(spread, axis1=1, axis2=2)), self.scores.merge((spread**2).sum(2))

    def look_ahead_terms(self, state: Array) -> Array:
        """Of shape (groups, rows, particles). A group's log look-ahead is the sum of its rows."""
        deviation = self._deviation(state)
        return deviation * (self.steering.slope[..., None] - applied(self.steering.curvature, deviation) / 2)


class Guide(NamedTuple):
    """The steering of the first step and of all later ones, by group."""

    groups: Groups
    first: Steering
    later: Steering

    def at_start(self) -> StepGuide:
        nothing = Rows(self.groups.state.positions[:, :0], 0)
        return StepGuide(self.first, nothing, self.groups.first_scores)

    def at(self, t: Array) -> StepGuide:
        return StepGuide(jax.tree.map(lambda x: x[:, t - 1], self.later), self.groups.state, self.groups.later_scores)


def _steer(step: Linear, reference: Array, scores: Array, after: tuple[Array, Array, Array]) -> Steering:
    """Take one step back from `after`: the next step's reference, slope and curvature."""
    known, (target, slope, curvature) = len(reference), after
    size, identity = len(step.state), jnp.eye(len(scores))
    by_state, by_scores = jnp.split(jnp.concatenate([step.state_jacobian, step.residual_jacobian]), [known], axis=1)

    def weighted(jacobian: Array) -> Array:
        return jnp.concatenate([product(curvature, jacobian[:size]), jacobian[size:] / step.variance[:, None]])

    stiffness = weighted(by_scores)
    force = jnp.concatenate([slope - (curvature * (step.state - target)).sum(1), -step.residual / step.variance])
    inverse = whitener(product(by_scores.T, stiffness) + identity)
    gain = -product(inverse.T, product(inverse, product(stiffness.T, by_state)))
    change = (inverse.T * (inverse * ((by_scores.T * force).sum(1) - scores)).sum(1)).sum(1)
    # What is left is worked out with the scores steered, as a sum of squares. Subtracting their part from the whole
    # would lose every digit where a survey is precise.
    closed = by_state + product(by_scores, gain)
    remaining = product(closed.T, weighted(closed)) + product(gain.T, gain)
    steered = ~step.switches[:, None]  # a switch follows the model, since its normal form means nothing
    spread = jnp.where(steered, inverse.T, identity)
    return Steering(
        reference=reference,
        mean=jnp.where(step.switches, 0.0, scores + change),
        gain=jnp.where(steered, gain, 0.0),
        spread=spread,
        unspread=triangular_inverse(spread),
        slope=(closed.T * (force - (stiffness * change).sum(1))).sum(1) - (gain.T * (scores + change)).sum(1),
        curvature=(remaining + remaining.T) / 2,
    )


def _within_reach(steering: Steering, bounded: Array) -> Steering:
    """The steering with its `bounded` scores clipped, since past a uniform draw's end every particle would be lost."""
    reach = jnp.where(bounded, UNIFORM_REACH - jnp.sqrt((steering.spread**2).sum(1)) / 2, jnp.inf)
    return steering._replace(mean=jnp.clip(steering.mean, -reach, reach))


def _truncated(steering: Steering, bounded: Array) -> Steering:
    """The first step's steering, given that its uniform draws lie in range. The other scores move to make up for them.

    Each one that is near its end is cut off there in turn, and the law is matched by a normal one again.
    """

    def cut_off(moments: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        mean, covariance = moments
        column, variance = covariance[index], covariance[index, index]
        beyond = (jnp.abs(mean[index]) - UNIFORM_REACH) / jnp.sqrt(variance)
        near, root = bounded[index] & (beyond > -1), jnp.sqrt(beyond**2 + 8 / math.pi)
        # The mean falls by the normal hazard, near (beyond + root) / 2, whose slope is the share of variance lost.
        fall = jnp.where(near, jnp.sign(mean[index]) * (beyond + root) / 2 / jnp.sqrt(variance), 0.0)
        lost = jnp.where(near, jnp.minimum((1 + beyond / root) / 2, 0.95), 0.0)
        moments = mean - fall * column, covariance - lost / variance * jnp.outer(column, column)
        return moments, lost / (1 - lost) / variance

    moments = steering.mean, product(steering.spread, steering.spread.T)
    (mean, _), precisions = lax.scan(cut_off, moments, jnp.arange(len(bounded)))
    spread = whitener(product(steering.unspread.T, steering.unspread) + jnp.diag(precisions)).T
    return steering._replace(mean=mean, spread=spread, unspread=triangular_inverse(spread))


def _or_unguided(steering: Steering) -> Steering:
    """Where the linearisation broke down, steer nothing, which is the bootstrap filter."""
    finite = jnp.isfinite(
        steering.mean.sum() + steering.slope.sum() + steering.curvature.sum() + steering.unspread.sum()
    )
    identity = jnp.eye(len(steering.mean))
    plain = jax.tree.map(jnp.zeros_like, steering)._replace(spread=identity, unspread=identity)
    return jax.tree.map(lambda guided, unguided: jnp.where(finite, guided, unguided), steering, plain)


def build_guide(system: StateSpace, params: Any) -> Guide:
    groups = find_groups(system, params)
    backward = partial(_backward, uniform_start=_starts_uniformly(system, params))
    steering = in_lanes(lambda params: by_group(backward, system, params, groups))
    return Guide(groups, *steering(jax.tree.map(lax.stop_gradient, params)))


def _starts_uniformly(system: StateSpace, params: Any) -> bool:
    draw = Gaussian(jnp.zeros((outline(system, params).first_scores, 1)))
    jax.eval_shape(lambda params: system.initial(draw, params), params)
    return bool(draw.bounded().any())


def _backward(model: Linearised, uniform_start: bool) -> tuple[Steering, Steering]:
    states, first_scores, later_scores = smoothed_means(*forward(model))

    def steer(step: Linear, *about: Any, truncate: bool = False) -> Steering:
        steering = _steer(heavy_tails.as_smoothed(step) if model.system.has_heavy_tails() else step, *about)
        return _or_unguided(_within_reach(_truncated(steering, step.bounded) if truncate else steering, step.bounded))

    def back(after: tuple[Array, Array, Array], inputs: tuple[Array, Array, Array]) -> tuple[Any, Steering]:
        t, previous, scores = inputs
        previous = model.plausible(previous)
        steering = steer(model.later(t, previous, scores), previous, scores, after)
        return (steering.reference, steering.slope, steering.curvature), steering

    nothing = (jnp.zeros(model.size), jnp.zeros(model.size), jnp.zeros((model.size, model.size)))
    after, later = lax.scan(back, nothing, (jnp.arange(1, model.system.steps), states[:-1], later_scores), reverse=True)
    return steer(model.first(first_scores), jnp.zeros(0), first_scores, after, truncate=uniform_start), later
