"""The likelihood where nothing hidden and random reaches the data. One pass gives it exactly, with no filter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from popjax.backend.hoisting import scan_steps
from popjax.model.draws import Draw, Expected, Random
from popjax.system.protocol import State, StateSpace, joined, outline


def needs_no_filter(system: StateSpace, params: Any) -> bool:
    """Whether the state is deterministic, or no observation reads it."""
    _, first_scores, later_scores = outline(system, params)
    return first_scores + later_scores == 0 or not system.is_observed()


def smooth_log_likelihood(system: StateSpace, params: Any) -> Array:
    """The log likelihood with no count rounded, which can be differentiated."""
    return _one_pass(
        lambda t: Expected(), system, params, system.recorded if system.reads_path() else lambda state: {}
    )[0]


def expected_path(system: StateSpace, params: Any) -> dict[str, Array]:
    """The recorded states when every draw is its mean."""
    return _one_pass(lambda t: Expected(), system, params, system.recorded)[1]


def exact_path(seed: Array, system: StateSpace, params: Any) -> tuple[Array, dict[str, Array]]:
    """The log likelihood, and the recorded states of one path, each of shape (steps, ...)."""
    return _one_pass(lambda t: Random(seed, t, jnp.arange(1)), system, params, system.recorded)


def _one_pass(
    draw_at: Callable[[Any], Draw], system: StateSpace, params: Any, keep: Callable[[State], dict[str, Array]]
) -> tuple[Array, dict[str, Array]]:
    def weighed(state: State, t: Array) -> tuple[State, tuple[Array, dict[str, Array]]]:
        return system.carried(state), (jnp.sum(system.log_weight(params, state, t)), keep(state))

    def later(state: State, t: Array) -> Any:
        return weighed(system.step(draw_at(t), params, state, t), t)

    state, first = weighed(system.initial(draw_at(0), params), jnp.zeros((), int))
    increments, path = joined(first, scan_steps(later, state, system.steps)[1])
    path = jax.tree.map(lambda x: x[..., 0], path)
    return increments.sum() + system.side_log_likelihood(params) + system.path_log_likelihood(params, path), path
