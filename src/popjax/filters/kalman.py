"""The extended Kalman filter and smoother: differentiable, exact for linear Gaussian models, else approximate.

States are flat vectors; for a `Model` they are the counts in storage order, then what processes remember.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.compiling.hoisting import scan_steps
from popjax.filters import tails
from popjax.filters.by_group import by_group
from popjax.filters.groups import find_groups
from popjax.filters.linear import Linear, Linearised
from popjax.filters.matrices import diagonal, product, whitener
from popjax.model.statespace import StateSpace, joined


class Moments(NamedTuple):
    """A normal distribution for the state at each step."""

    mean: Array
    covariance: Array


class KalmanFiltered(NamedTuple):
    log_likelihood: Array
    increments: Array
    predicted: Moments
    filtered: Moments


class Update(NamedTuple):
    """One step of the filter. Residuals are whitened, so that their predicted covariance is the identity."""

    increment: Array
    predicted: Moments
    filtered: Moments
    state_jacobian: Array
    residual_jacobian: Array
    residual: Array
    gain: Array
    """The covariance of the whitened residuals with the predicted state."""
    log_precision: Array
    """For each residual, minus the log of its SD given the ones before it."""


def _update(step: Linear, shift: Array, covariance: Array) -> Update:
    """Predict and update, from a previous state that lies `shift` away from where `step` was linearised."""
    size, known = len(step.state), len(shift)
    jacobian = jnp.concatenate([step.state_jacobian, step.residual_jacobian])
    mean = jnp.concatenate([step.state, step.residual]) + (jacobian[:, :known] * shift).sum(1)
    spread = jnp.concatenate([product(jacobian[:, :known], covariance), jacobian[:, known:]], axis=1)
    joint = product(spread, jacobian.T)
    whiten = whitener(joint[size:, size:] + np.eye(len(step.variance)) * step.variance)
    residual, gain = (whiten * mean[size:]).sum(1), product(whiten, joint[size:, :size])
    predicted = Moments(mean[:size], joint[:size, :size])
    updated = predicted.covariance - product(gain.T, gain)
    filtered = Moments(predicted.mean - (gain.T * residual).sum(1), (updated + updated.T) / 2)
    log_precision = jnp.log(diagonal(whiten))
    increment = step.constant - 0.5 * (residual**2).sum() + log_precision.sum()
    return Update(
        increment,
        predicted,
        filtered,
        step.state_jacobian,
        product(whiten, step.residual_jacobian),
        residual,
        gain,
        log_precision,
    )


def forward(model: Linearised, keep: Callable[[Update], Any] = lambda update: update) -> tuple[Any, Any]:
    """What `keep` takes from the first step's update, and from those of all later steps."""

    def update(step: Linear, shift: Array, covariance: Array) -> Update:
        step = tails.as_predicted(step, shift, covariance) if model.system.has_heavy_tails() else step
        return _update(model.amid_others(step, shift, covariance), shift, covariance)

    def later(previous: Moments, t: Array) -> tuple[Moments, Any]:
        point = model.plausible(previous.mean)
        new = update(model.later(t, point, jnp.zeros(model.later_scores)), previous.mean - point, previous.covariance)
        return new.filtered, keep(new)

    first = update(model.first(jnp.zeros(model.first_scores)), jnp.zeros(0), jnp.zeros((0, 0)))
    return keep(first), scan_steps(later, first.filtered, model.system.steps)[1]


def gaussian_log_likelihood(system: StateSpace, params: Any) -> Array:
    """The log likelihood of `kalman_filter`, but group by group in a large system, which approximates it further."""

    def total(model: Linearised) -> Array:
        first, later = forward(model, lambda update: update.increment)
        return first + later.sum()

    return by_group(total, system, params, find_groups(system, params)).sum() + system.side_log_likelihood(params)


def kalman_filter(system: StateSpace, params: Any) -> KalmanFiltered:
    """The Gaussian approximation to the log likelihood, and to the predicted and filtered states."""
    increments, predicted, filtered = joined(*(update[:3] for update in forward(Linearised(system, params))))
    return KalmanFiltered(increments.sum() + system.side_log_likelihood(params), increments, predicted, filtered)


def smoothed_means(first: Update, later: Update) -> tuple[Array, Array, Array]:
    """The smoothed states, first scores and later scores, by the disturbance smoother (Koopman 1993)."""
    size = len(first.filtered.mean)

    def back(pull: Array, update: Update) -> tuple[Array, Any]:
        surprise = update.residual + (update.gain * pull).sum(1)
        inputs = (update.state_jacobian.T * pull).sum(1) - (update.residual_jacobian.T * surprise).sum(1)
        return inputs[:size], (update.filtered.mean + (update.filtered.covariance * pull).sum(1), inputs)

    pull, (states, inputs) = lax.scan(back, jnp.zeros(size), later, reverse=True)
    state, first_scores = back(pull, first)[1]
    return joined(state, states), first_scores, inputs[:, size:]


def kalman_smoother(system: StateSpace, params: Any) -> Moments:
    """The Gaussian approximation to the state at each step, given all the data."""
    first, later = forward(Linearised(system, params))
    size = len(first.filtered.mean)

    def back(information: Array, update: Update) -> tuple[Array, Array]:
        seen = update.residual_jacobian[:, :size]
        passed = update.state_jacobian[:, :size] - product(update.gain.T, seen)
        return product(seen.T, seen) + product(passed.T, product(information, passed)), information

    information = joined(*lax.scan(back, jnp.zeros((size, size)), later, reverse=True))
    filtered = joined(first.filtered, later.filtered).covariance
    return Moments(smoothed_means(first, later)[0], filtered - product(filtered, product(information, filtered)))
