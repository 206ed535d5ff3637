"""Find where a posterior lies, by the cheapest likelihood that works."""

import contextlib

import numpy as np

from popjax.filters import Filter
from popjax.inference.problem import Cloud, NothingFits, Problem
from popjax.inference.tempering import temper
from popjax.inference.variational import variational_points

_MANY = 30


def population(problem: Problem) -> int:
    """Enough points to fit a covariance matrix; twice as many where they are cheap and may be needed."""
    cheap = problem.system.steps * problem.state_size**2 < 500 and 4 < problem.space.size <= _MANY
    return int(np.clip(40 * problem.space.size, 640, 2560)) * (2 if cheap else 1)


def temper_gaussian(problem: Problem) -> Cloud:
    """From the prior, which finds several modes; or with many parameters, from a fit by gradients."""
    count = population(problem)
    return temper(
        problem,
        "gaussian",
        count,
        variational_points(problem, 4 * count) if problem.space.size > _MANY else None,
    )


def explore_gaussian(problem: Problem) -> Cloud | None:
    """Points from the Gaussian approximation to the posterior, if there is one."""
    with contextlib.suppress(NothingFits):
        if problem.system.has_working_form():
            return temper_gaussian(problem)
    return None


def explore_by_particles(problem: Problem, how: Filter | None = None) -> Cloud:
    return temper(problem, how or Filter("bootstrap", 256), min(population(problem), 1024))


def explore(problem: Problem) -> Cloud:
    return explore_gaussian(problem) or explore_by_particles(problem)
