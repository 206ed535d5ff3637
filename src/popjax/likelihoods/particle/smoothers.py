"""Predicted, filtered and smoothed states at given parameters.

Each function returns equally weighted draws of the recorded states, of shape (steps, ..., draws).
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from popjax.likelihoods.particle.conditional import conditional_sweep
from popjax.likelihoods.particle.filter import Filter
from popjax.likelihoods.particle.loop import Generation, lineage
from popjax.likelihoods.particle.resampling import systematic
from popjax.random.scores import seed_from
from popjax.system.protocol import StateSpace

States = dict[str, Float[Array, "steps ... draws"]]


def _history(key: Array, system: StateSpace, params: Any, filter: Filter) -> tuple[Generation, Array]:
    run, choose = jax.random.split(key)
    return filter(run, system, params, history=True).history, choose


def _by_weight(key: Array, log_weights: Array) -> Array:
    return jax.vmap(systematic)(jax.random.split(key, len(log_weights)), jax.nn.softmax(log_weights))


def _at(states: States, positions: Array) -> States:
    return jax.vmap(lambda state, index: jax.tree.map(lambda x: x[..., index], state))(states, positions)


def predicted_states(key: Array, system: StateSpace, params: Any, filter: Filter) -> States:
    """Each step's state given the data before it. Particles must follow the model, so the filter is a bootstrap one.

    Args:
        key: any JAX key.
        system: from `popjax.bind` or `popjax.FromFunctions`.
        params: the parameters by name.
        filter: the filter to run. There is a draw for each of its particles.
    """
    history, key = _history(key, system, params, dataclasses.replace(filter, kind="bootstrap"))
    return _at(history.state, _by_weight(key, history.log_prior_weights))


def filtered_states(key: Array, system: StateSpace, params: Any, filter: Filter) -> States:
    """Each step's state given the data up to it.

    Args:
        key: any JAX key.
        system: from `popjax.bind` or `popjax.FromFunctions`.
        params: the parameters by name.
        filter: the filter to run. There is a draw for each of its particles.
    """
    return smoothed_states(key, system, params, filter, lag=0)


def smoothed_states(key: Array, system: StateSpace, params: Any, filter: Filter, lag: int | None = None) -> States:
    """Each step's state given all the data, by tracing ancestors.

    Args:
        key: any JAX key.
        system: from `popjax.bind` or `popjax.FromFunctions`.
        params: the parameters by name.
        filter: the filter to run. There is a draw for each of its particles.
        lag: use only this many later steps: an approximation, but one with more distinct early states.
    """
    if lag is not None and filter.kind == "grouped":  # its paths have seen all the data
        filter = dataclasses.replace(filter, kind="guided")
    history, key = _history(key, system, params, filter)
    chosen, steps = _by_weight(key, history.log_weights), jnp.arange(system.steps)
    if lag is None:
        return _at(history.state, lineage(history.parents, chosen[-1]))
    positions = chosen[jnp.minimum(steps + lag, system.steps - 1)]
    for back in range(min(lag, system.steps), 0, -1):
        parents = jnp.take_along_axis(history.parents[jnp.minimum(steps + back, system.steps - 1)], positions, 1)
        positions = jnp.where((steps + back < system.steps)[:, None], parents, positions)
    return _at(history.state, positions)


def conditional_states(key: Array, system: StateSpace, params: Any, particles: int, sweeps: int) -> States:
    """A Markov chain of smoothed paths by conditional SMC, exact for any number of particles after burn-in.

    Args:
        key: any JAX key.
        system: from `popjax.bind` or `popjax.FromFunctions`.
        params: the parameters by name.
        particles: how many each sweep has.
        sweeps: how many paths to draw.
    """
    seeds = jax.vmap(seed_from)(jax.random.split(key, sweeps + 1))

    def sweep(reference: Any, seed: Array) -> tuple[Any, States]:
        return conditional_sweep(seed, system, params, particles, reference)[:2]

    paths = lax.scan(sweep, sweep(None, seeds[0])[0], seeds[1:])[1]
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), paths)
