"""Adaptive importance sampling of the parameters, with one unbiased filter for each draw (Tran et al. 2013)."""

import dataclasses
import math

import numpy as np
from scipy import special

from popjax.filters import Filter
from popjax.inference.cloud import Cloud
from popjax.inference.mixture import Mixture, fit_mixture
from popjax.inference.posterior import Posterior, describe, from_weighted, shortfall
from popjax.inference.problem import Problem
from popjax.inference.weights import effective_size, log_mean, normalised, pareto_k, weighted_ess

RELIABLE_K = 0.7
_LEAST_EFFICIENCY = 0.02
_GOOD_EFFICIENCY = 0.2
_ADAPTATIONS = 4


class _Adaptation:
    """Proposals refitted to all draws so far, each weighted against all past proposals (Cornuet et al. 2012)."""

    def __init__(self, problem: Problem, points: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.problem = problem
        self.start = (points, np.full(len(points), 1 / len(points)) if weights is None else weights)
        self.fitted_to, self.proposals = self.start, [fit_mixture(problem.rng, *self.start).widened()]
        self.past: list[Cloud] = []

    def learn(self, cloud: Cloud) -> bool:
        """Refit to these draws of the latest proposal, unless they hold too little to learn from."""
        self.past.append(cloud._replace(extras={}))
        pooled, sizes = Cloud.joined(self.past), np.array([len(cloud.points) for cloud in self.past])
        densities = np.array([proposal.log_density(pooled.points) for proposal in self.proposals])
        log_weights = pooled.log_posterior - special.logsumexp(densities, axis=0, b=sizes[:, None])
        if not np.isfinite(log_weights).any():
            return False
        # Capping the weights, and keeping the starting points, steadies a fit to few effective draws.
        weights = normalised(np.minimum(log_weights, special.logsumexp(log_weights) - 0.5 * np.log(sizes.sum())))
        effective = 1 / (weights @ weights)
        needed = 3 * self.problem.space.size * (self.problem.space.size + 3) / 2
        if effective < _LEAST_EFFICIENCY * sizes.sum():
            return False
        share = needed / (needed + effective)
        self.fitted_to = (
            np.concatenate([pooled.points, self.start[0]]),
            np.concatenate([(1 - share) * weights, share * self.start[1]]),
        )
        self.proposals.append(fit_mixture(self.problem.rng, *self.fitted_to).widened())
        return True


def polished(problem: Problem, explored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """More points of the Gaussian posterior, with weights. Weighting finds the tails that tempering thins out."""
    adaptation, count = _Adaptation(problem, explored), 3 * len(explored)
    for done in range(_ADAPTATIONS):
        problem.runner.progress("Fitting a proposal", done / _ADAPTATIONS)
        proposal = adaptation.proposals[-1]
        cloud = problem.evaluate("kalman", proposal.sample(problem.rng, count))
        effective = effective_size(cloud.log_posterior - proposal.log_density(cloud.points))
        if effective > 0.6 * count or not adaptation.learn(cloud):
            break
    return adaptation.fitted_to


def importance_sample(
    problem: Problem, how: Filter | str, start: tuple[np.ndarray, np.ndarray], target_ess: float, method: str
) -> Posterior | str:
    """Sample about the weighted points `start` until every parameter meets the target, or say why that failed.

    Only draws from the final, frozen proposal are kept, so adapting it adds no bias.
    """
    adaptation = _Adaptation(problem, *start)
    while True:
        tries = len(adaptation.past)
        least = max(_GOOD_EFFICIENCY / 2**tries, _LEAST_EFFICIENCY)
        cloud, log_weights, failure = _until_enough(problem, how, adaptation.proposals[-1], target_ess, least)
        if not failure:
            break
        if tries == _ADAPTATIONS or not adaptation.learn(cloud):
            return failure
    posterior = from_weighted(problem, method, cloud, log_weights)
    log_evidence, error = log_mean(log_weights)
    figures = {"pareto_k": pareto_k(log_weights), "draws": len(log_weights), "adaptations": tries}
    return dataclasses.replace(
        posterior,
        log_evidence=log_evidence - problem.log_prior_mass,
        log_evidence_error=math.sqrt(error**2 + problem.log_prior_mass_variance),
        problems=posterior.problems + shortfall(posterior, target_ess),
        diagnostics=describe(how) | figures,
    )


def _until_enough(
    problem: Problem, how: Filter | str, proposal: Mixture, target_ess: float, least_efficiency: float
) -> tuple[Cloud, np.ndarray, str]:
    """Weighted draws from one proposal, and why they will not do, if they will not."""
    clouds: list[Cloud] = []
    # The margin covers the noise of resampling, and the luck of stopping on a high estimate.
    wanted, more, stage = 1.2 * target_ess, max(512, 16 * problem.space.size), "Weighting draws"
    problem.runner.progress(stage, 0.0)
    while True:
        clouds += [problem.evaluate(how, proposal.sample(problem.rng, 256)) for _ in range(math.ceil(more / 256))]
        cloud = Cloud.joined(clouds)
        log_weights, count = cloud.log_posterior - proposal.log_density(cloud.points), len(cloud.points)
        ess = effective_size(log_weights)
        if ess < least_efficiency * count and ess < wanted:
            return cloud, log_weights, f"only {ess / count:.1%} of the importance draws were effective"
        ess = min(float(weighted_ess(value, log_weights).min()) for value in problem.params(cloud.points).values())
        problem.runner.progress(stage, min(ess / wanted, 1))
        if ess >= wanted:
            k = pareto_k(log_weights)
            heavy = f"the importance weights are heavy-tailed (Pareto k {k:.2f})"
            return cloud, log_weights, heavy if k > RELIABLE_K else ""
        if count > 2 * wanted / least_efficiency:
            return cloud, log_weights, f"{count:,} importance draws gave an ESS of only {ess:.0f}"
        more = min(round(count * (wanted / ess - 1)) + 1, count, 4096)
