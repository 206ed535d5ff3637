"""Checks of a posterior away from its own draws, and by a likelihood that shares no approximation with its own.

A misled guide is unbiased on paper, but low and steady in every run that anyone sees, so its own variance cannot show
it. Another unbiased estimate can. By Markov's inequality, it comes out e^k times the truth less than once in e^k runs.
Nor can a weight show mass where the chains never went. Draws that are shifted out there can.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from popjax.inference import settings
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.inference.targets import end_to_end
from popjax.likelihoods.base import Likelihood, Status

_COMPARED, _SEARCHED, _SUSPECTS = 64, 128, 2


def shortfall(claimed: np.ndarray, checked: np.ndarray, weights: np.ndarray | None = None) -> float:
    """How far `claimed` log likelihoods are shown to be too low by independent `checked` ones; 0 if they are not.

    Each claimed value should be steady: the log of a mean of several runs, or one that a sampler has kept.
    The `weights` are the points' shares of the posterior, if those are not equal.
    """
    usable = np.isfinite(claimed)
    excess, weights = (checked - claimed)[usable], (np.ones(len(claimed)) if weights is None else weights)[usable]
    if not np.isfinite(excess).any():
        return 0.0
    if (pooled := float(special.logsumexp(excess, b=weights / weights.sum()))) > settings.CONVICTING:
        return pooled
    # The log of an unbiased estimate is low on average, so a steady one convicts by a smaller margin.
    steady = len(excess) >= 8 and np.isfinite(excess).all()
    return float(excess.mean()) if steady and excess.mean() > 0.3 + 4 * excess.std() / len(excess) ** 0.5 else 0.0


def second_opinion(
    problem: Problem, likelihood: Likelihood, posterior: Posterior, positions: np.ndarray | None = None
) -> dict[str, Any]:
    """Figures for the verdict.

    `guide_shortfall` is by how much the likelihood is too low at the posterior's own draws. `missed_evidence` is by
    how much the log evidence is too low, judging by points that the draws never reached. `impossible_prior` is the
    share of the prior at which the model cannot be run. `unchecked` is whether the time ran out first.

    Args:
        positions: the (draws, size) points with their latent scores, if the likelihood has any.
    """
    problem.runner.progress("Asking for a second opinion", 0.0)
    budget, other, figures = problem.runner.budget, problem.second_opinion(likelihood), dict[str, Any]()
    if budget.is_spent():
        return {"unchecked": True}
    stats = end_to_end(posterior.sample_stats)
    positions = stats["point"] if positions is None else positions
    if other and likelihood.is_noisy:
        rows = problem.rng.choice(len(positions), problem.filling(_COMPARED, other))
        checked = problem.evaluate_in_time(other, positions[rows]).log_likelihood
        figures["guide_shortfall"] = shortfall(stats["log_likelihood"][rows[: len(checked)]], checked)
    figures["impossible_prior"], log_evidence = _from_the_prior(problem, other or likelihood.coarse())
    excess = log_evidence - posterior.log_evidence
    missed = _beyond_the_draws(problem, list(filter(None, [other, likelihood])), positions, stats["log_likelihood"])
    figures["missed_evidence"] = max(excess if excess > settings.CONVICTING else 0.0, missed)
    return figures | ({"unchecked": True} if budget.is_spent() else {})


def _from_the_prior(problem: Problem, likelihood: Likelihood) -> tuple[float, float]:
    """The share of the prior that cannot be run, and the log of an unbiased estimate of the evidence."""
    count = (
        _COMPARED if problem.space.size > settings.FEW_PARAMETERS else _SEARCHED * (2 if likelihood.is_noisy else 16)
    )
    count = problem.filling(_COMPARED if likelihood.latent_size else count, likelihood)
    scores = problem.rng.standard_normal((count, likelihood.latent_size))
    found = problem.evaluate_in_time(likelihood, np.hstack([problem.from_prior(count), scores]))
    invalid = (found.extras["status"] == Status.INVALID) & (found.log_likelihood == -np.inf)
    return float(invalid.mean()), float(special.logsumexp(found.log_likelihood) - math.log(len(invalid)))


def _beyond_the_draws(
    problem: Problem, likelihoods: list[Likelihood], positions: np.ndarray, log_likelihood: np.ndarray
) -> float:
    """The log of the posterior's whole mass over that which the draws hold; 0 unless much is shown to be missing.

    Shift a draw by a fixed step. The ratio of the densities after and before is an unbiased estimate of the mass that
    the shifted draws cover. A first round tries each shift once, and a second measures the most suspicious ones.
    """
    main, rng, size = problem.space.main, problem.rng, problem.space.size
    if not len(main) or not np.isfinite(log_likelihood).all():
        return 0.0
    values = positions[:, main].astype(float)
    low, high = values.min(0) - values.std(0) / 2, values.max(0) + values.std(0) / 2

    def log_ratios(likelihood: Likelihood, shifts: np.ndarray) -> np.ndarray:
        # Copies of a draw lie side by side, so evenly spaced rows do not meet one twice.
        rows = ((rng.random() + np.arange(len(shifts))) * len(positions) / len(shifts)).astype(int)
        before = positions[rows].astype(float)
        after = before + np.pad(shifts, [(0, 0), (0, before.shape[1] - shifts.shape[1])])
        found = problem.evaluate_in_time(likelihood, after)
        done = len(found.points)
        own = problem.space.at(before[:done, :size]).log_prior + ((1 - before[:done, size:] ** 2) / 2).sum(1)
        outside = ((after[:done, main] < low) | (after[:done, main] > high)).any(1)
        ratios = found.log_posterior - own - log_likelihood[rows[:done]]
        return np.where(outside & ~np.isnan(ratios), ratios, -np.inf)

    missed = 0.0
    for likelihood in likelihoods:
        shifts = _shifts(problem, positions, problem.filling(_SEARCHED, likelihood))
        first = log_ratios(likelihood, shifts)
        for suspect in np.argsort(-first)[:_SUSPECTS]:
            if first[suspect] > math.log(settings.MOST_MISSED) - 2:
                ratios = np.sort(log_ratios(likelihood, np.tile(shifts[suspect], (_COMPARED, 1))))
                # The largest is left out, so that no single odd draw or lucky filter convicts.
                mass = special.logsumexp(ratios[:-1]) - math.log(len(ratios))
                missed = max(missed, float(np.logaddexp(0, mass))) if mass > math.log(settings.MOST_MISSED) else missed
    return missed


def _shifts(problem: Problem, positions: np.ndarray, count: int) -> np.ndarray:
    """Steps from the posterior: three quarters along main parameters, and the rest to draws of those from the prior.

    Along a parameter, the other coordinates follow their regression on it.
    """
    main, rng, size = problem.space.main, problem.rng, problem.space.size
    rows = np.linspace(0, len(positions) - 1, min(len(positions), 2000)).astype(int)
    leading = positions[rows, : size + settings.MOST_SCORES_IN_METRIC].astype(float)
    centre = leading.mean(0)
    deviations = leading - centre
    slopes = (deviations[:, main] / (deviations[:, main].std(0) + 1e-300)).T @ deviations / len(rows)
    distances = np.concatenate([settings.PROBE_DISTANCES, np.negative(settings.PROBE_DISTANCES)])
    chosen = np.resize(rng.permutation(len(main) * len(distances)), count * 3 // 4)
    to_prior = np.zeros((count - len(chosen), len(centre)))
    to_prior[:, main] = problem.from_prior(len(to_prior))[:, main] - centre[main]
    return np.concatenate([distances[chosen % len(distances), None] * slopes[chosen // len(distances)], to_prior])
