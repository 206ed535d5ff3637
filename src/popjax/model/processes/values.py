"""Blocks that name, remember or set values by expression."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError, located
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.names import Rate
from popjax.model.processes.base import Block, stacked

LONGEST_DELAY = 1000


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
    """Remember a value from an earlier step.

    Attributes:
        variable: the name by which rates read it.
        value: what to remember, worked out at this point of the step.
        years: how long ago, in a model whose steps are years.
        steps: the same, for steps of any length.
        history: what is remembered of the first step and those before it. It is a list with the oldest first, or a
            rate of each step's covariates and parameters. By default, all have the first step's `value`.
    """

    variable: str
    value: Rate
    _: KW_ONLY
    years: int = 1
    steps: int | None = None
    history: Rate | Sequence[Rate] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.delay, int) or not 1 <= self.delay <= LONGEST_DELAY:
            raise InputError(f"`years` or `steps` is a whole number from 1 to {LONGEST_DELAY:,}.")
        if self.steps is not None and self.years != 1:
            raise InputError("`years` and `steps` are the same thing. Give one.")
        if isinstance(self.history, list | tuple) and len(self.history) != self.delay:
            raise InputError(f"`history` needs {self.delay} values, with the oldest first.")

    @property
    def delay(self) -> int:
        return self.years if self.steps is None else self.steps

    def begin(self, draw: Draw, context: Context) -> None:
        value = context.classes.lift(context.rate(self.value))
        shape = (self.delay, *value.shape[:-1], draw.particles)
        queue = value if self.history is None else stacked([*self._past(context), value])[:-1]
        if queue.shape[-len(shape) + 1 : -1] != value.shape[:-1]:
            raise InputError("`history` varies between classes that `value` does not. Give them the same dimensions.")
        context.memory[self.variable] = jnp.broadcast_to(queue, shape)

    def _past(self, context: Context) -> list[Array]:
        with located("history"):
            if isinstance(self.history, list | tuple):
                values = [context.rate(rate) for rate in self.history]
            else:
                values = [context.earlier(back).rate(self.history) for back in range(self.delay)[::-1]]  # type: ignore[arg-type]
        return [context.classes.lift(value) for value in values]

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        queue = context.memory[self.variable]
        newest = jnp.broadcast_to(context.classes.lift(context.rate(self.value)), queue.shape[1:])
        context.memory[self.variable] = jnp.concatenate([queue[1:], newest[None]])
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
