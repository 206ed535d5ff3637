"""Blocks that add animals to the population."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError, one_of
from popjax.model.classes import Selector
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.names import Rate
from popjax.model.processes.base import Block, destination, stacked
from popjax.model.processes.values import Set
from popjax.model.readings import Expected
from popjax.random.numerics import add_up


@dataclass(frozen=True)
class Birth(Block):
    """Parents have offspring.

    Attributes:
        rate: the mean number of offspring of one parent.
        parents: a selector, or an expression such as `start['adult']`.
        into: the offspring's labels; they keep their parent's in the other dimensions. A mapping from labels to shares
            assigns sex or genotype at random.
        law: "poisson", "binomial" (at most one each) or "negative_binomial".
        size: for the negative binomial, the size of one parent's brood distribution. The smaller, the more variable.
        survival: the chance that one of the young lives to be counted, where the census comes before breeding. Only
            those that do are added. Their parents are then usually `start`, the animals of the last census.
        record: a name for the numbers added, by class.
    """

    rate: Rate
    _: KW_ONLY
    parents: Selector | Rate = None
    into: Selector | Mapping[str, Rate] = None
    law: str = "poisson"
    size: Rate | None = None
    survival: Rate | None = None
    record: str | None = None

    def __post_init__(self) -> None:
        one_of("law", self.law, ["poisson", "binomial", "negative_binomial"])
        if (self.law == "negative_binomial") != (self.size is not None):
            raise InputError("give `size` with law='negative_binomial', and only then.")

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        breeding, parents = context.animals(self.parents)
        selectors = list(self.into) if isinstance(self.into, Mapping) else [self.into]
        targets = [destination(context.classes, selector) for selector in selectors]
        if len({target.axes for target in targets}) != 1:
            raise InputError("every entry of `into` must name the same dimensions.")
        pooled = targets[0].axes
        rate = breeding.take((context.probability if self.law == "binomial" else context.amount)(self.rate))
        if self.survival is not None:  # each of the laws, when thinned, is the same law with a lower mean
            rate = rate * breeding.take(context.probability(self.survival, default=1))
        if self.law == "poisson":
            born = draw.poisson(add_up(parents * rate, pooled))
        else:
            size = breeding.take(context.amount(self.size or 0))
            alike = tuple(axis for axis in pooled if rate.shape[axis] == size.shape[axis] == 1)
            parents = add_up(parents, alike)
            binomial = self.law == "binomial"
            born = draw.binomial(parents, rate) if binomial else draw.negative_binomial(parents * rate, parents * size)
            born = add_up(born, pooled)
        if born.shape != breeding.moved_to(targets[0]).take(counts).shape:
            raise InputError("`parents` adds up a dimension, so `into` must say where in it the offspring go.")
        broods = born[None]
        if isinstance(self.into, Mapping):
            broods = draw.multinomial(born, breeding.take(stacked([context.amount(s) for s in self.into.values()])))
        after = counts
        for target, brood in zip(targets, broods, strict=True):
            after = breeding.moved_to(target).add(after, brood)
        context.record(self.record, after - counts)
        return after


@dataclass(frozen=True)
class Release(Block):
    """Animals arrive from outside.

    Attributes:
        number: how many join each class.
        into: the classes that they join; by default, all.
        law: "fixed" adds just that number. With "poisson" it is the mean, as for immigration.
        record: a name for the numbers added, by class.
    """

    number: Rate
    _: KW_ONLY
    into: Selector = None
    law: str = "fixed"
    record: str | None = None

    def __post_init__(self) -> None:
        one_of("law", self.law, ["fixed", "poisson"])

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        target = context.classes.select(self.into)
        number = context.number(self.number, Expected() if self.law == "poisson" else draw)
        number = jnp.broadcast_to(target.take(jnp.where(number >= 0, number, jnp.nan)), target.take(counts).shape)
        after = target.add(counts, draw.poisson(number) if self.law == "poisson" else number)
        context.record(self.record, after - counts)
        return after


@dataclass(frozen=True, kw_only=True)
class Immigration(Block):
    """A Poisson number of animals arrives.

    Attributes:
        rate: the mean number for each animal that was present at the start of the step.
        number: the mean number, in place of a rate.
        among: the classes that a `rate` counts; by default, all.
        into: the immigrants' labels. In each other dimension, such as site, every label has immigrants of its own.
        record: a name for the numbers added, by class.
    """

    rate: Rate | None = None
    number: Rate | None = None
    among: Selector = None
    into: Selector = None
    record: str | None = None

    def __post_init__(self) -> None:
        if (self.rate is None) == (self.number is None) or (self.rate is None and self.among is not None):
            raise InputError("an Immigration needs either a `number`, or a `rate` and perhaps `among`.")

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        target, residents = destination(context.classes, self.into), context.classes.select(self.among)
        if self.rate is None:
            mean = target.take(context.amount(self.number or 0.0))
        else:
            mean = add_up(residents.take(context.start) * residents.take(context.amount(self.rate)), target.axes)
            target = residents.moved_to(target)
        after = target.add(counts, draw.poisson(jnp.broadcast_to(mean, target.take(counts).shape)))
        context.record(self.record, after - counts)
        return after


@dataclass(frozen=True)
class Founding(Block):
    """Classes, such as sites, start in different years. Put it last. Those that have started by the first year of the
    model keep their `initial` counts.

    Attributes:
        year: the first of each class: usually a covariate, with one for each site.
        values: the counts in that year, written as `initial` is.
        before: the counts until then. Give 1 if a rate takes their log.
    """

    year: Rate
    values: Rate
    _: KW_ONLY
    before: Rate = 0.0

    def begin(self, draw: Draw, context: Context) -> None:
        context.values["n"] = self._waiting(context.n, context)

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        founders = Set(self.values)(draw, jnp.zeros_like(counts), context._with(values=dict(context.values)))
        founded_now = context.year == jnp.ceil(context.rate(self.year, default=-jnp.inf))
        return self._waiting(jnp.where(founded_now, founders, counts), context)

    def _waiting(self, counts: Array, context: Context) -> Array:
        return jnp.where(context.year < context.rate(self.year, default=-jnp.inf), context.rate(self.before), counts)
