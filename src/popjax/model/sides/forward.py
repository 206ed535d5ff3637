"""The hidden Markov model of one marked animal: its likelihood by the forward algorithm, and simulation from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.model.sides.segments import BLANK, RESTART, UNSEEN, WAITING
from popjax.random.numerics import summed

_LARGEST_UNROLLED = 3


class Chances(NamedTuple):
    """With the units on the last axis, which has a length of 1 where they are all alike.

    An animal that dies unreported, or leaves for good, is *gone*.
    """

    alive: Any
    """(states, units): the weight of each state at the start, with that of the first encounter."""
    gone: Any
    moves: Any
    """(steps, from, to, units): surviving, and then being in that state."""
    seen: Any
    """(steps, encounters, states, units): of each kind of encounter, for an animal alive in that state."""
    found: Any
    """The same, for an animal that has just died, by its last state."""
    found_later: Any
    """(encounters,): for an animal that is gone."""


def _applied(table: Array, weights: Array) -> Array:
    """A (from, to, units) table applied to (from, units) weights."""
    if table.shape[-1] == 1 and min(table.shape[:2]) > _LARGEST_UNROLLED:
        return jnp.matmul(table[..., 0].T, weights, precision="highest")
    return summed(table * weights[:, None])


def forward(chances: Chances, follows: Array) -> tuple[Array, Array]:
    """The total weight at the start; and (steps, 1 + encounters, units), each event's chance given those followed."""
    kinds = np.arange(1, chances.seen.shape[1] + 1)[:, None]

    def scaled(alive: Array, gone: Array) -> tuple[Array, Array]:
        total = summed(alive) + gone
        scale = 1 / jnp.where(total > 1e-30, total, 1.0)
        return alive * scale, gone * scale

    def step(state: tuple[Array, Array], now: tuple[Array, ...]) -> Any:
        (alive, gone), (moves, seen, found, follow) = state, now
        arrived, died = _applied(moves, alive), alive * (1 - summed(moves, 1))
        missed = arrived * (1 - summed(seen))
        lost = gone * (1 - chances.found_later.sum()) + summed(died * (1 - summed(found)))
        events = _applied(seen.swapaxes(0, 1), arrived) + _applied(found.swapaxes(0, 1), died)
        events += chances.found_later[:, None] * gone
        met = arrived * _applied(seen, (follow == kinds).astype(float))
        after = scaled(
            jnp.where(follow == BLANK, arrived, jnp.where(follow == UNSEEN, missed, met)),
            jnp.where(follow == BLANK, gone + summed(died), jnp.where(follow == UNSEEN, lost, 0.0)),
        )
        after = jax.tree.map(lambda old, new: jnp.where(follow == WAITING, old, new), state, after)
        return after, jnp.concatenate([(summed(missed) + lost)[None], events])

    start = scaled(chances.alive, chances.gone)
    return summed(chances.alive) + chances.gone, lax.scan(step, start, (*chances[2:5], follows))[1]


def simulated(chances: Chances, units: np.ndarray, design: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Events like the `design`, (steps, animals), for animals of these `units`. Once found dead, one is blank."""
    states, encounters = len(chances.alive), chances.seen.shape[1]
    moves, seen, found = (np.broadcast_to(x, (*x.shape[:-1], len(chances.gone))) for x in chances[2:5])
    chances = chances._replace(moves=moves, seen=seen, found=found)

    def choose(weights: np.ndarray) -> np.ndarray:
        """The position of each column's outcome; one beyond the last with the chance that is left."""
        return (rng.random(weights.shape[1]) >= np.cumsum(weights, axis=0)).sum(0)

    alive = chances.alive[:, units]
    state, ended = choose(alive / (alive.sum(0) + chances.gone[units])), np.zeros(len(units), bool)
    events = design.copy()
    for step, planned in enumerate(design):
        gone, before = state == states, np.minimum(state, states - 1)
        state = np.where(gone, states, choose(chances.moves[step, before, :, units].T))
        live = chances.seen[step, :, np.minimum(state, states - 1), units].T
        dead = np.where(gone, chances.found_later[:, None], chances.found[step, :, before, units].T)
        event = (choose(np.where(state < states, live, dead)) + 1) % (encounters + 1)
        events[step] = np.where(ended, BLANK, np.where(planned < UNSEEN, planned, event))
        ended |= (planned >= UNSEEN) & (state == states) & (event > UNSEEN)
        state = np.where((planned == RESTART) & ~ended, 0, state)
    return events
