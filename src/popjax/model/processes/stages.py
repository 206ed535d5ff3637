"""Blocks that move animals between ages or stages."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.fusion import unfused
from popjax.model.classes import Selection, Selector
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.names import Rate, check_range
from popjax.model.processes.base import Block, arrow, stacked
from popjax.random.numerics import add_up


def _split_last(values: Array, axis: int) -> tuple[Array, Array]:
    return lax.slice_in_dim(values, 0, -1, axis=axis), lax.slice_in_dim(values, -1, None, axis=axis)


def _padded(values: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(values, [(before, after) if i == axis % values.ndim else (0, 0) for i in range(values.ndim)])


@partial(unfused, static_argnums=(1, 2))
def _aged(counts: Array, axis: int, plus_group: bool) -> Array:
    younger, oldest = _split_last(counts, axis)
    aged = _padded(younger, axis, 1, 0)
    return aged + _padded(oldest, axis, younger.shape[axis], 0) if plus_group else aged


@dataclass(frozen=True, kw_only=True)
class Aging(Block):
    """Every animal moves to the next class.

    Attributes:
        along: the dimension; by default, the first.
        among: the classes that take part; by default, all.
        plus_group: whether the oldest class keeps its animals. If not, they are lost.
    """

    along: str | None = None
    among: Selector = None
    plus_group: bool = True

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        group = context.classes.select(self.among)
        return group.put(counts, _aged(group.take(counts), context.classes.axis(self.along), self.plus_group))


@dataclass(frozen=True)
class Growth(Block):
    """Some animals move to the next stage. The last stage stays.

    Attributes:
        rate: the chance of moving up.
        along: the dimension; by default, the first.
        among: the classes that take part; by default, all.
    """

    rate: Rate
    _: KW_ONLY
    along: str | None = None
    among: Selector = None

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        group, axis = context.classes.select(self.among), context.classes.axis(self.along)
        rate = group.take(context.probability(self.rate))
        rate = _split_last(rate, axis)[0] if rate.shape[axis] > 1 else rate
        grown = draw.binomial(_split_last(group.take(counts), axis)[0], rate)
        return group.add(counts, _padded(grown, axis, 1, 0) - _padded(grown, axis, 0, 1))


@dataclass(frozen=True)
class Transition(Block):
    """Animals change class at once, and the rest stay.

    Attributes:
        moves: chances such as `{"juvenile -> adult": "p"}`. Those out of one class compete, so they sum to at most 1.
        record: a name for the numbers that moved, by the class that they left.
    """

    moves: Mapping[str, Rate]
    _: KW_ONLY
    record: str | None = None

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        moves = [(*arrow(context.classes, text), context.probability(rate)) for text, rate in self.moves.items()]
        slots, chances = in_slots([(source, chance) for source, _, chance in moves])
        leaving = sum(chances, jnp.zeros(()))
        leaving = check_range(jnp.where(abs(leaving - 1) < 1e-6, 1.0, leaving), "the sum of a class's moves", 1)
        outcomes = draw.multinomial(counts, stacked([*chances, 1 - leaving]))
        after = outcomes[-1]
        context.record(self.record, counts - after)
        for (source, target, _), slot in zip(moves, slots, strict=True):
            after = arrived(after, source, target, outcomes[slot])
        return after


def in_slots(exits: Sequence[tuple[Selection, Array]]) -> tuple[list[int], list[Array]]:
    """For each way out of some classes, the outcome of a multinomial draw that holds it; and each outcome's rate.

    Exits from different classes share an outcome, so the draws grow with the exits of one class only.
    """
    used: list[np.ndarray] = []
    rates: list[Array] = []
    slots = []
    for source, rate in exits:
        slot = next((i for i, mask in enumerate(used) if not (mask & source.mask).any()), len(used))
        if slot == len(used):
            used.append(np.array(False))
            rates.append(jnp.zeros(()))
        used[slot] = used[slot] | source.mask
        rates[slot] = jnp.where(source.mask, rate, rates[slot])
        slots.append(slot)
    return slots, rates


def arrived(counts: Array, source: Selection, target: Selection, leavers: Array) -> Array:
    """The counts with the `leavers` of the source's classes added to the target's."""
    return source.moved_to(target).add(counts, add_up(source.take(leavers), target.axes))
