"""Iterated filtering (IF2; Ionides et al. 2015): the parameters ride in the particles, and their random walk cools."""

import functools
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.jaxprs import needed, variables
from popjax.backend.lanes import in_lanes
from popjax.execution.memory import check_memory
from popjax.inference import settings
from popjax.inference.problem import Problem
from popjax.likelihoods.particle.bootstrap import Bootstrap, Noise
from popjax.likelihoods.particle.conditional import refuse_paths
from popjax.likelihoods.particle.filter import Filter
from popjax.likelihoods.particle.loop import Loop
from popjax.likelihoods.particle.tiles import pick
from popjax.model.draws import Draw
from popjax.model.parameters.space import ParameterSpace
from popjax.model.readings import Expected
from popjax.random.scores import random_bits
from popjax.system.protocol import State, StateSpace, Wrapping, outline

SWEEPS_IN_A_ROUND = 10
_FIRST_REACH, _COOLING, _FEWEST_ROUNDS, _MOST_ROUNDS = 0.5, 0.65, 8, 24
"""A parameter walks about this many prior SDs in a sweep at first, and this share as far in each next round."""


class Perturbed(Wrapping):
    """A system whose parameters are a swarm of points (size, particles), and the SDs (size,) of their walk in a sweep.

    A carried state is each particle's point and the inner state. A new one also has its log weight.
    """

    space: ParameterSpace = eqx.field(static=True)
    only_at_first: tuple[bool, ...] = eqx.field(static=True)
    """For each coordinate, whether no later step reads it. It then takes its whole walk at the start."""
    use_prior: bool = eqx.field(static=True)

    def _params(self, points: Array) -> tuple[Any, Array]:
        """The parameters, and a step's share of what the prior adds to the log weights."""
        constrain = in_lanes(functools.partial(self.space.constrain, jacobian=False))
        params, log_prior = jax.vmap(constrain, in_axes=-1, out_axes=-1)(points)
        if self.use_prior:
            return params, log_prior / self.steps
        return params, jnp.where(log_prior > -jnp.inf, 0.0, -jnp.inf) if self.space.allowed else jnp.zeros(())

    def _walked(self, draw: Draw, points: Array, sds: Array, first: bool) -> Array:
        shares = np.where(self.only_at_first, float(first), self.steps**-0.5)
        draw.begin("the walk of the parameters")
        return draw.normal(points, (shares * sds)[:, None])

    def initial(self, draw: Draw, params: Any) -> State:
        swarm, sds = params
        points = self._walked(draw, pick(swarm, draw.columns), sds, first=True)  # type: ignore[attr-defined]
        own, log_prior = self._params(points)
        state, side = self.inner.initial(draw, own), jax.vmap(self.inner.side_log_likelihood, in_axes=-1)(own)
        return points, state, self.inner.log_weight(own, state, jnp.zeros((), int)) + side + log_prior

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        points = self._walked(draw, state[0], params[1], first=False)
        own, log_prior = self._params(points)
        inner = self.inner.step(draw, own, state[1], t)
        return points, inner, jnp.broadcast_to(self.inner.log_weight(own, inner, t) + log_prior, (draw.particles,))

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        return state[2]

    def carried(self, state: State) -> State:
        return state[0], self.inner.carried(state[1])


