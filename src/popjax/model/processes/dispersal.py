"""Movement in continuous space, and growth in a continuous trait."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError, one_of
from popjax.model import dispersal_kernels
from popjax.model.classes import Selector
from popjax.model.context import Context
from popjax.model.draws import Draw
from popjax.model.names import Rate
from popjax.model.processes.base import Block

_MOST_MULTINOMIAL = 300


@dataclass(frozen=True)
class Dispersal(Block):
    """Animals move from the centre of their cell by a density of distance and direction, and land in a cell.

    Along a dimension of sizes, that is growth as in an integral projection model.

    Attributes:
        scale: in the units of the coordinates: the SD along each axis of a normal kernel, the distance in which an
            exponential density falls by e, or the scale of a Student one.
        along: a dimension whose table gives coordinates.
        kernel: "normal", "exponential" or "student".
        freedom: the degrees of freedom of a "student" kernel. The fewer, the fatter its tail.
        drift: the mean move, with an entry for each coordinate.
        habitat: a weight on each destination. Outside the sites it is 1.
        edge: those that would land outside the sites are "lost", or "stay" at home; or all choose among those "inside".
        rate: the probability of setting out.
        among: the classes that move; by default, all.
        law: "multinomial" moves whole animals, among up to 300 sites. With "poisson", the arrivals at each site are
            Poisson, which is exact for the expected offspring of a deterministic `Birth`.
    """

    scale: Rate
    _: KW_ONLY
    along: str | None = None
    kernel: str = "normal"
    freedom: Rate | None = None
    drift: Rate | Sequence[Rate] | None = None
    habitat: Rate | None = None
    edge: str = "lost"
    rate: Rate = 1.0
    among: Selector = None
    law: str = "multinomial"

    def __post_init__(self) -> None:
        one_of("edge", self.edge, ["lost", "stay", "inside"])
        one_of("law", self.law, ["multinomial", "poisson"])
        if (one_of("kernel", self.kernel, dispersal_kernels.KERNELS) == "student") != (self.freedom is not None):
            raise InputError("give `freedom` with kernel='student', and only then.")

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        places, movers = context.places_along(self.along), context.classes.select(self.among)
        axis, sites = context.classes.axis(places.dimension), len(places.labels)
        if axis in movers.axes:
            raise InputError("`among` cannot pick sites. Give those sites a `rate` of zero.")

        def by_site(value: Array) -> Array:
            return jnp.moveaxis(movers.take(value), axis, -1)

        drifts = self.drift if isinstance(self.drift, list | tuple) else [self.drift]
        drifts = [0.0] * places.points.shape[1] if self.drift is None else drifts
        if len(drifts) != places.points.shape[1]:
            raise InputError(f"`drift` needs an entry for each of the {places.points.shape[1]} coordinates.")
        freedom, scale = context.amount(self.freedom or 0.0), by_site(context.amount(self.scale))
        if freedom.size > freedom.shape[-1]:
            raise InputError("`freedom` is the same for all classes.")
        chances = dispersal_kernels.laid_over(
            places,
            *dispersal_kernels.mixture(self.kernel, len(drifts), freedom.ravel()),
            jnp.where(scale > 0, scale, jnp.nan),
            [by_site(context.classes.lift(context.rate(drift))) for drift in drifts],  # type: ignore[arg-type]
        )
        habitat: Any = 1.0 if self.habitat is None else self.habitat
        rate, habitat = by_site(context.probability(self.rate)), by_site(context.amount(habitat))
        valid = (rate >= 0) & (rate <= 1) & (habitat >= 0)
        everywhere = jnp.ones((*[1] * (counts.ndim - 1), sites))
        outside = 0.0 if self.edge == "inside" else jnp.maximum(1 - chances.reached(everywhere), 0)
        total = (
            1.0 if self.habitat is None and self.edge != "inside" else chances.reached(habitat * everywhere) + outside
        )
        leaving = jnp.where(total > 1e-30, rate, 0.0) / jnp.where(total > 1e-30, total, 1.0)
        staying = jnp.where(valid, 1 - leaving * (total - (outside if self.edge == "stay" else 0.0)), jnp.nan).clip(0)

        def settled(values: Array) -> Array:
            return jnp.moveaxis(staying * values + habitat * chances.spread(leaving * values), -1, axis)

        if self.deterministic or self.law == "poisson":
            expected = settled(by_site(counts))
            return movers.put(
                counts, draw.poisson(draw.from_other_sites(expected)) if self.law == "poisson" else expected
            )
        if sites > _MOST_MULTINOMIAL:
            raise InputError(
                f"whole animals can be shared among up to {_MOST_MULTINOMIAL} sites. Set deterministic = true, or "
                "law = 'poisson'."
            )
        units = jnp.eye(sites).reshape(sites, *everywhere.shape)
        shares = jnp.swapaxes(jax.vmap(settled)(units), 0, axis)
        outside = jnp.maximum(1 - shares.sum(0, keepdims=True), 0)
        shares = jnp.concatenate([shares, outside if self.edge == "lost" else jnp.zeros_like(outside)])
        arrived = draw.redistribute(movers.take(counts), shares, axis)
        return movers.put(counts, jax.lax.slice_in_dim(arrived, 0, sites, axis=axis))
