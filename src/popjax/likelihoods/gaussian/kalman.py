"""The extended Kalman filter and smoother: differentiable, exact for linear Gaussian models, else approximate.

States are flat vectors; for a `Model` they are the counts in storage order, then what processes remember.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from popjax.backend.hoisting import scan_steps
from popjax.backend.matrices import diagonal, product, whitener
from popjax.likelihoods.gaussian import heavy_tails
from popjax.likelihoods.gaussian.by_group import by_group
from popjax.likelihoods.gaussian.groups import find_groups
from popjax.likelihoods.gaussian.linearisation import Linear, Linearised
from popjax.model.readings import Gaussian
from popjax.system.protocol import StateSpace, joined, outline, unflatten


class Moments(NamedTuple):
    """A normal distribution for the state at each step."""

    mean: Float[Array, "steps states"]
    covariance: Float[Array, "steps states states"]


class KalmanFiltered(NamedTuple):
    """The Gaussian log likelihood, each step's part in it, and the states before and after each step's data."""

    log_likelihood: Float[Array, ""]
    increments: Float[Array, " steps"]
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


def _pooled(step: Linear) -> Linear:
    """As few residuals as the step has inputs, which say the same of those and give the same likelihood."""
    scale = lax.rsqrt(step.variance)
    jacobian, residual = step.residual_jacobian * scale[:, None], step.residual * scale
    information = product(jacobian.T, jacobian)
    whiten = whitener(information + np.eye(len(information)) * (1e-5 * diagonal(information) + 1e-12))
    pooled = (whiten * (jacobian * residual[:, None]).sum(0)).sum(1)
    return step._replace(
        residual=pooled,
        residual_jacobian=product(whiten, information),
        variance=jnp.ones_like(pooled),
        constant=step.constant + jnp.log(scale).sum() - ((residual**2).sum() - (pooled**2).sum()) / 2,
    )


def forward(
    model: Linearised, keep: Callable[[Update], Any] = lambda update: update, pool: bool = True
) -> tuple[Any, Any]:
    """What `keep` takes from the first step's update, and from those of all later steps.

    With `pool`, a step with many more observations than inputs costs time in proportion to their number.
    """

    def update(step: Linear, shift: Array, covariance: Array) -> Update:
        step = heavy_tails.as_predicted(step, shift, covariance) if model.system.has_heavy_tails() else step
        step = model.amid_others(step, shift, covariance)
        observations, inputs = step.residual_jacobian.shape
        return _update(_pooled(step) if pool and 0 < inputs < observations / 2 - 2 else step, shift, covariance)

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

    def total_and_path(model: Linearised) -> tuple[Array, ...]:
        first, later = forward(model)
        return first.increment + later.increment.sum(), *smoothed_means(first, later)

    groups, side = find_groups(system, params), system.side_log_likelihood(params)
    if not system.reads_path():
        return by_group(total, system, params, groups).sum() + side
    totals, states, first, later = by_group(total_and_path, system, params, groups)
    merged = (
        rows.merge(jnp.moveaxis(x, 1, -1)).T for rows, x in ((groups.state, states), (groups.later_scores, later))
    )
    return totals.sum() + side + _along_the_mean(system, params, groups.first_scores.merge(first), *merged)


def _along_the_mean(system: StateSpace, params: Any, first: Array, states: Array, later: Array) -> Array:
    """The log likelihood of the data that read a whole path, as if the smoothed states and scores were known."""
    template = outline(system, params).carried

    def step(t: Array, previous: Array, scores: Array) -> dict[str, Array]:
        state = system.plausible(unflatten(template, previous[:, None]))
        return system.recorded(system.step(Gaussian(scores[:, None]), params, state, t))

    start = system.recorded(system.initial(Gaussian(first[:, None]), params))
    path = joined(start, jax.vmap(step)(jnp.arange(1, system.steps), states[:-1], later))
    # What is carried is known without a step, and often that is all that the data read.
    path |= jax.vmap(lambda state: system.recorded(system.plausible(unflatten(template, state[:, None]))))(states)
    return system.path_log_likelihood(params, {name: values[..., 0] for name, values in path.items()})


def kalman_filter(system: StateSpace, params: Any) -> KalmanFiltered:
    """The Gaussian approximation to the log likelihood, and to the predicted and filtered states.

    Args:
        system: from `popjax.bind` or `popjax.FromFunctions`.
        params: the parameters by name.
    """
    updates = forward(Linearised(system, params))
    increments, predicted, filtered = joined(*(update[:3] for update in updates))
    total = increments.sum() + system.side_log_likelihood(params)
    if system.reads_path():
        states, first, later = smoothed_means(*updates)
        total += _along_the_mean(system, params, first, states, later)
    return KalmanFiltered(total, increments, predicted, filtered)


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
    """The Gaussian approximation to the state at each step, given all the data.

    Args:
        system: from `popjax.bind` or `popjax.FromFunctions`.
        params: the parameters by name.
    """
    first, later = forward(Linearised(system, params))
    size = len(first.filtered.mean)

    def back(information: Array, update: Update) -> tuple[Array, Array]:
        seen = update.residual_jacobian[:, :size]
        passed = update.state_jacobian[:, :size] - product(update.gain.T, seen)
        return product(seen.T, seen) + product(passed.T, product(information, passed)), information

    information = joined(*lax.scan(back, jnp.zeros((size, size)), later, reverse=True))
    filtered = joined(first.filtered, later.filtered).covariance
    return Moments(smoothed_means(first, later)[0], filtered - product(filtered, product(information, filtered)))
