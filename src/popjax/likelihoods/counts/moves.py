"""A segment of the year as a list of moves between a site's states, and their weights at given parameters."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.jaxprs import reached, variables
from popjax.backend.jit import worked_out_now
from popjax.likelihoods.counts.readings import BySite, Listing, NotEnumerable
from popjax.likelihoods.counts.structure import Segment, Structure, example_params
from popjax.model.parameters.space import Params
from popjax.random.numerics import summed
from popjax.system.model_system import System
from popjax.system.protocol import outline
from popjax.system.year import Year

_MOST_PADDING, _MOST_FROM_ONE = 8, 10
_MOST_TO_FOLD = 4096
"""The compiler works out functions of constants slowly, so it is not shown longer lists of moves."""


class Weights(NamedTuple):
    """For one segment and year. A move's log weight is that of its draws and its surveys, or NaN if it is invalid."""

    log_weights: Array
    """(sites, moves)"""
    targets: Array
    """(sites, moves): the state reached. One beyond the last takes the moves that pass the bound."""
    shared: Array
    """The log density of the surveys that see no site."""


@dataclass(frozen=True, eq=False)
class Moves:
    """Each move is a state and an outcome of every draw. A site's states are numbered in storage order.

    Attributes:
        index: the segment's place in its structure.
        sources, outcomes: (moves,) and (draws, moves).
        targets: (moves,), unless they differ between sites or years. Padding leads beyond the last state.
        square: whether the moves are laid out as (any, source, target), so that they add up to a matrix.

    For a branching segment, they are the moves of one animal.
    """

    structure: Structure
    index: int
    bound: int
    sources: np.ndarray
    outcomes: np.ndarray
    targets: np.ndarray | None = None
    square: bool = False

    @property
    def states(self) -> int:
        return (self.bound + 1) ** self.structure.classes

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """(classes, moves): those that each move starts from."""
        return np.array(np.unravel_index(self.sources, [self.bound + 1] * self.structure.classes))

    @property
    def segment(self) -> Segment:
        return self.structure.segments[self.index]

    def run(
        self, system: System, params: Params, memory: Any, t: Any, own: tuple[Array, Array] | None = None
    ) -> tuple[Listing, Year]:
        """With its `own` counts (sites,) and outcomes (draws, sites, moves), a site of one class makes other moves."""
        axis, sites, shape = self.structure.axis(system), len(self.structure.last), list(system.classes.shape)
        within = [1 if axis == i - len(shape) - 1 else size for i, size in enumerate(shape)]
        counts, outcomes = (
            (own[0].reshape(*shape, 1), own[1]) if own else (self.counts.reshape(*within, -1), self.outcomes[:, None])
        )
        if len(self.sources) > _MOST_TO_FOLD:
            counts, outcomes = lax.optimization_barrier((counts, outcomes))
        counts = jnp.broadcast_to(jnp.asarray(counts, float), (*shape, outcomes.shape[-1]))
        draw = Listing(axis, sites, self.segment.span, counts, outcomes)
        if self.index:
            memory = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], draw.particles)), memory)
            return draw, system.step(draw, params, Year(counts, memory, {}, {}, {}), t)
        year = system.initial(draw, params)
        draw.after = year.counts
        return draw, year

    def reached(self, draw: Listing) -> tuple[Array, Array]:
        """The state that each move leads to at each site, and whether its counts are whole."""
        after = draw.by_site(draw.after)
        inside, whole = ((after >= 0) & (after <= self.bound)).all(0) & draw.possible, (after % 1 == 0) & (after >= 0)
        number = functools.reduce(lambda total, count: total * (self.bound + 1) + count, after.astype(jnp.int32))
        return jnp.where(inside, number, self.states), whole.all(0) | ~draw.possible

    def weights(self, system: System, params: Params, memory: Any, t: Any) -> Weights:
        draw, year = self.run(system, params, memory, t)
        densities, shape = [year.measures[name] for name in self.segment.surveys], (draw.sites, draw.particles)
        total = draw.log_mass + site_log_density(draw, densities)
        of_no_site = [x[..., 0].sum() for x in densities if not draw.sees_sites(x) and self.structure.with_shared]
        shared = sum(of_no_site, jnp.zeros(()))
        if self.targets is None:
            targets, whole = self.reached(draw)
            total += jnp.where(whole, 0.0, jnp.nan)
        else:
            targets = jnp.asarray(self.targets)
        return Weights(jnp.broadcast_to(total, shape), jnp.broadcast_to(targets, shape), shared)


