"""Particle marginal Metropolis-Hastings, adaptive and in parallel."""

import dataclasses
import math

import numpy as np

from popjax.errors import InputError
from popjax.inference import settings
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.adaptation.pilot import choose_filter
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.chains.particle import LONGEST_STEP, ParticleChains, Screen, Walk
from popjax.inference.chains.running import FEWEST_DRAWS, in_lines, least_ess, run_until
from popjax.inference.diagnostics.evidence import WITHHELD, bridged, weighted, with_evidence
from popjax.inference.diagnostics.verdict import judged
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.metropolis import MetropolisState
from popjax.inference.methods.exploring import explore, visited
from popjax.inference.posterior import Posterior, assembled
from popjax.inference.problem import Problem
from popjax.inference.targets import Evaluated, end_to_end, take
from popjax.likelihoods import choices
from popjax.likelihoods.base import Likelihood

_WARM_UP_CHUNKS = 8


def default_chains(problem: Problem, likelihood: Likelihood) -> int:
    """32 on a CPU, and on accelerators enough to fill each."""
    each = (
        int(np.clip(problem.batch(likelihood) // CHUNK * 4, 16, 1024))
        if problem.runner.accelerated
        else math.ceil(32 / problem.runner.shards)
    )
    return each * problem.runner.shards


def _spread(problem: Problem, likelihood: Likelihood, points: np.ndarray, count: int) -> Evaluated:
    """`count` of the points, evaluated; those that the filter finds possible come first."""
    chosen = points[problem.rng.choice(len(points), problem.filling(2 * count, likelihood))]
    tried = problem.evaluate_in_time(likelihood, chosen, least=count, paths=True)
    return take(tried, np.argsort(~np.isfinite(tried.log_likelihood), kind="stable")[:count])


def walking_chains(
    problem: Problem, likelihood: Likelihood, points: np.ndarray, count: int, correlation: float = 0.0
) -> ParticleChains:
    """Chains that start among the `points`, and propose about a mixture fitted to those and to their own draws."""
    state = _correlated(problem, likelihood, MetropolisState(_spread(problem, likelihood, points, count)), correlation)
    walk = Walk(fit_mixture(problem.rng, points), LONGEST_STEP)
    chains, seen = ParticleChains(problem, likelihood, state, walk, correlation=correlation), [points]
    for done in problem.runner.rounds("Warming up particle chains", _WARM_UP_CHUNKS, settings.WARM_UP_SHARE):
        seen.append(end_to_end(chains.run(CHUNK)).points)
        chains.adapt()
        if done % 2:
            chains.proposal = Walk(fit_mixture(problem.rng, np.concatenate(seen[done // 4 :])), chains.proposal.step)  # type: ignore[union-attr]
    return chains


def screened_chains(
    cheap: GradientChains, likelihood: Likelihood, points: np.ndarray, count: int, correlation: float = 0.0
) -> ParticleChains:
    """Chains that start among the `points`, and propose by the trajectories of tuned gradient chains."""
    problem, start = cheap.problem, _spread(cheap.problem, likelihood, points, count)
    state = _correlated(problem, likelihood, MetropolisState(start, cheap.evaluate(start.points)), correlation)
    screen = Screen(cheap.tuning._replace(jumps=None), cheap.scales[0], cheap.step_sizes[0])
    chains = ParticleChains(problem, likelihood, state, screen, cheap=cheap.task.cheap, correlation=correlation)
    for _ in problem.runner.rounds("Warming up particle chains", _WARM_UP_CHUNKS, settings.WARM_UP_SHARE):
        chains.run(1, CHUNK // 2)
        chains.adapt(aim=0.25)
    return chains


def _correlated(
    problem: Problem, likelihood: Likelihood, state: MetropolisState, correlation: float
) -> MetropolisState:
    """With room for the scores, which the first step will draw and evaluate."""
    if not correlation or not likelihood.is_noisy:
        return state
    count, shape = len(state.current.points), likelihood.score_shape(problem.system, problem.example)
    current = state.current._replace(log_likelihood=np.full(count, np.nan))
    return state._replace(current=current, scores=np.zeros((count, *shape), np.float32))


def run_pmmh(chains: ParticleChains, target_ess: float, max_iterations: int, method: str) -> Posterior:
    """Sample with the chains' proposal as it stands."""
    problem, start = chains.problem, chains.iterations
    chains.infos.clear()
    with problem.runner.budget.portion(settings.SAMPLING_SHARE):
        draws, *_ = run_until(
            problem,
            chains.run,
            lambda draws: min(least_ess(problem, x) for x in (draws.points, in_lines(draws.points))),
            max(target_ess, 10 * min(chains.count, 32)),
            lambda: (chains.iterations - start) / max_iterations,
            thin=8 if chains.correlation else 2,
        )
    figures = chains.likelihood.figures() | {
        "chains": chains.count,
        "iterations": chains.iterations - start,
        "correlation": chains.correlation,
        "acceptance": float(np.mean([info.accepted for info in chains.infos])),
    }
    held = None if chains.correlation else draws.log_posterior
    evidence = chain_evidence(problem, chains.likelihood, draws.points, held)
    return judged(
        problem,
        with_evidence(problem, assembled(problem, method, in_lines(draws), figures), evidence),
        target_ess,
        chains.likelihood,
    )


def chain_evidence(
    problem: Problem, likelihood: Likelihood, points: np.ndarray, log_posterior: np.ndarray | None
) -> tuple[float, float]:
    """From (chains, draws) points: by a bridge if they hold their `log_posterior` by this likelihood, or weights."""
    half, budget = points.shape[1] // 2, problem.runner.budget
    if half < FEWEST_DRAWS or budget.is_spent():
        return WITHHELD
    mixture = fit_mixture(problem.rng, end_to_end(points[:, :half]))
    with budget.portion(settings.EVIDENCE_SHARE):
        fresh = problem.evaluate_in_time(likelihood, mixture.sample(problem.rng, problem.filling(2048, likelihood)))
    outside = fresh.log_posterior - mixture.log_density(fresh.points)
    if log_posterior is None:
        return weighted(outside)
    return bridged(log_posterior[:, half:] - mixture.log_density(points[:, half:]), outside)


def pmmh(
    problem: Problem,
    *,
    target_ess: float = 400,
    filter: str | None = None,
    particles: int | None = None,
    chains: int | None = None,
    correlation: float = 0.0,
    delayed: bool = False,
    max_iterations: int = 20_000,
) -> Posterior:
    """Adaptive PMMH over any filter.

    Args:
        filter, particles: by default, chosen by a pilot run.
        chains: by default, enough to fill the devices.
        correlation: between the scores of successive filters, which lets each have fewer particles.
        delayed: make each proposal by a trajectory on the cheap posterior.
    """
    if not 0 <= correlation < 1 or (chains is not None and chains < 2):
        raise InputError("PMMH needs at least 2 chains, and a correlation from 0 up to but not including 1.")
    screen = choices.differentiable(problem.system, problem.example) if delayed else None
    if delayed and not screen:
        raise InputError("delayed acceptance needs a `working` form to screen with. Add one, or turn it off.")
    cheap = warmed_up(problem, screen) if screen else None
    points = visited(cheap) if cheap else explore(problem)
    likelihood, reasons = choose_filter(problem, points, filter, particles, aim=3.0 if correlation else 1.0)
    start = likelihood, points, chains or default_chains(problem, likelihood), correlation
    running = screened_chains(cheap, *start) if cheap else walking_chains(problem, *start)
    posterior = run_pmmh(running, target_ess, max_iterations, "pmmh")
    return dataclasses.replace(posterior, decisions=(*reasons, *posterior.decisions))
