"""A filter that is stepped one observation at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError
from popjax.likelihoods.base import Status, status_of
from popjax.likelihoods.particle.loop import Loop, Swarm


class FilterState(NamedTuple):
    """A filter between two observations. It is a pytree of arrays, so it can be saved, or carried by a `scan`.

    Attributes:
        particles: their states, along the last axis. Those of a `Model` have `counts`. If they have their own
            parameters, this is a pair of those and the states.
        log_weights: normalised. With the particles, they are the filtered distribution.
        log_likelihood: of the data so far, and of any that read no state.
        status: the worst `Status` so far.
        ess: the effective number of particles.
        t: the number of the last step, from 0.
        seed: two words, from which all its random numbers come.
        founders: each particle's ancestor at the first step.
    """

    particles: Any
    log_weights: Array
    log_likelihood: Array
    status: Array
    ess: Array
    t: Array
    seed: Array
    founders: Array


def started(loop: Loop, seed: Array, side_log_likelihood: Array) -> FilterState:
    """The state after the first step."""
    (particles, log_weights, founders), figures = loop.start()
    value = figures.increment + jnp.where(jnp.isnan(side_log_likelihood), -jnp.inf, side_log_likelihood)
    status = jnp.maximum(figures.status, status_of(side_log_likelihood)).astype(jnp.int32)
    return FilterState(particles, log_weights, value, status, figures.ess, jnp.zeros((), int), seed, founders)


def stepped(loop: Loop, state: FilterState, covered: Any) -> FilterState:
    """The state after the next step. One that the data have not `covered` is refused, or under `jit` is invalid."""
    if not isinstance(covered, jax.core.Tracer) and not covered:
        raise InputError("the filter has reached the end of the data. Give it a longer system.")
    state = jax.tree.map(jnp.asarray, state)
    swarm, figures = loop.step(Swarm(state.particles, state.log_weights, state.founders), state.t + 1)
    return state._replace(
        particles=swarm.state,
        log_weights=swarm.log_weights,
        log_likelihood=jnp.where(covered, state.log_likelihood + figures.increment, jnp.nan),
        status=jnp.where(covered, jnp.maximum(state.status, figures.status), Status.INVALID).astype(jnp.int32),
        ess=figures.ess,
        t=state.t + 1,
        founders=swarm.founders,
    )