def site_log_density(draw: BySite, densities: Iterable[Array]) -> Any:
    """(sites, particles): the sum of those of the surveys' log densities that see the sites."""
    return sum(summed(draw.by_site(density)) for density in densities if draw.sees_sites(density))


def moves_of(system: System, structure: Structure, bound: int) -> tuple[Moves, ...]:
    """For each segment. Where the data have no say in what state a move leads to, the useless ones are dropped."""
    system, params = structure.view(system, example_params(system))
    memory = jax.tree.map(lambda x: np.ones(x.shape, x.dtype), outline(system, params).carried.memory)
    every = [_every_move(structure, index, bound) for index in range(len(structure.segments))]

    def ends(chosen: list[Moves], params: Params, memory: Any, system: System, t: Array) -> list[tuple[Array, Array]]:
        return [moves.reached(moves.run(system, params, memory, t)[0]) for moves in chosen]

    inputs = params, memory, system, np.int32(1)
    program = jax.make_jaxpr(functools.partial(ends, every))(*inputs).jaxpr
    unknowns = len(jax.tree.leaves((params, memory)))
    if reached(program.eqns, program.invars[:unknowns]).intersection(variables(program.outvars)):
        raise NotEnumerable("its parameters set counts directly, and not through a draw")
    touched = reached(program.eqns, program.invars)
    fixed = [
        moves
        for i, moves in enumerate(every)
        if not touched.intersection(variables(program.outvars[2 * i : 2 * i + 2]))
    ]

    def at_first_site(*inputs: Any) -> list[tuple[Array, ...]]:
        return [(x[0], (x == x[0]).all(), whole.all()) for x, whole in ends(fixed, *inputs)]

    for moves, (targets, alike, whole) in zip(fixed, worked_out_now(at_first_site, *inputs), strict=True):
        if not whole:
            raise NotEnumerable("its counts are not whole numbers")
        every[moves.index] = _laid_out(moves, targets) if alike else moves
    if any(moves.segment.branching and not np.array_equal(moves.targets, moves.outcomes.sum(0)) for moves in every):  # type: ignore[arg-type]
        raise NotEnumerable("its counts are not the sums of its draws")
    return tuple(every)


def _every_move(structure: Structure, index: int, bound: int) -> Moves:
    draws = structure.segments[index].draws
    if structure.segments[index].branching:
        most = min(bound, max(_MOST_FROM_ONE, bound // 10))
        grid = np.indices([most + 1] * draws).reshape(draws, -1)
        grid = grid[:, grid.sum(0) <= most]
        return Moves(structure, index, bound, np.ones(grid.shape[1], int), grid)
    grid = np.indices(((bound + 1) ** structure.classes if index else 1, *[bound + 1] * draws)).reshape(draws + 1, -1)
    return Moves(structure, index, bound, grid[0], grid[1:])


def _laid_out(moves: Moves, targets: np.ndarray) -> Moves:
    kept, states = np.flatnonzero(targets < moves.states), moves.states
    if not len(kept):
        raise NotEnumerable(f"its counts are above {moves.bound}")
    if moves.segment.branching:
        return replace(
            moves, sources=moves.sources[kept], outcomes=moves.outcomes[:, kept], targets=targets[kept], square=True
        )
    sources = moves.sources.max() + 1
    pairs = moves.sources[kept] * states + targets[kept]
    order = np.argsort(pairs, kind="stable")
    layer = np.arange(len(kept)) - np.searchsorted(pairs[order], pairs[order])
    square = (layer.max() + 1) * sources * states <= _MOST_PADDING * len(kept) and bool(moves.outcomes.size)
    if square:
        slots = np.full((layer.max() + 1, sources * states), -1)
        slots[layer, pairs[order]] = kept[order]
        kept = slots.ravel()
    real = np.where(kept >= 0, kept, kept.max())
    ends = np.where(kept >= 0, targets[real], states).astype(np.int32)
    return Moves(moves.structure, moves.index, moves.bound, moves.sources[real], moves.outcomes[:, real], ends, square)
