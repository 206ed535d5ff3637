"""The forward algorithm over each site's counts: an exact, differentiable likelihood, and exact state paths."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.fingerprints import fingerprint
from popjax.backend.fusion import tuned_for_cpu, unfused
from popjax.backend.hoisting import for_each_step, row
from popjax.backend.looping import one_at_a_time
from popjax.backend.matrices import product
from popjax.likelihoods.base import Cost, Estimate, Likelihood, Status
from popjax.likelihoods.counts.backward_sampling import Drawn, Weighed, choice, drawn_by_branching, drawn_from_list
from popjax.likelihoods.counts.escapes import Summed, lost_mass
from popjax.likelihoods.counts.forward_algorithm import Years, advanced, folded, forward, log_mass, with_matrices
from popjax.likelihoods.counts.moves import Moves, Weights, moves_of
from popjax.likelihoods.counts.readings import Replaying
from popjax.likelihoods.counts.structure import Structure
from popjax.likelihoods.particle.filter import UNGUIDED
from popjax.model.parameters.space import Params
from popjax.model.readings import Expected, Random
from popjax.random.scores import uniforms
from popjax.system.model_system import System
from popjax.system.protocol import State, joined, outline

ENUMERATED = "enumerated"
_LANES = 16
_MOST_SITES_TO_FILTER = 4
_PATH_ROW = 2**31 - 1024  # of the random stream; no draw uses the rows from here


@dataclass(frozen=True, eq=False)
class Enumerated(Likelihood):
    """The sum over every count up to `bound`, for the system that it was made `of` or one of the same design.

    In each year, an estimate sends out about so many `scouts` over all sites, to find the mass beyond the bound.
    """

    structure: Structure
    bound: int
    moves: tuple[Moves, ...]
    scouts: int = 32

    @staticmethod
    def of(system: System, structure: Structure, bound: int) -> "Enumerated":
        return Enumerated(structure, bound, moves_of(system, structure, bound))

    @functools.cached_property
    def _digest(self) -> str | None:
        return fingerprint(self)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Enumerated) and self._digest == other._digest

    @property
    def size(self) -> int:
        """About how many weights a year has."""
        each = (moves.states**2 if moves.segment.branching else len(moves.sources) for moves in self.moves[1:])
        return len(self.structure.last) * sum(each)

    @property
    def is_large(self) -> bool:
        """Whether one set of parameters fills a CPU's vector lanes and its cache."""
        return self.size > 8000 and max(len(self.structure.last), self.bound // 2) >= _LANES and tuned_for_cpu()

    @property
    def sites(self) -> int:
        """How many sites have data to sum over."""
        return int((self.structure.last >= 0).sum())

    def cost(self, system: Any, params: Params) -> Cost:
        memory = (system.steps + 4) * (2 * self.size + 2 * outline(system, params).recorded)
        return Cost(
            floats=4 * self.size,
            memory=memory + 64 * self.scouts,
            work=self.size // _LANES,
            compile_fast=not self.is_large,
        )

    def second_opinion(self) -> Likelihood | None:
        return UNGUIDED if len(self.structure.last) <= _MOST_SITES_TO_FILTER else None

    def figures(self) -> dict[str, Any]:
        return {"filter": ENUMERATED, "bound": self.bound}

    def __str__(self) -> str:
        where = f" at each of {self.sites:,} sites" if self.sites > 1 else ""
        return f"a sum over every count up to {self.bound}{where}"

    def log_density(self, system: Any, params: Params, latent: Array | None = None) -> Array:
        def at_sites(params: Params) -> Array:
            _, start, years, log_scales, shared = self._weighed(system, params)
            return log_scales.sum() + shared + log_mass(self.moves[1:], start, years)

        return (one_at_a_time(at_sites, params) if self.is_large else at_sites(params)) + system.side_log_likelihood(
            params
        )

    def _weighed(self, whole: System, whole_params: Params) -> tuple[list[Weighed], Array, Years, Array, Array]:
        """Each segment's moves, the chances after the first year, and the later years.

        Then the log of their scale, as (years, sites), and the log density of the surveys that see no site.
        """
        system, params = self.structure.view(whole, whole_params)
        counted, memories = np.arange(system.steps)[:, None] <= self.structure.last, _memories(system, params)

        def later(t: Array) -> list[Weighed]:
            memory = jax.tree.map(lambda x: row(x, t), memories)
            return [_scaled(moves, moves.weights(system, params, memory, t)) for moves in self.moves[1:]]

        first, rest = (
            _scaled(self.moves[0], self.moves[0].weights(system, params, {}, 0)),
            for_each_step(later, system.steps),
        )
        start = advanced(
            self.moves[0], jnp.ones((1, counted.shape[1])), _merged(self.moves[0], first.weights), first.targets
        )
        mass = jnp.where(counted[0], start.sum(0), 1.0)
        later_scales = jnp.broadcast_to(sum(part.log_scale for part in rest), counted[1:].shape)
        log_scales = jnp.where(counted, jnp.vstack([jnp.log(mass) + first.log_scale, later_scales]), 0.0)
        shared = first.shared + sum(jnp.broadcast_to(part.shared, len(counted) - 1).sum() for part in rest)
        weights = [_merged(moves, part.weights) for moves, part in zip(self.moves[1:], rest, strict=True)]
        years = Years(weights, [part.targets for part in rest], jnp.asarray(counted[1:]))
        return [first, *rest], start / jnp.where(mass > 0, mass, 1.0), years, log_scales, shared

    def estimate(self, seed: Array, system: Any, params: Params, latent: Array | None = None) -> Estimate:
        """The sum, a path, and how often a count or a draw is expected "at_bound" or beyond, over all sites and years.

        Sites are drawn backwards through their years with data, and are simulated from then on.
        """
        (first, *later), start, years, log_scales, shared = self._weighed(system, params)
        years = with_matrices(self.moves[1:], years)
        last, chances, masses = forward(self.moves[1:], start, years)
        log_masses, sites = log_scales.at[1:].add(jnp.log(masses)), jnp.arange(last.shape[1])
        total = log_masses.sum() + shared + system.side_log_likelihood(params)
        view = self.structure.view(system, params)
        memories = _memories(*view)

        def back(segments: tuple[Moves, ...], state: Array, kept: Any, t: Any) -> Any:
            counted, drawn = t <= self.structure.last, list[Drawn]()
            for moves, before, part, matrix in reversed(list(zip(segments, *kept, strict=True))):
                uniform = uniforms(seed, t, _PATH_ROW + 2 * moves.index + jnp.arange(2)[:, None], sites)
                if moves.segment.branching:
                    run = functools.partial(moves.run, *view, jax.tree.map(lambda x: x[t], memories), t)
                    drawn.insert(0, drawn_by_branching(moves, state, before, part, matrix, run, uniform))
                else:
                    drawn.insert(0, drawn_from_list(moves, state, before, part, uniform[0]))
                state = jnp.where(counted, drawn[0].source, state)
            at_bound, invalid = (jnp.where(counted, sum(x[i] for x in drawn), 0).sum() for i in (2, 3))
            return state, (jnp.concatenate([x.outcomes for x in drawn]), at_bound, invalid > 0)

        def year(state: Array, t: Array) -> Any:
            kept = jax.tree.map(lambda x: x[t - 1] if len(x) > 1 else x[0], (chances, later, years.weights))
            return back(self.moves[1:], state, kept, t)

        state = choice(last, uniforms(seed, 0, _PATH_ROW - 1, sites))
        state, ends = lax.scan(year, state, jnp.arange(1, system.steps), reverse=True)
        begins = back(self.moves[:1], state, ([jnp.ones((1, len(sites)))], [first], [None]), 0)[1]
        invalid = begins[2] | ends[2].any() | jnp.isnan(total)
        status = jnp.where(invalid, Status.INVALID, jnp.where(total == -jnp.inf, Status.IMPOSSIBLE, Status.OK))
        path = self._replayed(seed, system, params, begins[0], ends[0])
        summed, scouts = Summed(chances[0], log_masses, memories), max(self.scouts // len(sites), 2)
        lost, reach = lost_mass(seed ^ 1, system, params, self.structure, self.bound, summed, scouts)
        extras = {"path": path, "at_bound": begins[1] + ends[1].sum() + lost, "reach": reach}
        return Estimate(total, status.astype(jnp.int32), extras)

    def _replayed(self, seed: Array, system: System, params: Params, first: Array, later: Array) -> dict[str, Array]:
        axis, watched = self.structure.axis(system), self.structure.watched
        count = 1 if axis is None else system.classes.shape[axis + 1]
        positions, last = np.zeros(count, int), np.full(count, -1)
        positions[watched], last[watched] = np.arange(len(self.structure.last)), self.structure.last

        def draw(outcomes: Array, t: Any) -> Replaying:
            return Replaying(axis, outcomes[:, positions], t <= jnp.asarray(last), Random(seed, t, jnp.arange(1)))

        def step(state: State, now: tuple[Array, Array]) -> tuple[State, dict[str, Array]]:
            state = system.step(draw(*now), params, state, now[1])
            return system.carried(state), system.recorded(state)

        state = system.initial(draw(first, 0), params)
        path = lax.scan(step, system.carried(state), (later, jnp.arange(1, system.steps)))[1]
        return {name: x[..., 0] for name, x in joined(system.recorded(state), path).items()}


def _memories(system: System, params: Params) -> dict[str, Array]:
    """What the processes remember as each step begins. It is known not to depend on the counts."""
    if not outline(system, params).carried.memory:
        return {}

    def step(state: State, t: Array) -> tuple[State, Any]:
        return system.carried(system.step(Expected(), params, start._replace(memory=state.memory), t)), state.memory

    start = system.carried(system.initial(Expected(), params))
    return joined(start.memory, lax.scan(step, start, jnp.arange(1, system.steps))[1])


_turned = unfused(jnp.transpose)


def _scaled(moves: Moves, found: Weights) -> Weighed:
    invalid, inside = jnp.isnan(found.log_weights), found.targets < moves.states
    logs, top = _turned(jnp.where(invalid | ~inside, -jnp.inf, found.log_weights)), jnp.zeros(1)
    if moves.structure.segments[moves.index].surveys:
        top = jnp.maximum(folded(lax.max, lax.stop_gradient(logs)), -1e20)
    states = jnp.zeros((moves.sources.max() + 1, logs.shape[1]), bool).at[moves.sources].max(invalid.T)
    return Weighed(jnp.exp(logs - top), found.targets.T if moves.targets is None else None, top, found.shared, states)


def _merged(moves: Moves, weights: Array) -> Array:
    """A square segment's moves, added up into its matrix; a branching one's, into one animal's chances."""
    if moves.segment.branching:
        ends = np.eye(moves.outcomes.sum(0).max() + 1)[moves.targets]
        return product(weights[..., : 1 if moves.segment.alike else None].mT, jnp.asarray(ends)).mT
    pairs = (moves.sources.max() + 1) * moves.states
    if not moves.square or pairs == len(moves.sources):
        return weights
    return weights.reshape(*weights.shape[:-2], -1, pairs, weights.shape[-1]).sum(-3)
