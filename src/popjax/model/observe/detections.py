"""Surveys that estimate how many animals they missed: closed captures, removals and distance sampling.

In each, a column is a binomial count of the animals that the columns before it left.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfc

from popjax import random
from popjax.errors import InputError
from popjax.model.context import Context
from popjax.model.names import Rate
from popjax.model.observe.base import Observation, Working
from popjax.model.observe.counts import Binomial
from popjax.model.processes.base import stacked
from popjax.model.readings import Random
from popjax.random.numerics import at_least, summed

Arguments = tuple[Array, Array]
"""The animals that are present; and for each column, the chance of each animal that it could hold."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


class _InTurn(Observation):
    kind: ClassVar[str] = "count"
    joint: ClassVar[bool] = True

    def _trials(self, column: int, present: Array, earlier: list[Array]) -> Array:
        """The animals that a column could hold, given the `earlier` columns."""
        return at_least(present - sum(earlier), 0)

    def _all_trials(self, observed: Array, present: Array) -> Array:
        return stacked([self._trials(column, present, list(observed[:column])) for column in range(len(observed))])

    def log_density(self, observed: Array, arguments: Arguments) -> Array:
        terms = random.binomial_log_density(observed, self._all_trials(observed, arguments[0]), arguments[1])
        return summed(terms.reshape(-1, terms.shape[-1]))

    def working(self, observed: Array, arguments: Arguments) -> Working:
        return Binomial(1).working(observed, (self._all_trials(observed, arguments[0]), arguments[1]))

    def mean(self, observed: Array, arguments: Arguments) -> Array:
        means: list[Array] = []
        for column, chance in enumerate(arguments[1]):
            means.append(self._trials(column, arguments[0], means) * chance)
        return stacked(means)

    def sample(self, draw: Random, observed: Array, arguments: Arguments) -> Array:
        counts: list[Array] = []
        for column, chance in enumerate(arguments[1]):
            counts.append(draw.binomial(self._trials(column, arguments[0], counts), chance))
        return stacked(counts)


@dataclass(frozen=True)
class ClosedCaptures(_InTurn):
    """Captures on several occasions of a year, during which no animal comes or goes.

    Attributes:
        first: for each occasion in order, the column of the animals that were caught for the first time that year, and
            the chance of that. With these alone, it is a removal survey.
        again: the same for animals that were caught again, from the second occasion on.
    """

    first: Mapping[str, Rate]
    _: KW_ONLY
    again: Mapping[str, Rate] | None = None

    def __post_init__(self) -> None:
        if len(self.first) < 2 or len(self.again or ()) not in (0, len(self.first) - 1):
            raise InputError("`first` needs a column for each of two or more occasions, and `again` one fewer.")
        if set(self.first) & set(self.again or ()):
            raise InputError("`first` and `again` name the same column. Give each its own.")

    @property
    def categories(self) -> list[str]:
        return [*self.first, *(self.again or ())]

    def arguments(self, context: Context) -> Arguments:
        rates = [*self.first.values(), *(self.again or {}).values()]
        return self._quantity(context), stacked([self._per_cell(context, context.probability(p)) for p in rates])

    def _trials(self, column: int, present: Array, earlier: list[Array]) -> Array:
        if column < len(self.first):
            return super()._trials(column, present, earlier)
        return sum(earlier[: column - len(self.first) + 1], jnp.zeros_like(present))


@dataclass(frozen=True)
class Distance(_InTurn):
    """Counts in bands of distance from a line or a point, on which every animal is seen.

    Attributes:
        bands: for each band from the nearest, its column and its outer edge.
        scale: that of the detection function, which is half-normal unless it has a `shape`.
        shape: that of a hazard-rate function, `1 - exp(-(distance / scale)^-shape)`.
        coverage: the chance that an animal is within the last edge, and can be seen.
        point: whether distances are from a point.
    """

    bands: Mapping[str, float]
    scale: Rate
    _: KW_ONLY
    shape: Rate | None = None
    coverage: Rate = 1.0
    point: bool = False

    def __post_init__(self) -> None:
        edges = [0.0, *self.bands.values()]
        if len(edges) < 3 or not all(isinstance(edge, int | float) for edge in edges) or min(np.diff(edges)) <= 0:
            raise InputError("`bands` needs two or more columns, each with its outer edge, in rising order.")

    @property
    def categories(self) -> list[str]:
        return list(self.bands)

    def arguments(self, context: Context) -> Arguments:
        scale, coverage = context.amount(self.scale), context.probability(self.coverage)
        shape = None if self.shape is None else context.amount(self.shape)
        edges, chances, unseen = [0.0, *map(float, self.bands.values())], [], 1.0
        for near, far in itertools.pairwise(edges):
            seen = (
                coverage * self._integral(near, far, scale, shape) / (edges[-1] ** 2 / 2 if self.point else edges[-1])
            )
            chances.append(self._per_cell(context, jnp.minimum(seen / unseen, 1.0)))
            unseen = at_least(unseen - seen, 1e-30)  # type: ignore[assignment]
        return self._quantity(context), stacked(chances)

    def _integral(self, near: float, far: float, scale: Array, shape: Array | None) -> Array:
        """That of the detection function over a band; times the distance, from a point."""
        if shape is None and self.point:
            return -(scale**2) * jnp.exp(-0.5 * (near / scale) ** 2) * jnp.expm1((near**2 - far**2) / (2 * scale**2))
        if shape is None:
            inner, outer = near / (scale * math.sqrt(2)), far / (scale * math.sqrt(2))
            return (
                scale
                * math.sqrt(math.pi / 2)
                * jnp.where(outer < 1, erf(outer) - erf(inner), erfc(inner) - erfc(outer))
            )
        distances = (near + (far - near) * (_NODES + 1) / 2).reshape(-1, *[1] * scale.ndim)
        weights = (far - near) / 2 * _WEIGHTS.reshape(distances.shape) * (distances if self.point else 1)
        return summed(-jnp.expm1(-jnp.exp(jnp.minimum(shape * jnp.log(scale / distances), 5.0))) * weights)
