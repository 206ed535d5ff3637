"""The hidden Markov model of one marked animal: its likelihood by the forward algorithm, and simulation from it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.fusion import tuned_for_cpu
from popjax.backend.hoisting import scan_redoing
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


def _outcomes(chances: Chances) -> Array:
    """(steps, from, outcomes, units), so that one product gives all that a step needs.

    The outcomes are being alive in each state, dying, dying unreported, going unseen, and each kind of encounter.
    """
    moves, seen, found = chances[2:5]
    died = 1 - summed(moves, 2)
    unreported = died * (1 - summed(found, 1))
    unseen = summed(moves * (1 - summed(seen, 1))[:, None], 2) + unreported
    encounters = summed(moves[:, :, None] * seen[:, None], 3) + died[:, :, None] * found.swapaxes(1, 2)
    parts = moves, died[:, :, None], unreported[:, :, None], unseen[:, :, None], encounters
    return jnp.concatenate([jnp.broadcast_to(x, (*x.shape[:-1], encounters.shape[-1])) for x in parts], axis=2)


def forward(chances: Chances, follows: Array) -> tuple[Array, Array]:
    """The total weight at the start; and (steps, 1 + encounters, units), each event's chance given those followed."""
    states, kinds = len(chances.alive), np.arange(1, chances.seen.shape[1] + 1)[:, None]

    def given(alive: Array, gone: Array, chance: Array) -> tuple[Array, Array]:
        scale = 1 / jnp.where(chance > 1e-30, chance, 1.0)
        return alive * scale, gone * scale

    def step(state: tuple[Array, Array], now: tuple[Array, ...]) -> Any:
        (alive, gone), (outcomes, seen, follow) = state, now
        arrived, (died, unreported, unseen), encounters = jnp.split(_applied(outcomes, alive), [states, states + 3])
        still_gone = gone * (1 - chances.found_later.sum())
        unseen, encounters = unseen + still_gone, encounters + chances.found_later[:, None] * gone
        met = (follow == kinds).astype(float)

        def as_followed(if_blank: Any, if_unseen: Any, if_met: Any) -> Array:
            return jnp.where(follow == BLANK, if_blank, jnp.where(follow == UNSEEN, if_unseen, if_met))

        after = given(
            arrived * as_followed(1.0, 1 - summed(seen), _applied(seen, met)),
            as_followed(gone + died, still_gone + unreported, 0.0),
            as_followed(1.0, unseen, summed(met * encounters)),
        )
        after = jax.tree.map(lambda old, new: jnp.where(follow == WAITING, old, new), state, after)
        return after, jnp.concatenate([unseen[None], encounters])

    total = summed(chances.alive) + chances.gone
    start = given(chances.alive, chances.gone, total)
    inputs = _outcomes(chances), chances.seen, follows
    return total, (
        lax.scan(step, start, inputs) if tuned_for_cpu() else scan_redoing(step, start, inputs, len(follows))
    )[1]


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
