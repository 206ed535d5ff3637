"""A check that shares nothing with the guide or the cheap posterior: bootstrap filters.

A misled guide is unbiased on paper, but low and steady in every run that anyone sees, so its own variance cannot show
it. Another unbiased estimate can. By Markov's inequality, it comes out e^k times the truth less than once in e^k runs.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from popjax.filters import Filter, Status
from popjax.inference.adaptation.mixture import FEW_PARAMETERS, fit_mixture
from popjax.inference.kernels.proposals import Mixture
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.inference.targets import EXACT, Estimator, end_to_end
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.likelihoods.particle.filter import STEERED

WITNESS = Filter("bootstrap", 256)
CONVICTING = 7.0
_COMPARED, _SEARCHED = 64, 256


def witness_for(estimator: Estimator) -> Estimator:
    """What gives the second opinion: the estimator itself, unless it has a guide, or a bound and few sites."""
    bounded = isinstance(estimator, Enumerated) and len(estimator.structure.last) <= 4
    return WITNESS if is_steered(estimator) or bounded else estimator


def is_steered(estimator: Estimator) -> bool:
    return isinstance(estimator, Filter) and estimator.kind in STEERED


def shortfall(claimed: np.ndarray, witnessed: np.ndarray) -> float:
    """How far `claimed` log likelihoods are shown to be too low by independent `witnessed` ones; 0 if they are not.

    Each claimed value should be steady: the log of a mean of several runs, or one that a sampler has kept.
    """
    excess = (witnessed - claimed)[np.isfinite(claimed)]
    if not np.isfinite(excess).any():
        return 0.0
    if (pooled := float(special.logsumexp(excess)) - math.log(len(excess))) > CONVICTING:
        return pooled
    # The log of an unbiased estimate is low on average, so a steady witness convicts by a smaller margin.
    steady = len(excess) >= 8 and np.isfinite(excess).all()
    return float(excess.mean()) if steady and excess.mean() > 0.3 + 4 * excess.std() / len(excess) ** 0.5 else 0.0


def second_opinion(problem: Problem, estimator: Estimator, posterior: Posterior) -> dict[str, Any]:
    """Figures for the verdict.

    `guide_shortfall` is by how much the guided likelihood is too low at the posterior's own draws. `missed_evidence` is
    by how much the evidence is too low, judging by points that the posterior dislikes. `impossible_prior` is the share
    of the prior at which the model cannot be run.
    """
    problem.runner.progress("Asking for a second opinion", 0.0)
    witness, rng, figures = witness_for(estimator), problem.rng, {}
    points = end_to_end(posterior.sample_stats["point"])
    if is_steered(estimator):
        rows = rng.choice(len(points), problem.filling(_COMPARED, witness))
        claimed = end_to_end(posterior.sample_stats["log_likelihood"])[rows]
        figures["guide_shortfall"] = shortfall(claimed, problem.evaluate(witness, points[rows]).log_likelihood)
    few = problem.space.size <= FEW_PARAMETERS
    count = problem.filling(_SEARCHED * (8 if witness == EXACT else 1) if few else _COMPARED, witness)
    prior = problem.evaluate(witness, problem.from_prior(count), paths=False)
    figures["impossible_prior"] = float(
        np.mean((prior.extras["status"] == Status.INVALID) & (prior.log_likelihood == -np.inf))
    )
    if few and math.isfinite(posterior.log_evidence):
        near = fit_mixture(rng, points, most=1)
        widths = np.array([2.0, 5.0, 15.0])[:, None, None]
        wide = Mixture.of(np.full(3, 1 / 3), near.means[[-1] * 3], near.factors[-1] * widths)
        around = problem.evaluate(witness, wide.sample(rng, count), paths=False)
        # Each draw is weighted against both laws together, so that the estimate of the evidence stays unbiased.
        log_weights = [
            found.log_posterior - np.logaddexp(found.log_prior, wide.log_density(found.points) + problem.log_prior_mass)
            for found in (prior, around)
        ]
        excess = (
            special.logsumexp(np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf))
            - math.log(count)
            - posterior.log_evidence
        )
        figures["missed_evidence"] = float(excess) if excess > CONVICTING else 0.0
    return figures
