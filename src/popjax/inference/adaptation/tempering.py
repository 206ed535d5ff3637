"""Sequential Monte Carlo over temperatures (Del Moral et al. 2006), for a posterior with no usable gradient."""

import numpy as np
import scipy
from scipy import special

from popjax.inference import settings
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.chains.particle import LONGEST_STEP, ParticleChains, Walk
from popjax.inference.diagnostics.weights import effective_size, normalised, resample
from popjax.inference.kernels.metropolis import MetropolisState
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.targets import Evaluated, concatenated, take
from popjax.likelihoods.base import Likelihood
from popjax.model.parameters.restricted import middle_of

_MOST_TEMPERATURES, _MOST_ROUNDS, _MOVES, _FEWEST_STARTS = 100, 5, 3, 32


def walking(problem: Problem, likelihood: Likelihood, found: Evaluated, **target: object) -> ParticleChains:
    """A chain at each evaluated point, with a proposal yet to be fitted. `target` is as for `ParticleChains`."""
    walk = Walk(fit_mixture(problem.rng, found.points[:2]), LONGEST_STEP)
    return ParticleChains(problem, likelihood, MetropolisState(found), walk, **target)  # type: ignore[arg-type]


def rejuvenate(
    chains: ParticleChains, log_weights: np.ndarray, temperature: float = 1.0, distance: float = 0.7
) -> None:
    """Resample the chains, then move them until they have gone `distance`, in independent draws.

    Chains that are still climbing have not caught up with their target, so the proposal is refitted and they go again.
    """
    rng, budget, weights = chains.problem.rng, chains.problem.runner.budget, normalised(log_weights)
    mixture = fit_mixture(rng, chains.current.points, weights)
    chains.state = take(chains.state, rng.permutation(resample(rng.random(), log_weights)))
    for _ in range(_MOST_ROUNDS):
        if budget.is_spent():
            return
        before, travelled = chains.current, 0.0
        chains.proposal = chains.proposal._replace(mixture=mixture)  # type: ignore[call-arg]
        for _ in range(round(8 * distance)):
            chains.run(1, _MOVES, temperature)
            chains.adapt()
            travelled += _MOVES * chains.infos[-1].travelled
            if travelled >= distance or budget.is_spent():
                break
        now = chains.current
        climb = now.log_prior - before.log_prior + temperature * (now.log_likelihood - before.log_likelihood)
        if abs(climb.mean()) < 3 * climb.std() * (2 / len(climb)) ** 0.5 + 0.05:
            return
        mixture = fit_mixture(rng, now.points)


def anneal(chains: ParticleChains, log_weights: np.ndarray, stage: str = "") -> tuple[np.ndarray, np.ndarray]:
    """Bring in the chains' `log_likelihood`, in as few steps as keep half of their effective size.

    Returns their log weights after the last step, and the log of the likelihood's mean with its least variance.
    """
    temperature, log_mean, runner = 0.0, np.zeros(2), chains.problem.runner
    for remaining in range(_MOST_TEMPERATURES, -1, -1):
        log_likelihood = chains.current.log_likelihood
        possible = np.isfinite(log_likelihood + log_weights)
        if possible.sum() < 2:
            raise NothingFits(
                "almost no parameter draws explain the data. Use more particles and draws, or a default fit"
            )
        rise = most = 1 - temperature
        if remaining and not runner.budget.is_spent():
            rise = _largest_rise(log_likelihood[possible], log_weights[possible], most)
        before, log_weights = log_weights, log_weights + rise * log_likelihood
        temperature += rise
        log_mean[0] += special.logsumexp(log_weights) - special.logsumexp(before)
        log_mean[1] += ((normalised(log_weights) - normalised(before)) ** 2).sum()
        if rise == most and effective_size(log_weights) > len(log_weights) / 2:
            break
        rejuvenate(chains, log_weights, temperature)
        log_weights = np.zeros(len(log_weights))
        if stage:
            runner.progress(stage, temperature**0.25)
        if rise == most:
            break
    return log_weights, log_mean


def tempered(problem: Problem, likelihood: Likelihood) -> np.ndarray:
    """Points that roughly follow the posterior, brought there from the prior."""
    stage = "Tempering from the prior"
    count = problem.filling(int(np.clip(40 * problem.space.size, 512, 1024)), likelihood)
    problem.runner.progress(stage, 0.0)
    with problem.runner.budget.portion(settings.WARM_UP_SHARE):
        chains = walking(problem, likelihood, possible_draws(problem, likelihood, count, paths=True))
        rejuvenate(chains, anneal(chains, np.zeros(count), stage)[0], distance=1.0)
    return chains.current.points


def possible_draws(problem: Problem, likelihood: Likelihood, count: int, paths: bool = False) -> Evaluated:
    """So many prior draws that give the data some chance. They repeat if fewer were found."""
    found: list[Evaluated] = []
    while len(found) < 20 and sum(len(part.points) for part in found) < count / 2:
        tried = problem.evaluate_in_time(likelihood, problem.from_prior(count), _FEWEST_STARTS, paths)
        found.append(take(tried, np.isfinite(tried.log_likelihood)))
        if len(found[-1].points) > 1 and problem.runner.budget.is_spent():
            break
    possible = concatenated(found)
    if len(possible.points) < 2:
        error = NothingFits(f"none of {len(found) * count:,} draws from the prior could explain the data")
        error.point = middle_of(tried.points)
        raise error
    return take(possible, np.arange(count) % len(possible.points))


def _largest_rise(log_likelihood: np.ndarray, log_weights: np.ndarray, most: float) -> float:
    """The rise in temperature, up to `most`, that keeps half of the effective sample size."""
    half = effective_size(log_weights) / 2

    def spare(log_rise: float) -> float:
        return effective_size(log_weights + np.exp(log_rise) * log_likelihood) - half

    return (
        most if spare(np.log(most)) >= 0 else float(np.exp(scipy.optimize.brentq(spare, -120, np.log(most), xtol=0.01)))
    )
