"""Movement between sites."""

from dataclasses import KW_ONLY, dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError, one_of
from popjax.model.classes import Selector
from popjax.model.context import Context
from popjax.model.draws import Draw, arrivals, at_home
from popjax.model.names import Rate
from popjax.model.processes.base import Block, Matrix, square
from popjax.random.numerics import summed


def _by_pair(context: Context, rows: Matrix, home: np.ndarray) -> Array:
    """A table from rows to columns, with its columns on the first axis and its rows where `home` has origins."""
    return summed(square(context, rows, len(home)) * home[:, None])


@dataclass(frozen=True)
class Movement(Block):
    """Animals move between sites.

    Attributes:
        rate: the probability of leaving. Leavers pick another site by `weights`, or else evenly.
        along: the dimension; by default, the first.
        among: the classes that move.
        weights: the relative pull of each destination. In it `x` is at the origin and `to(x)` at the destination.
            Without `rate`, staying put competes too, with the weight `stay` if that is given.
        stay: the weight of staying put, where there is no `rate`.
        matrix: the weights as a table, from row to column, in place of an expression.
        distance: a table, from row to column, that `weights` can read as `distance`.
        law: "multinomial" shares out whole animals. With "poisson", the arrivals are Poisson and independent of the
            departures, which is far cheaper among many sites but keeps the total only on average.
    """

    rate: Rate | None = None
    _: KW_ONLY
    along: str | None = None
    among: Selector = None
    weights: Rate | None = None
    stay: Rate | None = None
    matrix: Matrix | None = None
    distance: Matrix | None = None
    law: str = "multinomial"

    def __post_init__(self) -> None:
        one_of("law", self.law, ["multinomial", "poisson"])
        if self.rate is None and self.weights is None and self.matrix is None:
            raise InputError("a Movement needs a `rate`, `weights` or a `matrix`.")
        if (self.weights is not None and self.matrix is not None) or None not in (self.rate, self.stay):
            raise InputError("give `weights` or `matrix`, and `rate` or `stay`, but not both of a pair.")

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        if self.along is None and len(context.classes.names) > 1:
            raise InputError(f"say which dimension animals move along, as in along='{context.classes.names[-1]}'.")
        movers, axis = context.classes.select(self.among), context.classes.axis(self.along)
        if axis in movers.axes:
            raise InputError("`among` cannot pick sites. Give those sites a `rate` of zero.")
        present, home = movers.take(counts), at_home(counts.shape[axis], axis, counts.ndim)
        shares, at_origin = jax.tree.map(movers.take, self._shares(context, axis, home))
        if self.law == "multinomial":
            return movers.put(counts, draw.redistribute(present, shares, axis, at_origin))
        shares = shares if at_origin is None else jnp.where(home, at_origin, shares)
        shares /= summed(shares)
        coming = arrivals(jnp.where(home, 0.0, shares) * present, axis)
        staying = draw.binomial(present, draw.from_other_sites(summed(jnp.where(home, shares, 0.0))))
        return movers.put(counts, staying + draw.poisson(draw.from_other_sites(coming)))

    def _shares(self, context: Context, axis: int, home: np.ndarray) -> tuple[Array, Array | None]:
        """The weight of each destination, on a first axis; and that of staying, unless it is among those."""
        if self.matrix is not None:
            weights = _by_pair(context, self.matrix, home)
        else:
            known = {} if self.distance is None else {"distance": _by_pair(context, self.distance, home)}
            weights = context.moving(axis, **known).amount(1.0 if self.weights is None else self.weights)
        if self.rate is None:
            every_pair = jnp.broadcast_to(weights, jnp.broadcast_shapes(weights.shape, home.shape))
            return every_pair, None if self.stay is None else context.amount(self.stay)
        rate, weights = context.probability(self.rate), jnp.where(home, 0.0, weights)
        total = summed(weights)
        return weights * (rate / jnp.where(total > 0, total, 1.0)), jnp.where(total > 0, 1 - rate, 1.0)
