"""Exact answers for small models, from NumPy and SciPy alone."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Truth(NamedTuple):
    log_evidence: float
    mean: dict
    sd: dict
    states: np.ndarray
    marginals: dict | None = None
    """Each parameter's values on the grid, and their posterior masses."""


def on_grid(ranges, log_prior, solve, points=40):
    """The posterior by Gauss-Legendre quadrature. `solve(**point)` gives the log likelihood and mean states.

    A range is the ends of one or more panels.
    """
    nodes, widths = np.polynomial.legendre.leggauss(points)
    axes = [
        (np.ravel(ends[:-1] + np.diff(ends, axis=0) * (nodes + 1) / 2), np.ravel(np.diff(ends, axis=0) * widths / 2))
        for ends in (np.array(ends, float)[:, None] for ends in ranges.values())
    ]
    values, volumes = ([x.ravel() for x in np.meshgrid(*parts)] for parts in zip(*axes, strict=True))
    grid = dict(zip(ranges, values, strict=True))
    with np.errstate(all="ignore"):
        solved = [solve(**dict(zip(ranges, point, strict=True))) for point in zip(*values, strict=True)]
    log_mass = np.nan_to_num([found[0] for found in solved], nan=-np.inf) + log_prior(**grid) + np.log(volumes).sum(0)
    weights = special.softmax(log_mass)
    mean = {name: weights @ x for name, x in grid.items()}
    sd = {name: np.sqrt(weights @ (x - mean[name]) ** 2) for name, x in grid.items()}
    states = weights @ np.nan_to_num([found[1] for found in solved])
    return Truth(special.logsumexp(log_mass), mean, sd, states, {name: (x, weights) for name, x in grid.items()})


def errors_of_mean(mean, count, values, masses):
    """How many standard errors the `mean` of `count` draws lies from that of a known law, allowing for its skew.

    It is the root of twice Chernoff's exponent. The plain ratio would convict a right sample that met a rare, far
    tail, and could not convict a wrong one that is too narrow.
    """
    held = masses > 0
    gaps = (values[held] - mean) / np.sqrt(masses @ (values - masses @ values) ** 2)
    if not gaps.min() < 0 < gaps.max():
        return np.inf
    least = optimize.minimize_scalar(lambda tilt: special.logsumexp(tilt * gaps + np.log(masses[held])), (-0.01, 0.01))
    return np.sqrt(2 * count * max(-least.fun, 0))


def hidden_markov(values, first, step, seen):
    """By the forward and backward passes, over states with these `values`. `seen` is (years, states), with NaN gaps."""
    seen = np.where(np.isnan(seen), 1.0, seen)
    filtered, later, log_likelihood = [], [np.ones(len(values))], 0.0
    for chances in seen:
        joint = (filtered[-1] @ step if filtered else first) * chances
        log_likelihood += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    for chances in seen[:0:-1]:
        back = step @ (chances * later[0])
        later.insert(0, back / back.max())
    smoothed = np.multiply(filtered, later)
    return log_likelihood, smoothed @ values / smoothed.sum(1)


def jointly_normal(mean, covariance, observed, noise):
    """For normal states seen with normal `noise` variance: the log likelihood, and the states' means and variances."""
    seen = ~np.isnan(observed)
    total = covariance[seen][:, seen] + noise * np.eye(seen.sum())
    gain = np.linalg.solve(total, covariance[seen]).T
    gap = (observed - mean)[seen]
    log_likelihood = -(gap @ np.linalg.solve(total, gap) + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    return log_likelihood, mean + gain @ gap, np.diag(covariance - gain @ covariance[seen])


def walk_covariance(years, first, step):
    return first + step * np.minimum.outer(np.arange(years), np.arange(years))


def births_and_deaths(sizes, survival, births):
    """The transition matrix of binomial survival, and then Poisson births to the survivors."""
    before = sizes[:, None]
    return stats.binom.pmf(sizes, before, survival) @ stats.poisson.pmf(sizes - before, births * before)
