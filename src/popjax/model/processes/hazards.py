"""Deaths and moves that compete in continuous time within one step."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from popjax.errors import InputError
from popjax.model.context import Context
from popjax.model.draws import Draw, arrivals
from popjax.model.names import Rate
from popjax.model.processes.base import Block, arrow, stacked
from popjax.model.processes.movement import at_home
from popjax.random.numerics import summed


@dataclass(frozen=True)
class Hazards(Block):
    """Instantaneous rates act together, with no discretisation error.

    Attributes:
        rates: a key such as `"north -> south"` is a move (all along one dimension), and an animal may move many times.
            Any other key is a cause of death, and names the numbers that died of it, by the class they started in.
        duration: how long they act, in the rates' unit of time.
    """

    rates: Mapping[str, Rate]
    _: KW_ONLY
    duration: Rate = 1.0

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        duration = context.amount(self.duration)
        exposure = {key: context.amount(rate) * duration for key, rate in self.rates.items()}
        deaths = {key: value for key, value in exposure.items() if "->" not in key}
        if len(deaths) == len(exposure):
            total = sum(deaths.values(), 0 * duration)
            per_unit = jnp.where(total > 1e-6, -jnp.expm1(-total) / jnp.maximum(total, 1e-6), 1.0)
            outcomes = draw.multinomial(counts, stacked([*(v * per_unit for v in deaths.values()), jnp.exp(-total)]))
            after = outcomes[-1]
        else:
            axis, chances = _chances_with_moves(context, exposure, list(deaths.values()))
            outcomes = draw.multinomial(counts, chances)
            after = arrivals(outcomes[len(deaths) :], axis)
        for cause, died in zip(deaths, outcomes, strict=False):
            context.record(cause, died)
        return after


def _chances_with_moves(context: Context, exposure: Mapping[str, Array], deaths: list[Array]) -> tuple[int, Array]:
    """The axis of movement, and the chance of each cause of death and then each final site."""
    moves = [(*arrow(context.classes, key), value) for key, value in exposure.items() if "->" in key]
    axes = {target.axes for _, target, _ in moves}
    if len(axes) > 1 or len(min(axes)) != 1:
        raise InputError("the moves of one Hazards block must all change the same single dimension.")
    axis = min(axes)[0]
    sites, causes = context.classes.shape[axis + 1], len(deaths)
    home = at_home(sites, axis, len(context.classes.shape) + 1)
    flows: Any = sum(
        jnp.swapaxes(target.mask[None], 0, axis) * (source.mask * value) for source, target, value in moves
    )
    flows = flows - home * (summed(flows) + sum(deaths))
    # One generator for each other class and particle: rows are origins, and the dead stay dead.
    generator = jnp.moveaxis(stacked([*deaths, *flows]), (axis, 0), (-2, -1))
    generator = jnp.pad(generator, [(0, 0)] * (generator.ndim - 2) + [(causes, 0), (0, 0)])
    chances = jnp.maximum(_exponential(generator)[..., causes:, :], 0)
    return axis, jnp.moveaxis(chances, (-2, -1), (axis, 0))


def _exponential(generator: Array) -> Array:
    """The matrix exponential, by 24 squarings of its difference from the identity, which loses no precision.

    `jax.scipy.linalg.expm` calls LAPACK, which can deadlock when batched filters run side by side on a CPU.
    """

    def square(_: int, change: Array) -> Array:
        return 2 * change + summed(change[..., None] * change[..., None, :, :], -2)

    return lax.fori_loop(0, 24, square, generator / 2**24) + jnp.eye(generator.shape[-1])
