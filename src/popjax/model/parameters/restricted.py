"""Draws from a prior that is restricted by constraints, and the chance that they hold."""

import math
from typing import NamedTuple

import numpy as np

from popjax.errors import InputError
from popjax.model.parameters.space import ParameterSpace

_BLOCK, _MOST_BLOCKS, _MOVES, _MOST_LEVELS = 4096, 16, 100, 200


class Restricted(NamedTuple):
    points: np.ndarray
    log_mass: float
    """The log of the unrestricted prior's chance of meeting the constraints."""
    log_mass_variance: float


def restricted_prior(space: ParameterSpace, rng: np.random.Generator) -> Restricted:
    """Some thousands of points, by rejection. Where that leaves too few, as when a constraint binds in each of many
    years, by lowering the number of broken conditions level by level (Au and Beck 2001).
    """
    kept: list[np.ndarray] = []
    while len(kept) < _MOST_BLOCKS and sum(map(len, kept)) * space.size < 2**22:
        points = space.sample(rng, _BLOCK)
        kept.append(points[space.at(points).broken == 0])
    found, tried = np.concatenate(kept), _BLOCK * len(kept)
    if len(found) >= 400:
        return Restricted(found, math.log(len(found) / tried), 1 / len(found) - 1 / tried)
    try:
        return _by_levels(space, rng, points)
    except InputError:
        if len(found) < 20:
            raise
        return Restricted(found, math.log(len(found) / tried), 1 / len(found))


def _by_levels(space: ParameterSpace, rng: np.random.Generator, points: np.ndarray) -> Restricted:
    _, log_prior, broken = space.at(points)
    log_mass, variance, widths = 0.0, 0.0, np.subtract(*np.quantile(points, [0.75, 0.25], axis=0))
    for _ in range(_MOST_LEVELS):
        level = min(np.quantile(broken, 0.15, method="lower"), broken.max() - 1)
        below = np.flatnonzero(broken <= level)
        if len(below) < 20:
            break
        log_mass += math.log(len(below) / len(points))
        variance += 3 * (1 / len(below) - 1 / len(points))  # 3 allows for what the moves leave of the copies' likeness
        rows = rng.choice(below, len(points))
        points, log_prior, broken = points[rows], log_prior[rows], broken[rows]
        for _ in range(_MOVES):
            jumps = widths * rng.standard_normal(points.shape)
            moved = points + np.where(rng.random(points.shape) < max(2 / space.size, 0.04), jumps, 0.0)
            found = space.at(moved)
            taken = (found.broken <= level) & (found.log_prior + rng.exponential(size=len(points)) > log_prior)
            points[taken], log_prior[taken], broken[taken] = moved[taken], found.log_prior[taken], found.broken[taken]
        if level == 0:
            return Restricted(points, log_mass, variance)
    raise InputError("the constraints hold for almost none of the prior. Loosen them, or move the priors.")


def middle_of(draws: np.ndarray) -> np.ndarray:
    """A plausible point among prior draws: their median, or 0 where that is within noise of it or is absurd."""
    low, median, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=0)
    spread = high - low
    return np.where((spread < 20) & (np.abs(median) > 4 * spread / len(draws) ** 0.5), median, 0.0)
