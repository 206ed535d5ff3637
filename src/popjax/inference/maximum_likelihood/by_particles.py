"""Maximise the particle likelihood: iterated filtering from many starts, then a quadratic fitted about the best."""

import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.pilot import least_noisy
from popjax.inference.adaptation.tempering import possible_draws
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.maximum_likelihood.iterated_filtering import iterate
from popjax.inference.maximum_likelihood.unknowns import Optimum, Unknowns
from popjax.inference.problem import Problem
from popjax.likelihoods.base import Likelihood
from popjax.likelihoods.particle.filter import Filter

PARTICLES, STARTS = 1024, 8
_SEARCHED, _REPEATS, _MOST_FITS = 128, 16, 6
_SAME_HEIGHT = 2.0
_WIDEST = 2.0
"""A direction whose SD is more than this many of the prior's is flat."""


def prior_scales(problem: Problem) -> np.ndarray:
    """About the SD of each unconstrained coordinate's prior, and at most 1."""
    return np.minimum(np.subtract(*np.quantile(problem.from_prior(1024), [0.84, 0.16], axis=0)) / 2, 1)


def heights_at(
    problem: Problem, likelihood: Likelihood, points: np.ndarray, repeats: int = _REPEATS
) -> tuple[np.ndarray, np.ndarray]:
    """The log likelihood at each point from so many filters, or fewer if time is short; and its standard error."""
    found = problem.evaluate_in_time(likelihood, np.tile(points, (repeats, 1)), least=2 * len(points)).log_likelihood
    by_point = found[: len(found) // len(points) * len(points)].reshape(-1, len(points)).T
    values, errors = np.array([log_mean(row) for row in by_point]).T
    return values, errors


def maximum(
    problem: Problem,
    unknowns: Unknowns,
    given: np.ndarray,
    starts: int = STARTS,
    particles: int | None = None,
    sweeps: int | None = None,
) -> Optimum:
    """The optimum. Each row of `given` is a start, whose NaN coordinates come from the best of some prior draws."""
    likelihood: Likelihood = Filter("bootstrap", particles or PARTICLES)
    budget, scales = problem.runner.budget, prior_scales(problem) * unknowns.free
    points = np.resize(unknowns.imposed(given), (max(starts, len(given)), problem.space.size))
    if np.isnan(points).any():
        with budget.portion(settings.TRIAL_SHARE):
            tried = possible_draws(problem, likelihood, max(_SEARCHED, len(points)))
        points = np.where(np.isnan(points), tried.points[np.argsort(-tried.log_likelihood)[: len(points)]], points)
    else:
        problem.prepare(likelihood)
    swarms = iterate(problem, points, scales, particles or PARTICLES, unknowns.use_prior, sweeps)
    ends = unknowns.imposed(swarms.mean(-1))
    with budget.portion(settings.TRIAL_SHARE):
        heights = heights_at(problem, likelihood, ends)[0] + _log_prior(problem, unknowns, ends)
    best = int(np.argmax(heights))
    with budget.portion(settings.TRIAL_SHARE):
        likelihood, notes = least_noisy(problem, [likelihood], ends[best, None], aim=1.0, fixed=bool(particles))
    basis = np.diag(np.maximum(2 * swarms[best].std(-1), 1e-3 * scales))[:, unknowns.free]
    centre, factor = _quadratic_top(problem, likelihood, unknowns, ends[best], basis, scales)
    candidates = np.array([ends[best], centre])
    with budget.portion(settings.EVIDENCE_SHARE):
        values, errors = heights_at(problem, likelihood, candidates, 4 * _REPEATS)
    top = int(np.argmax(values + _log_prior(problem, unknowns, candidates)))
    near = (heights > heights[best] - _SAME_HEIGHT).sum()
    notes.insert(0, f"Of {len(ends)} runs of iterated filtering, {near} ended within {_SAME_HEIGHT:g} of the best.")
    flat = np.linalg.norm(factor[unknowns.free] / scales[unknowns.free, None], axis=0) >= 0.99 * _WIDEST
    return Optimum(candidates[top], factor, factor[:, flat], values[top], errors[top], likelihood, tuple(notes))


def _log_prior(problem: Problem, unknowns: Unknowns, points: np.ndarray) -> np.ndarray:
    return problem.space.log_density_at(points) if unknowns.use_prior else np.zeros(len(points))


def _quadratic_top(
    problem: Problem,
    likelihood: Likelihood,
    unknowns: Unknowns,
    centre: np.ndarray,
    factor: np.ndarray,
    scales: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The top of a quadratic that is fitted to filters about it, and a root of its inverse curvature.

    Each fit sets the place and the shape of the next one's points.
    """
    size, free = factor.shape[1], unknowns.free
    rows, columns = np.triu_indices(size)
    count = problem.filling(max(256, 5 * len(rows)), likelihood)
    for _ in problem.runner.rounds("Measuring the curvature", _MOST_FITS, settings.TUNING_SHARE):
        offsets = problem.rng.standard_normal((count, size)) * min(0.8, (3 / size) ** 0.5)
        points = centre + offsets @ factor.T
        heights = problem.evaluate_in_time(likelihood, points).log_likelihood
        heights += _log_prior(problem, unknowns, points[: len(heights)])
        usable = np.flatnonzero(np.isfinite(heights))
        if len(usable) < 2 * (len(rows) + size):
            factor = factor / 2
            continue
        offsets, heights = offsets[usable], heights[usable] - np.median(heights[usable])
        terms = np.hstack([np.ones((len(usable), 1)), offsets, offsets[:, rows] * offsets[:, columns]])
        weights = 1 / np.maximum(1, -heights / 4)  # far below the rest, the surface is no quadratic
        fitted = np.linalg.lstsq(terms * weights[:, None], heights * weights)[0]
        form = np.zeros((size, size))
        form[rows, columns] = fitted[1 + size :]
        curvatures, axes = np.linalg.eigh(-form - form.T)
        lengths = np.linalg.norm((factor @ axes)[free] / scales[free, None], axis=0)
        curvatures = np.maximum(curvatures, np.maximum(1 / 9, (lengths / _WIDEST) ** 2))
        step = axes @ (axes.T @ fitted[1 : 1 + size] / curvatures)
        centre = centre + factor @ step / max(np.linalg.norm(step), 1)
        factor = factor @ axes / np.sqrt(curvatures)
        if np.abs(np.log(curvatures)).max() < 0.7 and np.linalg.norm(step) < 0.5:
            break
    return centre, factor
