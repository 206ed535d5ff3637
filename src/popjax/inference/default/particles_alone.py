"""The routes that need no cheap density: importance weights from a tempered mixture, and particle MCMC."""

import math

import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.importance import TemperedProposal
from popjax.inference.adaptation.pilot import least_noisy
from popjax.inference.adaptation.tempering import tempered
from popjax.inference.chains.particle import ParticleChains
from popjax.inference.chains.running import FEWEST_DRAWS, LINES
from popjax.inference.default import weighting
from popjax.inference.default.faults import RouteLeft
from popjax.inference.default.plan import Cause, Fault, Route
from popjax.inference.default.weighting import Weighted
from popjax.inference.diagnostics.weights import log_mean, resample
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.kernels.proposals import Mixture
from popjax.inference.methods.pmmh import default_chains, run_pmmh, walking_chains
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.inference.targets import concatenated, end_to_end, take
from popjax.likelihoods import choices
from popjax.likelihoods.base import Likelihood

_ATTEMPTS = 3


def by_weights(problem: Problem, route: Route, target_ess: float, fixed: bool, decisions: list[str]) -> Posterior:
    """The checked posterior from independent draws of a fitted mixture, each weighted by its own filter."""
    budget = problem.runner.budget
    with budget.portion(settings.WARM_UP_SHARE):
        proposal = TemperedProposal(problem, route.exact, fixed, route.most_work)
    for _ in range(_ATTEMPTS):
        with budget.portion(settings.WARM_UP_SHARE):
            proposal.settle()
        exact, measured = proposal.likelihood, f"has a log-likelihood variance of {proposal.variance:.2g}"
        if proposal.is_too_noisy and not budget.ran_out:
            raise RouteLeft(Fault(Cause.SLOW, f"{exact} {measured}"))
        if proposal.power < 1 and not budget.ran_out:
            raise RouteLeft(Fault(Cause.FAR, "no mixture came near the posterior"))
        with budget.portion(settings.SAMPLING_SHARE):
            draws, offset = _enough_draws(problem, exact, proposal.mixture, target_ess)
        if not draws.fault or budget.ran_out:
            break
        proposal.learn(end_to_end(draws.exact))  # its heavy draws show where the mixture fell short
    decisions += [] if math.isnan(proposal.variance) else [f"T{str(exact)[1:]} {measured}."]
    if not draws.efficiency:
        raise RouteLeft(Fault(Cause.FAR, "the likelihood was zero at every draw"))
    if draws.fault and not budget.ran_out:
        decisions.append(f"Because {draws.fault}, the fit moved to particle MCMC.")
        points = end_to_end(draws.exact).points[resample(offset, draws.log_weights)]
        return by_particle_mcmc(walking_chains(problem, exact, points, default_chains(problem, exact)), target_ess)
    decisions.append(draws.account(exact))
    return weighting.weighted_posterior(problem, exact, draws, offset, target_ess, [log_mean(draws.log_weights)])


def _enough_draws(problem: Problem, exact: Likelihood, mixture: Mixture, target_ess: float) -> tuple[Weighted, float]:
    """Weighted draws as one chain, until they reach the target or plainly will not; and the resampler's offset."""
    offset, parts, wanted = problem.rng.random(), list[Weighted](), max(1.5 * target_ess, 256)
    while True:
        points = mixture.sample(problem.rng, problem.filling(LINES * math.ceil(wanted / LINES), exact))
        found = problem.evaluate_in_time(exact, points, LINES * FEWEST_DRAWS, paths=True)
        found = take(found, np.arange(len(found.points) // LINES * LINES)[None])
        parts.append(Weighted(HamiltonianState(found.points, mixture.log_density(found.points), None), found))
        draws = concatenated(parts, axis=1)
        count, ess = draws.log_weights.size, weighting.effective_draws(problem, draws, offset, target_ess)
        problem.runner.progress("Weighting draws", min(ess / target_ess, 1))
        if (
            ess >= target_ess
            or count > settings.MOST_WEIGHED * max(target_ess, 400)
            or problem.runner.budget.is_spent()
        ):
            return draws, offset
        wanted = count * np.clip(1.1 * target_ess / max(ess, 1) - 1, 0.15, 1)


def by_tempered_chains(
    problem: Problem, route: Route, target_ess: float, fixed: bool, decisions: list[str]
) -> Posterior:
    """The checked posterior from particle chains that start where tempered ones have arrived."""
    points = tempered(problem, choices.unguided(problem.system, problem.example))
    exact, reasons = least_noisy(problem, route.exact, points, aim=1.0, fixed=fixed)
    decisions += reasons
    return by_particle_mcmc(walking_chains(problem, exact, points, default_chains(problem, exact)), target_ess)


def by_particle_mcmc(chains: ParticleChains, target_ess: float) -> Posterior:
    """The checked posterior from particle chains, after a bounded effort."""
    problem = chains.problem
    counts = problem.cost(chains.likelihood).particles * problem.system.steps * problem.state_size
    iterations = np.clip(settings.MOST_PARTICLE_WORK / (counts * chains.count / problem.runner.shards), 400, 4000)
    return run_pmmh(chains, target_ess, round(iterations * max(target_ess / 400, 1)), "auto")