@dataclass(frozen=True)
class Sweeps:
    """The task that takes one swarm through so many sweeps. It gives the swarm, and their mean log likelihood."""

    space: ParameterSpace
    only_at_first: tuple[bool, ...]
    use_prior: bool = False

    def __call__(self, shared: tuple[StateSpace, Array], swarm: Array, sds: Array, seed: Array) -> tuple[Array, Array]:
        system, count = shared
        perturbed = Perturbed(system, self.space, self.only_at_first, self.use_prior)

        def sweep(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            own_seed = random_bits(seed, index, 0, jnp.arange(2))
            resample = Filter().resampling(own_seed)
            loop = Loop(Bootstrap(perturbed, (carry[0], sds), Noise(own_seed), swarm.shape[1], None), resample, 0.5)

            def step(t: Array, carry: Any) -> Any:
                particles, figures = loop.step(carry[0], t)
                return particles, carry[1] + jnp.maximum(figures.increment, settings.LEAST_INCREMENT)

            particles, figures = loop.start()
            first = particles, jnp.maximum(figures.increment, settings.LEAST_INCREMENT)
            particles, total = lax.fori_loop(1, system.steps, step, first)
            survivors = resample(jnp.zeros((), int), jax.nn.softmax(particles.log_weights), None)
            return pick(particles.state[0], survivors), carry[1] + total / count

        return lax.fori_loop(0, count, sweep, (swarm, jnp.zeros(())))


def only_at_first(problem: Problem) -> tuple[bool, ...]:
    """For each coordinate, whether just the initial state and the side data read its parameter."""
    system, names = problem.system, list(problem.example)

    def later(values: list[Array], state: State) -> Any:
        params, t = dict(zip(names, values, strict=True)), jnp.ones((), int)
        state = system.step(_Reading(), params, state, t)
        return system.carried(state), system.log_weight(params, state, t)

    program = jax.make_jaxpr(later)(list(problem.example.values()), outline(system, problem.example).carried).jaxpr
    read = set(variables([*program.outvars, *(x for e in needed(program.eqns, program.outvars) for x in e.invars)]))
    tied = any(parameter.hierarchical for parameter in problem.space.parameters.values())
    parts = problem.space.split(np.arange(problem.space.size)).values()
    unread = [variable not in read and not tied for variable in program.invars]
    return tuple(flag for flag, part in zip(unread, parts, strict=False) for _ in range(part.size))


class _Reading(Expected):
    """A draw reads all its arguments, and not just those of its mean."""

    def _read(self, law: Any, scores_shape: Any, arguments: Any) -> Array:
        return super()._read(law, scores_shape, arguments) + sum(argument.sum() for argument in arguments)


def iterate(
    problem: Problem, starts: np.ndarray, scales: np.ndarray, particles: int, use_prior: bool, sweeps: int | None = None
) -> np.ndarray:
    """The final swarm from each start, as (starts, size, particles). All run side by side.

    Args:
        starts: (starts, size).
        scales: (size,), about how far each coordinate may be from its best. One of 0 is held.
        sweeps: how many. By default the walk cools until that has stopped raising the likelihood.
    """
    refuse_paths(problem.system, "iterated filtering")
    runner, task = problem.runner, Sweeps(problem.space, only_at_first(problem), use_prior)
    batch = min(runner.batch_for(particles * (problem.state_size + problem.space.size), 4), len(starts))
    batch = check_memory(particles, problem.floats_in_swarm() * runner.threads, batch if runner.accelerated else 1)
    swarms, level = np.repeat(starts[..., None], particles, axis=-1), -np.inf
    each, seconds = SWEEPS_IN_A_ROUND if sweeps is None else -(-sweeps // _FEWEST_ROUNDS), 0.0
    rounds = _MOST_ROUNDS if sweeps is None else _FEWEST_ROUNDS
    for done in runner.rounds("Iterated filtering", rounds, settings.TUNING_SHARE):
        sds = np.tile(_FIRST_REACH * _COOLING**done * scales, (len(starts), 1))
        count = max(int(runner.budget.affordable(each, seconds)), 1) if done or not runner.budget.is_limited else 1
        swarms, heights = runner.map(task, (problem.system, count), (swarms, sds, problem.seeds(len(starts))), batch)
        seconds = runner.seconds / count
        rise, level = np.median(heights) - level, np.median(heights)
        if done + 1 >= _FEWEST_ROUNDS and not rise > settings.SETTLED_RISE:
            break
    return swarms.astype(float)
