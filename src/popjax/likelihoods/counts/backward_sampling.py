"""Draw the move by which each site reached its state, given the chances of the states before."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.likelihoods.counts.moves import Moves


class Weighed(NamedTuple):
    """A segment in one year, with the sites on the last axis.

    Attributes:
        weights, targets: for each move. Targets are None where the `Moves` know them.
        log_scale: that of what the weights were divided by, since many observations could underflow.
        shared: the log density of the surveys that see no site.
        invalid: for each state, whether it has an invalid rate.
    """

    weights: Array
    targets: Array | None
    log_scale: Array
    shared: Array
    invalid: Array


class Drawn(NamedTuple):
    """For each site: its move, the chance that this touched a bound, and whether it may have met an invalid rate."""

    source: Array
    outcomes: Array
    at_bound: Array
    invalid: Array


def drawn_from_list(moves: Moves, state: Array, before: Array, part: Weighed, uniform: Array) -> Drawn:
    options, odds = _leading_to(moves, state, before, part)
    edge = jnp.asarray(np.vstack([moves.counts, moves.outcomes]).max(0) == moves.bound)
    chosen = options[choice(odds, uniform), jnp.arange(len(state))]
    return Drawn(
        jnp.asarray(moves.sources)[chosen],
        jnp.asarray(moves.outcomes)[:, chosen],
        (odds * edge[options]).sum(0) / odds.sum(0),
        (part.invalid & (before > 1e-6)).any(0),
    )


def drawn_by_branching(
    moves: Moves, state: Array, before: Array, part: Weighed, matrix: Array, run: Callable[..., Any], uniforms: Array
) -> Drawn:
    """First the count before, and then how the two draws shared the count after. `run` is `Moves.run` for the year."""
    columns = jnp.broadcast_to(matrix.reshape(moves.states, moves.states, -1), (moves.states, *before.shape))
    odds = before * jnp.take_along_axis(columns, state[None, None], 1)[:, 0]
    source, first = choice(odds, uniforms[0]), jnp.minimum(jnp.arange(moves.states), state[:, None])
    outcomes = jnp.stack([first, state[:, None] - first])
    logs = jnp.where(jnp.arange(moves.states) <= state[:, None], run((source, outcomes))[0].log_mass, -jnp.inf)
    chosen = choice(jnp.exp(logs - logs.max(1, keepdims=True)).T, uniforms[1])
    # One animal's descendants have a bound of their own. Beyond what rounding explains, all that is missing is lost.
    prolific = jnp.where((moves.outcomes.sum(0) == moves.outcomes.max())[:, None], part.weights, 0.0).sum(0)
    prolific += jnp.maximum(1 - part.weights.sum(0) - 1e-5, 0)
    at_bound = odds[-1] / odds.sum(0) + source * prolific
    return Drawn(source, jnp.stack([chosen, state - chosen]), at_bound, part.invalid.any(0))


def _leading_to(moves: Moves, state: Array, before: Array, part: Weighed) -> tuple[Array, Array]:
    """For each site, a column of moves among which are all that lead to its `state`, and their odds."""
    if moves.targets is None:
        options, leads = (
            jnp.broadcast_to(jnp.arange(len(moves.sources))[:, None], part.weights.shape),
            part.targets == state,
        )
    else:
        order = np.argsort(moves.targets, kind="stable")
        firsts = np.searchsorted(moves.targets[order], np.arange(moves.states + 1))
        places = firsts[:-1] + np.arange(np.diff(firsts).max())[:, None]
        options = jnp.asarray(np.where(places < firsts[1:], order[np.minimum(places, len(order) - 1)], -1))[:, state]
        options, leads = jnp.maximum(options, 0), options >= 0
    weights, chances = (
        jnp.take_along_axis(values, index, 0, mode="clip")
        for values, index in ((part.weights, options), (before, jnp.asarray(moves.sources)[options]))
    )
    return options, jnp.where(leads, weights * chances, 0.0)


def choice(odds: Array, uniform: Array) -> Array:
    """A row for each column, by its odds; never one with none."""
    running = jnp.cumsum(odds, axis=0)
    return jnp.argmax((running >= uniform * running.max(0)) & (odds > 0), axis=0)
