"""The expected year of a model, and its projection matrices, by differentiating the expected reading."""

import copy
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.jit import quick_jit
from popjax.model.draws import Draw, Probe, Shape
from popjax.model.laws import Law
from popjax.model.parameters.space import Params
from popjax.model.processes import Birth, Block, Harvest, Let, Release, Set
from popjax.model.readings import Expected, changed
from popjax.system.model_system import System
from popjax.system.year import Year


class Frozen(Expected):
    """The expected reading with every rate held fixed, so that its Jacobian is the paper's matrix P(n).

    Args:
        sterile: processes that add nothing to the Jacobian.
        varying: processes that draw from `source`.
        skipped: processes that change nothing.
        rates: those that another reading `held`, to use in place of this one's own.
    """

    def __init__(
        self,
        particles: int,
        sterile: Collection[str] = (),
        varying: Collection[str] = (),
        source: Draw | None = None,
        skipped: Collection[str] = (),
        rates: Sequence[Array] = (),
    ) -> None:
        super().__init__(particles)
        self.sterile, self.varying, self.source, self.skipped, self.rates = sterile, varying, source, skipped, rates
        self.section, self.group, self.held = "", "", list[Any]()

    def begin(self, section: str) -> None:
        self.section = self.group + section

    def hold(self, rate: Array) -> Array:
        self.held.append(lax.stop_gradient(self.rates[len(self.held)] if self.rates else rate))
        return self.held[-1]

    def finish(self, before: Array, after: Array) -> Array:
        if self.section in self.skipped:
            return before
        return before + lax.stop_gradient(after - before) if self.section in self.sterile else after

    def _read(self, law: Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        if self.source is not None and self.section in self.varying:
            return self.source._read(law, scores_shape, arguments)
        return super()._read(law, scores_shape, arguments)

    def _shared_out(self, times: int, probe: Probe) -> Any:
        return self.rates[len(self.held)] if self.rates else ()

    def _within(self, index: Array, given: Any) -> Self:
        source = self.source and self.source._within(index, None)
        return changed(self, used=0, group=f"{self.section}.", held=[], rates=given, source=source)

    def _by_products(self) -> list[Any]:
        return self.held

    def _absorb(self, times: int, last: Any, by_products: Any) -> None:
        self.held.append(by_products)
        if self.source is not None:
            self.source._absorb(times, last.source, None)
        super()._absorb(times, last, by_products)


def jacobian(function: Callable[[Array], Array], at: Array, among: Any = None) -> Array:
    """Of a function that treats particles apart, on arrays of shape (..., particles): (particles, to, from).

    `among` picks some of the rows, and the same columns.
    """
    size, particles = at.size // at.shape[-1], at.shape[-1]
    units = jnp.eye(size) if among is None else jax.nn.one_hot(among, size, dtype=at.dtype)
    directions = jnp.broadcast_to(units[..., None], (len(units), size, particles)).reshape(-1, *at.shape)
    columns = jax.vmap(lambda direction: jax.jvp(function, (at,), (direction,))[1])(directions)
    columns = columns.reshape(len(units), -1, particles)
    return (columns if among is None else columns[:, among]).T


def state_at(paths: dict[str, Any], step: int) -> Year:
    """The carried state at one step of recorded paths, which have particles last."""
    memory = {name.removeprefix("memory."): x[step] for name, x in paths.items() if name.startswith("memory.")}
    return jax.tree.map(lambda x: jnp.asarray(x, dtype=float), Year(paths["n"][step], memory, {}, {}, {}))


Step = Callable[..., tuple[Array, Frozen]]
"""From counts, and arguments for `Frozen`, the next counts and that reading."""

_FEW = 1e-9
DRAWN_CLASSES = 20


def _gain(step: Step, counts: Array, removals: Collection[str]) -> tuple[Callable[[Array], Array], Array, Array]:
    """The year with its rates held and no known `removals`; what it makes of the counts; and whether that is curved."""
    rates = step(counts)[1].held

    def year(counts: Array) -> Array:
        return step(counts, skipped=removals, rates=rates)[0]

    after, linear = jax.jvp(year, (counts,), (counts,))
    gain = after - year(_FEW * counts)
    return year, gain, jnp.abs(gain - linear) > 1e-4 * (jnp.abs(after) + jnp.abs(linear))


def per_animal(step: Step, counts: Array, removals: Collection[str] | None) -> Callable[[Array], Array]:
    """The linear map that takes the counts to what they become: the product with the projection matrix.

    Held rates make that the year's slope. But an expression may be curved in the counts, as in a `Set` of the logistic
    map, and its slope is then not its growth. Such a class takes its slopes from a sparse population, scaled so that
    the counts still go where the year sends them. `removals` is from `curved_year`.
    """

    def slope(direction: Array) -> Array:
        return jax.jvp(lambda counts: step(counts)[0], (counts,), (direction,))[1]

    if removals is None:
        return slope
    year, gain, curved = _gain(step, counts, removals)
    sparse = jax.linearize(year, _FEW * counts)[1]
    scale = gain / sparse(counts)
    return lambda direction: jnp.where(curved, scale * sparse(direction), slope(direction))


def _stepping(system: System, params: Params, state: Year, t: Any, sterile: Collection[str] = ()) -> Step:
    def step(counts: Array, **options: Any) -> Any:
        draw = Frozen(counts.shape[-1], sterile, **options)
        return system.step(draw, params, state._replace(counts=counts), t).counts, draw

    return step


def _may_be_curved(process: Any, named: Sequence[str]) -> bool:
    """Whether it takes animals from an expression or a function, and not just from classes and held rates."""
    if isinstance(process, Birth):
        parents = process.parents
        return callable(parents) or any(sign in str(parents) for sign in "(*/^") or parents in named
    return not isinstance(process, Block) or isinstance(process, Set | Let | Release)


def curved_year(system: System, params: Params, state: Year, t: Any) -> tuple[str, ...] | None:
    """None if the year is linear in the counts once its rates are held; otherwise the harvests of a given number."""
    processes = system.model.all_processes
    if not any(_may_be_curved(process, list(system.definitions)) for process in processes.values()):
        return None
    removals = tuple(name for name, p in processes.items() if isinstance(p, Harvest) and p.number is not None)
    return removals if _is_curved(system, params, state, t, removals) else None


@partial(quick_jit, static_argnums=4)
def _is_curved(system: System, params: Params, state: Year, t: Any, removals: tuple[str, ...]) -> Array:
    return _gain(_stepping(system, params, state, t), system.plausible(state).counts, removals)[2].any()


@partial(quick_jit, static_argnums=4)
def projection_matrices(
    system: System, params: Params, state: Year, t: Any, removals: tuple[str, ...] | None
) -> tuple[Array, Array]:
    """For each particle, the matrix that takes `state` to its expectation at step t, and the part due to births."""
    counts = system.plausible(state).counts

    def matrix(sterile: Collection[str], removals: tuple[str, ...] | None) -> Array:
        return jacobian(per_animal(_stepping(system, params, state, t, sterile), counts, removals), counts)

    whole, fertile = (
        matrix((), removals),
        [name for name, p in system.model.all_processes.items() if isinstance(p, Birth)],
    )
    if not fertile:
        return whole, jnp.zeros_like(whole)
    slopes = whole if removals is None else matrix((), None)
    births = slopes - matrix(fertile, None)
    # Where the year is curved, births keep their share of each entry.
    return whole, births if removals is None else whole * jnp.clip(jnp.nan_to_num(births / slopes), 0, 1)


class Stage(NamedTuple):
    name: str
    matrix: np.ndarray
    random: bool


def first_classes(system: System, most: int) -> np.ndarray:
    """The positions of up to `most` classes: all of the leading dimensions, at the first labels of the others."""
    positions = np.arange(np.prod(system.classes.shape)).reshape(system.classes.shape)
    while positions.size > most and positions.ndim > 1:
        positions = positions[..., 0]
    return positions.ravel()[:most]


@quick_jit
def expected_start(system: System, params: Params) -> Year:
    return system.carried(system.initial(Expected(), params))


def stages(system: System, params: Params) -> list[Stage]:
    """Each process of the first full year, with its own matrix for the `DRAWN_CLASSES`, and whether it is random."""
    found = jax.device_get(_stage_matrices(system, params, first_classes(system, DRAWN_CLASSES)))
    return [Stage(name, matrix, bool(random)) for name, (matrix, random) in zip(system.model.year, found, strict=True)]


@quick_jit
def _stage_matrices(system: System, params: Params, among: Array) -> list[tuple[Array, bool]]:
    state = system.plausible(system.carried(system.initial(Expected(), params)))
    context, found = system.context(params, 1, Frozen(1)), []
    context.values.update(n=state.counts, start=state.counts)
    context.memory.update(state.memory)
    for process in system.model.year.values():

        def alone(counts: Array, process: Any = process) -> Array:
            # What reads the start of the year is drawn as coming from the same class now.
            apart = copy.copy(context)
            apart.values = context.values | {"n": counts, "start": context.start + counts - lax.stop_gradient(counts)}
            apart.memory = dict(context.memory)
            return process(Frozen(1), counts, apart)

        matrix = jacobian(alone, context.n, among)[0]
        context.values["n"] = process(draw := Expected(), context.n, context)
        found.append((matrix, draw.used > 0))
    return found


@partial(quick_jit, static_argnums=4)
def matrix_among(system: System, params: Params, state: Year, among: Array, removals: tuple[str, ...] | None) -> Array:
    """The rows and columns `among` of the first step's projection matrix."""
    counts = system.plausible(state).counts
    return jacobian(per_animal(_stepping(system, params, state, 1), counts, removals), counts, among)[0]
