"""Short steps within a step."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError, located, one_of
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.names import STATE, Within
from popjax.model.processes.base import Block, Process, applied, by_name, names_flows
from popjax.model.readings import Expected

MOST_REPEATS = 10_000


@dataclass(frozen=True)
class Repeat(Block):
    """Run some processes several times within a step. Their rates may read `dt`, the length of one repeat, and `time`.

    What they `record` is added up over the repeats. A `variable` keeps its last value.

    Attributes:
        times: how often in a whole step.
        processes: those of one repeat, in order.
        add_up: variables to add up too.
    """

    times: int
    processes: Sequence[Process]
    _: KW_ONLY
    add_up: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.times, int) or not 1 <= self.times <= MOST_REPEATS or not self.processes:
            raise InputError(f"a Repeat needs `processes`, and a whole number of `times` from 1 to {MOST_REPEATS:,}.")
        if any(isinstance(process, Repeat) for process in self.processes):
            raise InputError("a Repeat cannot hold another. Put the two one after the other.")

    @property
    def inner(self) -> dict[str, Process]:
        return by_name(self.processes)

    def begin(self, draw: Draw, context: Context) -> None:
        for name, process in self.inner.items():
            if isinstance(process, Block):
                with located(f"process '{name}'"):
                    process.begin(self._source(draw), context)

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        most, needed = context._inputs.repeats(self.times, context._t)
        flows = set(self.add_up)

        def once(draw: Draw, index: Array, counts: Array, memory: dict[str, Array]) -> tuple[Any, Any, Any]:
            within = context._with(
                _draw=draw,
                _within=Within(self.times, jnp.minimum(index, needed - 1)),
                values=context.values | {"n": counts},
                memory=dict(memory),
            )
            for name, process in self.inner.items():
                earlier = set(within.values)
                within.values["n"] = applied(name, process, draw, within)
                flows.update(set(within.values) - earlier if names_flows(process) else ())
            named = {name: x for name, x in within.values.items() if name not in context.values}
            return within.n, within.memory, named

        def step(draw: Draw, index: Array, before: tuple[Any, Any, Any]) -> Any:
            counts, memory, named = once(draw, index, *before[:2])
            after = counts, memory, {name: x + before[2][name] if name in flows else x for name, x in named.items()}
            if isinstance(needed, int):
                return after
            return jax.tree.map(lambda new, old: jnp.where(index < needed, new, old), after, before)

        shapes = jax.eval_shape(lambda: once(Expected(draw.particles), jnp.zeros((), int), counts, context.memory)[2])
        for name in self.add_up:
            one_of("variable", name, shapes)
        counts, memory, named = draw.repeat(most, step, (counts, context.memory, jax.tree.map(jnp.zeros_like, shapes)))
        context.memory.update(memory)
        context.values.update(named)
        context._flows.update(flows)
        context.reads.add(STATE)
        return counts
