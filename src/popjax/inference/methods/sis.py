"""Sequential importance sampling with the parameters in the particles (Buckland et al. 2007, section 3.5.1).

Each year the particles are resampled with an auxiliary look-ahead, their parameters are shrunk and jittered
(Liu and West 2001), and those of low weight get a second try (partial rejection control; Liu 2001).
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from popjax.backend.matrices import product
from popjax.errors import InputError
from popjax.execution.memory import check_memory
from popjax.filters import Filter
from popjax.inference import settings
from popjax.inference.diagnostics.evidence import with_evidence
from popjax.inference.diagnostics.verdict import judged
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.methods.lookahead import looking_ahead
from popjax.inference.posterior import Posterior, assembled
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.targets import Evaluated, concatenated
from popjax.likelihoods.particle import loop
from popjax.likelihoods.particle.bootstrap import with_a_floor
from popjax.likelihoods.particle.conditional import refuse_paths
from popjax.likelihoods.particle.resampling import systematic_at
from popjax.likelihoods.particle.tiles import in_tiles, pick, tile_for
from popjax.model.parameters.space import ParameterSpace
from popjax.model.readings import Expected, Random
from popjax.random.scores import normal_scores, random_bits, uniforms
from popjax.system.protocol import State, StateSpace

_JITTER_ROW, _CONTROL_ROW = 2**30 + 2**29, 2**31 - 8
_DRAWS_PER_RUN, _MOST_PASSES, _PILOT = 1000, 4, 4096
_DRIFT = (
    "Kernel smoothing lets the parameters drift from year to year, which biases SIS's draws and evidence by more than "
    "their stated errors."
)

Particles = tuple[Array, State]
"""Unconstrained parameters of shape (size, particles), and the states."""


def floats_each(problem: Problem) -> int:
    """At most how many numbers a particle holds: two tries at a step, and each step's parent and weight."""
    return 2 * problem.floats_in_swarm() + 4 * problem.system.steps


@dataclass
class Smoothed:
    """The proposal whose particles carry parameters."""

    system: StateSpace
    space: ParameterSpace
    points: Array
    seed: Array
    smoothing: float
    rejection_control: bool

    def __post_init__(self) -> None:
        refuse_paths(self.system, "SIS")
        self.particles, self.tile = self.points.shape[1], tile_for(self.points)
        self.constrain = jax.vmap(self.space.constrain, in_axes=-1, out_axes=-1)

    def start(self) -> tuple[Particles, Array]:
        def tile(columns: Array, points: Array) -> tuple[Particles, Array]:
            params, log_prior = self.constrain(points)
            state = self.system.initial(Random(self.seed, 0, columns), params)
            side = jax.vmap(self.system.side_log_likelihood, in_axes=-1)(params)
            return (points, state), jnp.where(
                log_prior > -jnp.inf, self.system.log_weight(params, state, jnp.asarray(0)) + side, -jnp.inf
            )

        return in_tiles(tile, self.particles, self.tile, self.points)

    def carried(self, state: Particles) -> Particles:
        return state[0], self.system.carried(state[1])

    def prepare(self, t: Array, state: Particles, log_weights: Array) -> tuple[Particles, Array]:
        weights = jnp.exp(log_weights)
        live = jnp.where(weights > 0, state[0], 0.0)
        self._mean = product(live, weights)[:, None]
        covariance = product((live - self._mean) * weights, (live - self._mean).T)
        self._factor = jnp.linalg.cholesky(covariance + jnp.diag(1e-5 * jnp.diag(covariance) + 1e-12))

        def tile(columns: Array, particles: Particles) -> Array:
            params = self.constrain(self._shrunk(particles[0]))[0]
            return self.system.log_weight(params, self.system.step(Expected(len(columns)), params, particles[1], t), t)

        return state, with_a_floor(in_tiles(tile, self.particles, self.tile, state), log_weights)

    def _shrunk(self, points: Array) -> Array:
        return self._mean + math.sqrt(1 - self.smoothing**2) * (points - self._mean)

    def advance(self, t: Array, state: Particles, parents: Array, inherited: Array) -> tuple[Particles, Array, Array]:
        def attempt(index: Array, parents: Array) -> tuple[Particles, Array]:
            def tile(columns: Array, parents: Array) -> tuple[Particles, Array]:
                (old, previous), columns = pick(state, parents), columns + index * self.particles
                noise = normal_scores(self.seed, t, _JITTER_ROW + jnp.arange(len(old))[:, None], columns)
                points = self._shrunk(old) + self.smoothing * product(self._factor, noise)
                if self.space.allowed is not None:  # jitter cannot leave a support, but can break a constraint
                    points = jnp.where(self.constrain(points)[1] > -jnp.inf, points, old)
                params = self.constrain(points)[0]
                new = self.system.step(Random(self.seed, t, columns), params, previous, t)
                return (points, new), self.system.log_weight(params, new, t)

            particles, log_weights = in_tiles(tile, self.particles, self.tile, parents)
            return particles, log_weights + inherited[parents]

        first, log_weights = attempt(jnp.int32(0), parents)
        if not self.rejection_control:
            return first, log_weights, parents
        # A particle below the mean weight is kept with probability weight / mean, and raised to the mean.
        # A rejected one is replaced by a new child of another parent; the weights are averaged over all tries.
        everyone = jnp.arange(self.particles)
        log_weights = jnp.where(log_weights < jnp.inf, log_weights, -jnp.inf)
        level = logsumexp(log_weights) - math.log(self.particles)
        kept = jnp.log(uniforms(self.seed, t, _CONTROL_ROW, everyone)) + level < log_weights
        others = parents[random_bits(self.seed, t, _CONTROL_ROW + 1, everyone) % self.particles]
        second, second_weights = attempt(jnp.int32(1), others)
        log_weights = jnp.where(kept, jnp.maximum(log_weights, level), second_weights) - jnp.log(2 - kept.mean())
        return (
            jax.tree.map(lambda a, b: jnp.where(kept, a, b), first, second),
            log_weights,
            jnp.where(kept, parents, others),
        )


