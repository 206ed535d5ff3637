"""Particle Gibbs: states by conditional SMC, then each parameter given them (Buckland et al. 2007, section 3.5.2)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.inference import settings
from popjax.inference.adaptation.pilot import choose_filter
from popjax.inference.chains.running import affordable_chunk, least_ess, run_until
from popjax.inference.diagnostics.evidence import with_evidence
from popjax.inference.diagnostics.verdict import judged
from popjax.inference.kernels.base import CHUNK, Chunk, first_draws, run_chunk
from popjax.inference.kernels.gibbs import GibbsState, particle_gibbs
from popjax.inference.methods.exploring import explore
from popjax.inference.methods.pmmh import chain_evidence
from popjax.inference.posterior import Posterior, assembled
from popjax.inference.problem import Problem
from popjax.inference.targets import Evaluated, end_to_end, take
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import StateSpace

_WARM_UP_CHUNKS = 10


@dataclass(frozen=True)
class Start:
    """The task that gives a chain its first states, from a plain filter, and that filter's log likelihood."""

    space: ParameterSpace
    particles: int

    def __call__(self, system: StateSpace, point: Array, seed: Array) -> tuple[GibbsState, Array]:
        return particle_gibbs(system, self.space, self.particles, None).init(seed, point)


class Sweeps(Start):
    """The task that runs one chain for a chunk."""

    def __call__(self, shared: Any, state: GibbsState, seed: Array) -> Chunk:  # type: ignore[override]
        system, steps, (draws, thin) = shared
        step = particle_gibbs(system, self.space, self.particles, steps).step

        def keep(state: GibbsState) -> Evaluated:
            return Evaluated(state.position, None, None, None, {"path": state.path})

        return run_chunk(lambda key, state, _: step(key, state), state, seed, draws, thin, keep, np.zeros(len(steps)))


def gibbs(
    problem: Problem, *, target_ess: float = 400, particles: int = 64, chains: int = 16, max_iterations: int = 20_000
) -> Posterior:
    """Particle Gibbs, with one block for each named parameter. It mixes well only where counts are small."""
    if chains < 2 or particles < 2:
        raise InputError("particle Gibbs needs at least 2 chains and 2 particles.")
    problem.check_memory(particles, 3 * problem.system.steps, chains)
    explored, size, runner = explore(problem), problem.space.size, problem.runner
    blocks = np.array([np.isin(np.arange(size), part) for part in problem.space.split(np.arange(size)).values()])
    steps, batch = (
        blocks * explored.std(0) / np.sqrt(blocks.sum(1, keepdims=True)),
        math.ceil(chains / runner.least_blocks),
    )
    candidates = np.resize(explored, (32 * chains, size))
    with runner.budget.portion(settings.TRIAL_SHARE):
        items = candidates, problem.seeds(len(candidates))
        state, log_likelihood = runner.map(
            Start(problem.space, particles), problem.system, items, batch, least=4 * chains
        )
    seconds_each = runner.seconds / len(log_likelihood) * chains * (1 + len(blocks) / particles)
    if np.isfinite(log_likelihood).sum() < chains:
        raise InputError(
            f"{particles} particles too rarely explain the data to start particle Gibbs. Use more, "
            "or the default method."
        )
    state, iterations, accepted = take(state, np.flatnonzero(np.isfinite(log_likelihood))[:chains]), 0, np.zeros(0)

    def advance(draws: int, thin: int) -> Evaluated:
        nonlocal state, iterations, accepted, seconds_each
        draws, thin = affordable_chunk(runner.budget, draws, thin, seconds_each)
        shared, items = (problem.system, steps, (draws, thin)), (state, problem.seeds(chains))
        state, kept, accepted = runner.map(Sweeps(problem.space, particles), shared, items, batch, first_draws(draws))
        iterations += draws * thin
        seconds_each = runner.seconds / (draws * thin) or seconds_each
        return kept

    for done in runner.rounds("Warming up chains", _WARM_UP_CHUNKS, settings.WARM_UP_SHARE):
        advance(1, CHUNK)
        steps = steps * np.exp(6 * (accepted.mean(0)[:, None] - 0.35) / (1 + done / 2))
    iterations = 0
    with runner.budget.portion(settings.SAMPLING_SHARE):
        draws, *_ = run_until(
            problem,
            advance,
            lambda draws: least_ess(problem, draws.points),
            max(target_ess, 25 * chains),
            lambda: iterations / max_iterations,
            thin=4,
        )
    points = draws.points.astype(float)
    evidence = chain_evidence(problem, choose_filter(problem, end_to_end(points))[0], points, None)
    figures = {"particles": particles, "chains": chains, "iterations": iterations}
    posterior = assembled(problem, "gibbs", draws._replace(points=points), figures)
    return judged(problem, with_evidence(problem, posterior, evidence), target_ess)
