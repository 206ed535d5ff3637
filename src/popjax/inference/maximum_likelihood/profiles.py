"""Profile likelihoods, with intervals that allow for Monte Carlo error (Ionides et al. 2017)."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from popjax.errors import InputError, one_of
from popjax.inference.adaptation.pilot import choose_filter, least_noisy
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.maximum_likelihood import by_particles
from popjax.inference.maximum_likelihood.by_gradients import Marginal
from popjax.inference.maximum_likelihood.iterated_filtering import iterate
from popjax.inference.maximum_likelihood.unknowns import Unknowns, coordinates_of
from popjax.inference.methods.mle import cheap_likelihood
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.inference.targets import end_to_end
from popjax.likelihoods.base import Likelihood
from popjax.likelihoods.particle.filter import Filter

_SPAN, _STARTS_AT_EACH = 0.6, 2


def profile_table(problem: Problem, posterior: Posterior, name: str, points: Any, level: float) -> pd.DataFrame:
    """The greatest log likelihood at each of some values of a parameter. By default they span 3 SDs either way."""
    space, explored = problem.space, end_to_end(posterior.sample_stats["point"]).astype(float)
    index = space.free_names.index(one_of("parameter", name, set(space.free_names) & set(space.names)))
    unknowns = Unknowns.of(problem, posterior.diagnostics.get("fixed"), posterior.diagnostics.get("random"))
    if not unknowns.free[index] or not 0 < level < 1:
        raise InputError("profile a parameter that is neither fixed nor a random effect, at a level from 0 to 1.")
    spread = np.where(explored.std(0) > 0, explored.std(0), 1.0)
    if np.ndim(points):
        grid = np.array([coordinates_of(problem, {name: value})[index] for value in np.sort(points)])
    else:
        grid = explored[:, index].mean() + np.linspace(-3, 3, points) * spread[index]
    nearest = explored[np.argsort(np.abs(explored[:, index] - grid[:, None]), axis=1)[:, :_STARTS_AT_EACH]]
    nearest[..., index] = grid[:, None]
    with np.errstate(all="ignore"):
        if cheap := cheap_likelihood(problem, unknowns):
            tops, heights, errors = _by_gradients(problem, cheap, unknowns, explored, nearest[:, 0], index)
        else:
            tops, heights, errors = _by_particles(problem, unknowns.holding(index, 0.0).free * spread, nearest)

    def natural(coordinates: np.ndarray) -> np.ndarray:
        at = np.where(np.arange(space.size) == index, coordinates[:, None], tops[np.argmax(heights)])
        return np.where(np.isnan(coordinates), np.nan, problem.flat_params(at)[:, space.names.index(name)])

    table = pd.DataFrame({name: problem.flat_params(tops)[:, space.names.index(name)]})
    table["approximate_log_likelihood"] = heights
    low, top, high = natural(adjusted_interval(grid, heights, level)).tolist()
    if len(grid) >= 5 and math.isnan(low + high):
        warnings.warn(f"The interval for '{name}' runs beyond the profile's values, so an end is NaN.", stacklevel=3)
    table.attrs = {"errors": errors.tolist(), "estimate": top, "interval": (low, high), "level": level}
    return table


def _by_gradients(
    problem: Problem, cheap: Likelihood, unknowns: Unknowns, explored: np.ndarray, starts: np.ndarray, index: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each maximum is the cheap likelihood's, and its height is the particle filter's."""
    marginal = Marginal(GradientChains(problem, cheap), unknowns, explored)
    basis, likelihood, found = (
        marginal.basis(unknowns.holding(index, 0.0).free),
        choose_filter(problem, explored)[0],
        [],
    )
    for start in unknowns.imposed(starts):
        point = marginal.climbed(start, basis)[1]
        found.append((point, *marginal.estimate(likelihood, point, 256)))
    points, heights, errors = map(np.array, zip(*found, strict=True))
    return points, heights, errors


def _by_particles(
    problem: Problem, scales: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`starts` are (values, starts, size). The best of each value's runs is measured afresh, so no luck is kept."""
    ends = iterate(problem, end_to_end(starts), 2 * scales, by_particles.PARTICLES, use_prior=False).mean(-1)
    ends = np.where(scales > 0, ends, end_to_end(starts))
    likelihood = least_noisy(problem, [Filter("bootstrap", by_particles.PARTICLES)], ends, aim=1.0)[0]
    best = by_particles.heights_at(problem, likelihood, ends)[0].reshape(starts.shape[:2]).argmax(1)
    tops = ends.reshape(starts.shape)[np.arange(len(starts)), best]
    return tops, *by_particles.heights_at(problem, likelihood, tops, 32)


def adjusted_interval(grid: np.ndarray, heights: np.ndarray, level: float) -> np.ndarray:
    """The lower end, the top and the upper end of a noisy profile; NaN for any that its values do not show.

    The profile is smoothed by local quadratics. The cut-off is raised by the Monte Carlo variance of the top's place.
    """
    grid, heights = grid[np.isfinite(heights)], heights[np.isfinite(heights)]
    if len(grid) < 5:
        return np.full(3, np.nan)

    def quadratic(centre: float) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients about a centre, and their covariance."""
        offsets = (grid - centre) / np.ptp(grid)
        reach = 1.1 * np.sort(np.abs(offsets))[max(round(_SPAN * len(grid)), 5) - 1]
        weights = np.maximum(1 - np.abs(offsets / reach) ** 3, 0) ** 3
        terms = np.vander(offsets, 3, increasing=True)
        inverse = np.linalg.pinv(terms.T * weights @ terms)
        fitted = inverse @ (terms.T * weights @ heights)
        return fitted, inverse * (weights @ (heights - terms @ fitted) ** 2) / (np.count_nonzero(weights) - 3)

    fine = np.linspace(grid[0], grid[-1], 400)
    smooth = np.array([quadratic(centre)[0][0] for centre in fine])
    (_, slope, bend), covariance = quadratic(top := fine[smooth.argmax()])
    gradient = np.array([0, -1, slope / bend]) / (2 * bend) if bend < 0 else np.zeros(3)
    cut_off = special.chdtri(1, 1 - level) * (0.5 - bend * gradient @ covariance @ gradient)
    inside = np.flatnonzero(smooth >= smooth.max() - cut_off)
    low, high = (np.nan if end in (0, len(fine) - 1) else fine[end] for end in inside[[0, -1]])
    return np.array([low, top, high])