@dataclass(frozen=True)
class _Run:
    """One run. It returns the lineages of some final particles, and the states at the positions `watched`.

    Running it twice with one seed, watching those lineages, gives smoothed paths with no history in memory.
    """

    space: ParameterSpace
    smoothing: float
    rejection_control: bool

    def __call__(self, system: StateSpace, points: Array, seed: Array, watched: Array) -> dict[str, Any]:
        def keep(t: Array, generation: loop.Generation) -> Any:
            points, state = generation.state
            return (generation.parents, generation.log_weights, pick((points, system.recorded(state)), watched[t]))

        proposal = Smoothed(system, self.space, points.T, seed, self.smoothing, self.rejection_control)
        result = loop.Loop(proposal, Filter(resampler="residual").resampling(seed), 1.0, keep).run(system.steps)
        parents, log_weights, (finals, states) = result.history
        weights = jnp.exp(log_weights[-1])
        equal = systematic_at(random_bits(seed, 0, _CONTROL_ROW + 2, 0), weights / weights.sum())
        chosen = equal[((jnp.arange(watched.shape[1]) + 0.5) / watched.shape[1] * len(equal)).astype(int)]
        return {
            "log_evidence": result.log_likelihood,
            "ess": result.ess,
            "founders": result.ancestors[-1],
            "lineages": loop.lineage(parents, chosen),
            "points": finals[-1].T,
            "path": {name: jnp.moveaxis(value, -1, 0) for name, value in states.items()},
        }


def _affordable(problem: Problem, task: _Run, particles: int, turns: int) -> int:
    """As many of the particles as there is time to run twice in each of so many turns, judged by a small run."""
    runner = problem.runner
    if not runner.budget.is_limited or particles <= _PILOT:
        return particles
    watched = np.zeros((1, problem.system.steps, _DRAWS_PER_RUN), np.int32)
    runner.map(task, problem.system, (problem.space.sample(problem.rng, _PILOT)[None], problem.seeds(1), watched), 1)
    with runner.budget.portion(settings.SAMPLING_SHARE):
        return max(int(runner.budget.affordable(particles, 2 * turns * runner.seconds / _PILOT)), _PILOT)


def sis(
    problem: Problem,
    *,
    particles: int = 400_000,
    runs: int = 4,
    smoothing: float = 0.15,
    rejection_control: bool = True,
    look_ahead: bool = False,
) -> Posterior:
    """The `particles` are shared among `runs` independent runs, whose spread gives the Monte Carlo error.

    `smoothing` is the jitter's SD relative to the cloud's. At 0 the method is exact, but depletes fastest. With
    `look_ahead`, it starts from the cheap posterior and is steered by the later data, and needs no jitter.
    """
    if look_ahead and runs >= 2:
        return looking_ahead(problem, particles, runs)
    particles //= max(runs, 1)
    if runs < 2 or particles < 2 or not 0 <= smoothing < 1:
        raise InputError("SIS needs at least 2 runs of 2 particles, and a smoothing from 0 up to but not including 1.")
    together = problem.runner.shards
    check_memory(particles, floats_each(problem))
    task, parts = _Run(problem.space, smoothing, rejection_control), []
    particles = _affordable(problem, task, particles, math.ceil(runs / together))
    for done in range(0, runs, together):
        if done >= 2 and problem.runner.budget.affordable(1, 2 * problem.runner.seconds) < 1:
            break
        problem.runner.progress("Sequential importance sampling", done / runs)
        count = min(together, runs - done)
        items = (np.stack([problem.space.sample(problem.rng, particles) for _ in range(count)]), problem.seeds(count))
        watched = np.zeros((count, problem.system.steps, min(_DRAWS_PER_RUN, particles)), np.int32)
        for _ in range(_MOST_PASSES):  # a third is needed if the first was made on another machine
            found = problem.runner.map(task, problem.system, (*items, watched), 1)
            if repeated := np.array_equal(found["lineages"], watched):
                break
            problem.runner.progress("Sequential importance sampling", (done + count / 2) / runs)
            watched = found["lineages"]
        if not repeated:
            raise InputError(
                "SIS finds its paths by repeating each run, and this device does not repeat them. Set "
                "XLA_FLAGS=--xla_gpu_deterministic_ops=true, or use the default method."
            )
        parts.append(found)
    results = concatenated(parts)
    finished = len(results["ess"])
    if not np.isfinite(results["log_evidence"]).all():
        error = NothingFits(f"in a run of {particles:,} particles, all died out")
        error.point = np.median(items[0][0], axis=0)
        raise error
    figures = {
        "particles": particles * finished,
        "runs": finished,
        "founders": int(results["founders"].min()),
        "least_particle_ess": float(results["ess"].min()),
    }
    draws = Evaluated(results["points"].astype(float), None, None, None, {"path": results["path"]})
    posterior = with_evidence(
        problem, assembled(problem, "sis", draws, figures), log_mean(results["log_evidence"].astype(float))
    )
    drift = _DRIFT if smoothing else ""
    fewer = (f"There was time for {particles * finished:,} particles.",) if problem.runner.budget.ran_out else ()
    posterior = dataclasses.replace(posterior, approximation=drift, decisions=(*posterior.decisions, *fewer))
    return judged(problem, posterior, settings.LEAST_ESS, ordered=False)
