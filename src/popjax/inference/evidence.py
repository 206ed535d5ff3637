"""The evidence after Markov chains: by bridge sampling (Meng and Wong 1996), or by importance sampling."""

import math

import numpy as np
from scipy import optimize, special

from popjax.inference.mixture import fit_mixture
from popjax.inference.pilot import choose_filter
from popjax.inference.posterior import Posterior, chain_ess
from popjax.inference.problem import Problem
from popjax.inference.tempering import Evaluator
from popjax.inference.weights import log_mean


def bridged_evidence(problem: Problem, evaluate: Evaluator, posterior: Posterior) -> tuple[float, float]:
    """The log evidence and its standard error, from chains that hold their own likelihood estimates from `evaluate`."""
    points, estimates = posterior.sample_stats["point"], posterior.sample_stats["log_likelihood"]
    half = points.shape[1] // 2
    mixture = fit_mixture(problem.rng, points[:, :half].reshape(-1, points.shape[-1]))
    held_out = points[:, half:].reshape(-1, points.shape[-1])
    inside = problem.space.at(held_out).log_prior + estimates[:, half:].ravel() - mixture.log_density(held_out)
    fresh = evaluate(mixture.sample(problem.rng, 1024))
    outside = fresh.log_posterior - mixture.log_density(fresh.points)
    if not np.isfinite(outside).any():
        return math.nan, math.nan

    def imbalance(log_evidence: float) -> float:
        return special.expit(outside - log_evidence).mean() - special.expit(log_evidence - inside).mean()

    estimate = optimize.brentq(imbalance, inside.min() - 1000, max(inside.max(), outside.max()) + 1000)
    ours = special.expit(estimate - inside).reshape(len(points), -1)
    theirs = special.expit(outside - estimate)
    variance = ours.var() / ours.mean() ** 2 / chain_ess(ours) + theirs.var() / theirs.mean() ** 2 / theirs.size
    return estimate - problem.log_prior_mass, math.sqrt(variance + problem.log_prior_mass_variance)


def weighted_evidence(problem: Problem, points: np.ndarray) -> tuple[float, float]:
    """The log evidence and its standard error, by importance sampling about posterior `points`."""
    mixture = fit_mixture(problem.rng, points).widened()
    fresh = problem.evaluate(choose_filter(problem, points)[0], mixture.sample(problem.rng, 2048))
    estimate, error = log_mean(fresh.log_posterior - mixture.log_density(fresh.points))
    return estimate - problem.log_prior_mass, math.sqrt(error**2 + problem.log_prior_mass_variance)
