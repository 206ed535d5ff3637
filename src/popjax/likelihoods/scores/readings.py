"""Two readings of the same scores: a smooth one to differentiate, and one in whole animals."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from popjax.likelihoods.scores import movement
from popjax.model import laws
from popjax.model.draws import Shape
from popjax.model.laws import Law
from popjax.model.readings import FromScores, Random


class Smooth(FromScores):
    """Counts are continuous, with their law's mean and variance. Continuous draws keep their own law."""

    def round(self, value: Array) -> Array:
        return value

    def redistribute(self, n: Array, shares: Array, axis: int, staying: Array | None = None) -> Array:
        flows = movement.Flows.of(n, shares, axis, staying)
        leavers = self.binomial(flows.present, flows.leaving)
        return flows.settled(leavers, movement.smooth_arrivals(flows, leavers, self._next_scores(flows.arrivals_shape)))

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        return law.smooth(self._next_scores(scores_shape), *arguments)


class Whole(FromScores):
    """Every draw is its true quantile. Scores that the smooth reading has no use for come from `fresh`."""

    def __init__(self, scores: Array, fresh: Random) -> None:
        super().__init__(scores)
        self.fresh = fresh

    def redistribute(self, n: Array, shares: Array, axis: int, staying: Array | None = None) -> Array:
        flows = movement.Flows.of(n, shares, axis, staying)
        leavers = self.binomial(flows.present, flows.leaving)
        held = self._next_scores(flows.arrivals_shape)
        destinations, origins, *others, _ = flows.weights.shape
        fresh = self.fresh.normal(shape=(destinations, origins + 1, *others))
        scores = movement.scores_by_pair(flows, leavers, held, fresh)
        return flows.settled(leavers, flows.arriving(laws.MULTINOMIAL.in_filter(scores, leavers, flows.choices)))

    def _within(self, index: Array, given: Any) -> Self:
        return type(self)(given, self.fresh._within(index, None))

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.fresh._absorb(times, last.fresh, None)
        super()._absorb(times, last, by_products)


class Counting(Smooth):
    """The smooth reading at scores of zero. It counts those `used`, and notes whether it `rounds` any draw."""

    def __init__(self) -> None:
        super().__init__(jnp.zeros((0, 1)))
        self.rounds = False

    def round(self, value: Array) -> Array:
        self.rounds = True
        return value

    def _rows(self, first: int, count: int) -> Array:
        return jnp.zeros((count, 1))

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        self.rounds |= not isinstance(law, laws.ContinuousLaw)
        return super()._read(law, scores_shape, arguments)

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.rounds |= last.rounds
        super()._absorb(times, last, by_products)
