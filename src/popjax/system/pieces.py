"""Processes in a step that surveys have cut into pieces.

The Repeat runs in every piece. Processes before it run in the first piece of a whole step, and those after it in the
last. Named values are held from piece to piece, so they mean what they would in a whole step.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from popjax.model.context import Context
from popjax.model.draws import for_each_particle
from popjax.model.processes.base import names_flows
from popjax.system.times import only_repeat

if TYPE_CHECKING:
    from popjax.system.model_system import System

_HELD = "held."
HELD_START = f"memory.{_HELD}start"
"""Where a recorded path has the counts at the start of each whole step."""


def first_memory(system: "System", counts: Array) -> dict[str, Array]:
    """Room for the values that are held."""
    totals = {*system.model.derived, *system.model.totals.values()}
    shapes = {name: shape for name, shape in system.layout.outputs if name not in totals}
    room = {name: jnp.zeros((*shape, counts.shape[-1])) for name, shape in shapes.items()}
    return {_HELD + name: x for name, x in (room | {"start": counts}).items()}


def hold_start(system: "System", context: Context, t: Any) -> None:
    """Make `start` the counts at the start of the whole step."""
    start = jnp.where(system.opens_a_step(t), context.values["start"], context.memory[_HELD + "start"])
    context.values["start"] = context.memory[_HELD + "start"] = start


def in_piece(system: "System", name: str, context: Context, t: Any, run: Callable[[], Array]) -> Array:
    """The counts after a process, which `run` applies, if it is due in piece t."""
    order, opens = list(system.model.year), system.opens_a_step(t)
    place = order.index(name) - order.index(only_repeat(system.model))
    due = True if place == 0 else opens if place < 0 else system.closes_a_step(t)
    counts, memory, earlier = context.n, dict(context.memory), set(context.values)
    counts = jnp.where(due, run(), counts)
    context.memory.update({key: jnp.where(due, context.memory[key], old) for key, old in memory.items()})
    for key in [key for key in context.values if key not in earlier]:
        value, held = context.values[key], memory.get(_HELD + key, 0.0)
        if key in context._flows if place == 0 else names_flows(system.model.year[name]):
            value = jnp.where(due, value, 0.0) + jnp.where(opens, 0.0, held)
        else:
            value = jnp.where(due, value, held)
        context.values[key] = context.memory[_HELD + key] = for_each_particle(value, counts.shape[-1])
    return counts
