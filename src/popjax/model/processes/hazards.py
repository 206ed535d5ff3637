"""Deaths and moves that compete in continuous time within one step."""

import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from popjax.errors import InputError, one_of
from popjax.model.classes import Selection
from popjax.model.context import Context
from popjax.model.draws import Draw, arrivals, at_home
from popjax.model.names import Rate
from popjax.model.processes.base import Block, arrow, stacked
from popjax.model.processes.stages import arrived, in_slots
from popjax.random.numerics import at_least, summed


@dataclass(frozen=True)
class Hazards(Block):
    """Instantaneous rates act together. While they stay as they are, there is no discretisation error.

    Attributes:
        rates: a key such as `"north -> south"` is a move (all along one dimension), and an animal may move many times.
            Any other key is a cause of death, and names the numbers that died of it, by the class they started in.
        duration: how long they act, in the rates' unit of time. By default it is `dt`, which is 1 outside a Repeat.
        once: let each animal move or die at most once, which is the Euler-multinomial step of a compartment model.
            It is far quicker, and moves may be along any dimensions.
        noise: for some of the rates, the intensity of gamma white noise. All classes share one draw for each rate. It
            multiplies the rate, and has a mean of 1 and a variance of `noise^2 / duration` (Breto et al. 2009).
        record: with `once`, a name for the numbers that moved, by the class that they left.
    """

    rates: Mapping[str, Rate]
    _: KW_ONLY
    duration: Rate | None = None
    once: bool = False
    noise: Mapping[str, Rate] | None = None
    record: str | None = None

    def __post_init__(self) -> None:
        for key in self.noise or ():
            one_of("rate", key, self.rates)
        if self.record is not None and not self.once:
            raise InputError("animals that may move many times cannot be counted. Set `once`, or remove `record`.")

    def apply(self, draw: Draw, counts: Array, context: Context) -> Array:
        duration = (
            context.classes.lift(context._clock("dt")) if self.duration is None else context.amount(self.duration)
        )
        exposure = {key: context.amount(rate) * duration for key, rate in self.rates.items()}
        for key, intensity in (self.noise or {}).items():
            precision = at_least(duration, 1e-12) / at_least(context.amount(intensity) ** 2, 1e-12)
            exposure[key] *= draw.gamma(precision, precision)
        deaths = {key: value for key, value in exposure.items() if "->" not in key}
        if self.once:
            return self._at_most_once(draw, counts, context, exposure)
        if len(deaths) == len(exposure):
            outcomes = draw.multinomial(counts, _first_events(list(deaths.values()), 0 * duration))
            after = outcomes[-1]
        else:
            axis, chances = _chances_with_moves(context, exposure, list(deaths.values()))
            outcomes = draw.multinomial(counts, chances)
            after = arrivals(outcomes[len(deaths) :], axis)
        for cause, died in zip(deaths, outcomes, strict=False):
            context.record(cause, died)
        return after

    def _at_most_once(self, draw: Draw, counts: Array, context: Context, exposure: Mapping[str, Array]) -> Array:
        moves = {key: arrow(context.classes, key) for key in exposure if "->" in key}
        sources = [moves[key][0] if key in moves else context.classes.select(None) for key in exposure]
        at_risk, nobody = functools.reduce(Selection.joined, sources), jnp.zeros_like(counts)
        slots, rates = in_slots(list(zip(sources, exposure.values(), strict=True)))
        rates = [at_risk.take(rate) for rate in rates]
        if len(rates) == 1:
            outcomes: Any = [draw.binomial(at_risk.take(counts), -jnp.expm1(-rates[0]))]
        else:
            outcomes = draw.multinomial(at_risk.take(counts), _first_events(rates, 0 * rates[0]))[:-1]
        leavers = [at_risk.put(nobody, outcome) for outcome in outcomes]
        after, moved = counts - sum(leavers), nobody
        for key, slot in zip(exposure, slots, strict=True):
            if key in moves:
                after = arrived(after, *moves[key], leavers[slot])
                moved += leavers[slot] * moves[key][0].mask
            else:
                context.record(key, leavers[slot])
        context.record(self.record, moved)
        return after


def _first_events(exposures: list[Array], zero: Array) -> Array:
    """The chance that each of some competing events comes first, and last the chance of none."""
    total = sum(exposures, zero)
    per_unit = jnp.where(total > 1e-6, -jnp.expm1(-total) / jnp.maximum(total, 1e-6), 1.0)
    return stacked([*(exposure * per_unit for exposure in exposures), jnp.exp(-total)])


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
