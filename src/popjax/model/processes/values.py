"""Blocks that name, remember or set values by expression."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError, located
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.names import LONGEST_LAG, Rate
from popjax.model.processes.base import Block


@dataclass(frozen=True)
class Let(Block):
    """Name a value at this point of the year.

    Attributes:
        variable: its name for the rest of the year.
        value: what to work out now.
        by: dimensions with a separate draw of its random functions for each label.
    """

    variable: str
    value: Rate
    _: KW_ONLY
    by: str | Sequence[str] = ()

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        context.record(self.variable, context.drawing(context.classes.shape_by(self.by), draw).rate(self.value))
        return counts


@dataclass(frozen=True)
class Lag(Block):
    """Remember a value from an earlier year.

    Attributes:
        variable: the name by which rates read it.
        value: what to remember, worked out at this point of the year.
        years: how long ago. Before there is such a year, the first year's value is used.
    """

    variable: str
    value: Rate
    _: KW_ONLY
    years: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.years, int) or not 1 <= self.years <= LONGEST_LAG:
            raise InputError(f"`years` is a whole number from 1 to {LONGEST_LAG}.")

    def begin(self, draw: Draw, context: Context) -> None:
        value = context.classes.lift(context.rate(self.value))
        context.memory[self.variable] = jnp.broadcast_to(value, (self.years, *value.shape[:-1], draw.particles))

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        queue = context.memory[self.variable]
        context.memory[self.variable] = jnp.roll(queue, -1, axis=0).at[-1].set(context.rate(self.value))
        context.record(self.variable, queue[0])
        return counts


@dataclass(frozen=True)
class Set(Block):
    """Replace the counts.

    Attributes:
        values: one rate, or a mapping from selectors to rates, applied in order. Random functions are drawn afresh for
            each class. A key `"let x"` names a value for the entries after it.
    """

    values: Rate

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        entries = self.values.items() if isinstance(self.values, Mapping) else [("all", self.values)]
        named = []
        for key, rate in entries:
            with located(f"'{key}'"):
                if str(key).startswith("let "):
                    named.append(key[4:].strip())
                    context.record(named[-1], context.drawing((), draw).rate(rate))
                    continue
                target = context.classes.select(key)
                cells = tuple(1 if p and len(p) == 1 else n for n, p in zip(target.shape, target.chosen, strict=True))
                counts = target.put(counts, target.take(context.classes.lift(context.drawing(cells, draw).rate(rate))))
                context.values["n"] = counts
        for name in named:
            del context.values[name]
        return counts
