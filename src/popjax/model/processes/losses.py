"""Blocks that take animals out of the population."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError
from popjax.model.classes import Selection, Selector
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.names import Rate
from popjax.model.processes.base import Block, affected, destination
from popjax.random.numerics import add_up


@dataclass(frozen=True)
class Survival(Block):
    """Each animal lives or dies, independently of the others.

    Attributes:
        rate: the chance of surviving. Classes that a mapping leaves out all survive.
        among: the classes at risk; by default, all.
        into: labels that all their survivors take, as when every age becomes "adult". Other labels are kept.
        record: a name for the numbers that died, by class.
    """

    rate: Rate
    _: KW_ONLY
    among: Selector = None
    into: Selector = None
    record: str | None = None

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        if self.into is not None:
            return self._pooled(draw, counts, context)
        alive = counts
        for at_risk, rate in affected(context.classes, self.rate, self.among):
            chance = at_risk.take(context.probability(rate, default=1))
            alive = at_risk.put(alive, draw.binomial(at_risk.take(counts), chance))
        context.record(self.record, counts - alive)
        return alive

    def _pooled(self, draw: Draw, counts: Array, context: Context) -> Array:
        """The counts with the survivors moved. Classes that share a rate and a destination share one draw."""
        at_risk, target = context.classes.select(self.among), destination(context.classes, self.into)
        chance = at_risk.take(context.probability(self.rate, default=1))
        alike = [axis for axis in target.axes if chance.shape[axis] == 1 and self.record is None]
        survivors = draw.binomial(add_up(at_risk.take(counts), alike), chance)
        if self.record is not None:
            context.record(self.record, counts - at_risk.put(counts, survivors))
        return at_risk.moved_to(target).add(at_risk.put(counts, 0.0), add_up(survivors, target.axes))


@dataclass(frozen=True)
class Harvest(Block):
    """Animals are taken, though never more than there are.

    Attributes:
        rate: the chance that an animal is taken.
        number: how many are taken, in place of a rate. It is shared among classes in proportion to their size; a
            mapping gives a total for each selector.
        among: the classes that are hunted; by default, all.
        record: a name for the numbers taken, by class.
    """

    rate: Rate | None = None
    _: KW_ONLY
    number: Rate | None = None
    among: Selector = None
    record: str | None = None

    def __post_init__(self) -> None:
        if (self.rate is None) == (self.number is None):
            raise InputError("a Harvest needs either `rate` or `number`, and not both.")
        if isinstance(self.number, Mapping) and self.among is not None:
            raise InputError("a `number` by class already says who is taken. Remove `among`.")

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        left = counts
        if self.rate is not None:
            for hunted, rate in affected(context.classes, self.rate, self.among):
                left = hunted.add(left, -draw.binomial(hunted.take(counts), hunted.take(context.probability(rate))))
        elif self.number is not None:
            quotas = self.number.items() if isinstance(self.number, Mapping) else [(self.among, self.number)]
            for selector, number in quotas:
                left = _remove(draw, left, context.classes.select(selector), draw.hold(context.number(number, draw)))
        context.record(self.record, counts - left)
        return left


def _remove(draw: Draw, counts: Array, hunted: Selection, number: Array) -> Array:
    present, number = hunted.take(counts), hunted.take(jnp.where(number >= 0, number, jnp.nan))
    pooled = [axis for axis in range(present.ndim - 1) if number.shape[axis] < present.shape[axis]]
    if not pooled:
        return hunted.add(counts, -jnp.minimum(number, present))
    front = tuple(range(len(pooled)))
    pools = jnp.moveaxis(present, pooled, front)
    running = jnp.cumsum(pools.reshape(-1, *pools.shape[len(pooled) :]), axis=0)
    share = jnp.minimum(jnp.squeeze(number, pooled) / jnp.maximum(running[-1], 1e-9), 1)
    # Rounding the running total keeps whole classes whole, and their sum exact.
    total = jnp.minimum(jnp.squeeze(number, pooled), running[-1:])
    whole = (running % 1 == 0).all(0) & (total % 1 == 0)
    so_far = jnp.where(whole, draw.round(running[:-1] * share), running[:-1] * share)
    taken = jnp.diff(jnp.concatenate([so_far, total]), axis=0, prepend=0).reshape(pools.shape)
    return hunted.add(counts, -jnp.minimum(jnp.moveaxis(taken, front, pooled), present))
