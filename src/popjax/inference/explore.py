"""Find where a posterior lies, by the cheapest likelihood that works."""

import contextlib

import numpy as np

from popjax.filters import Filter
from popjax.inference.cloud import Cloud
from popjax.inference.hamiltonian import CHAINS, Leapfrog, with_slopes
from popjax.inference.mixture import fit_mixture
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.tempering import Walker, temper
from popjax.inference.variational import variational_points

_MANY = 30
TOO_MANY = f"one proposal cannot cover over {_MANY} parameters"
_ROUNDS, _SETTLING = (14, 28), 4


def has_many(problem: Problem) -> bool:
    """Whether there are too many parameters to move among without gradients, or to propose all at once."""
    return problem.space.size > _MANY


def chain_count(problem: Problem) -> int:
    return CHAINS if has_many(problem) else 32


def population(problem: Problem) -> int:
    """Enough points to fit a covariance matrix; twice as many where they are cheap and may be needed."""
    cheap = problem.system.steps * problem.state_size**2 < 500 and problem.space.size > 4
    return int(np.clip(40 * problem.space.size, 640, 1280)) * (2 if cheap else 1)


class GaussianWalk:
    """Moves that are reversible for the Gaussian posterior and need no gradient, `steps` at a time."""

    def __init__(self, problem: Problem, near: np.ndarray, steps: int) -> None:
        self.problem, self.steps, self.adapting = problem, steps, True
        self.walker = Walker(problem.rng, fit_mixture(problem.rng, near))

    def evaluate(self, points: np.ndarray) -> Cloud:
        return self.problem.evaluate("kalman", points)

    def advance(self, cloud: Cloud) -> Cloud:
        self.walker.adapting = self.adapting
        for _ in range(self.steps):
            cloud = self.walker.advance(cloud, self.evaluate)
        return cloud


def gaussian_kernel(problem: Problem, near: np.ndarray, steps: int) -> GaussianWalk | Leapfrog:
    """The Markov kernel that suits the Gaussian posterior, which the points `near` roughly follow."""
    return Leapfrog(problem, near) if has_many(problem) else GaussianWalk(problem, near, steps)


def gaussian_points(problem: Problem) -> Cloud:
    """By tempering from the prior, which finds several modes; or with many parameters, by following gradients."""
    near = variational_points(problem, 8 * problem.space.size) if has_many(problem) else None
    if near is None:
        return temper(problem, "kalman", population(problem))
    cloud = with_slopes(problem, near[: 8 * CHAINS])
    cloud = cloud.take(np.argsort(-cloud.log_posterior)[: 2 * CHAINS])
    for done, length in enumerate(_ROUNDS):
        problem.runner.progress("Exploring the Gaussian approximation", done / len(_ROUNDS))
        kernel, visited = Leapfrog(problem, near), []
        for _ in range(length):
            visited.append(cloud := kernel.advance(cloud))
        explored = Cloud.joined(visited[: _SETTLING - 1 : -1])
        near = explored.points
    return explored._replace(extras={})


def explore_gaussian(problem: Problem) -> Cloud | None:
    """Points from the Gaussian approximation to the posterior, if there is one."""
    with contextlib.suppress(NothingFits):
        if problem.system.has_working_form():
            return gaussian_points(problem)
    return None


def explore_by_particles(problem: Problem, how: Filter | None = None) -> Cloud:
    return temper(problem, how or Filter("bootstrap", 256), min(population(problem), 1024))


def explore(problem: Problem) -> Cloud:
    return explore_gaussian(problem) or explore_by_particles(problem)
