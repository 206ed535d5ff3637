"""Gradients of the Gaussian posterior, and Hamiltonian Monte Carlo on it (Neal 2011), for many parameters."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from popjax.filters.kalman import gaussian_log_likelihood
from popjax.inference.cloud import Cloud
from popjax.inference.problem import Problem
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import StateSpace

CHAINS = 32
_MOST_LEAPS = 32


@dataclass(frozen=True)
class Gradient:
    """The task that gives the log prior, the Gaussian log likelihood, and the gradient of their sum."""

    space: ParameterSpace

    def __call__(self, system: StateSpace, point: Array) -> dict[str, Array]:
        def log_posterior(point: Array) -> tuple[Array, dict[str, Array]]:
            params, log_prior = self.space.constrain(point)
            log_likelihood = gaussian_log_likelihood(system, params)
            return log_prior + log_likelihood, {"log_prior": log_prior, "log_likelihood": log_likelihood}

        slope, values = jax.grad(log_posterior, has_aux=True)(point)
        return {"slope": slope, **values}


def with_slopes(problem: Problem, points: np.ndarray) -> Cloud:
    """Points under the Gaussian posterior, with its gradient as `extras["slope"]`. Without one, they are impossible."""
    points = points.astype(jax.dtypes.canonicalize_dtype(float)).astype(float)
    batch = min(problem.batch("kalman"), math.ceil(CHAINS / problem.runner.workers))
    found = problem.runner.map(Gradient(problem.space), problem.system, (points,), batch)
    usable = np.isfinite(found["slope"].sum(1))
    return Cloud.of(
        points,
        np.zeros((len(points), 2), np.uint32),
        found["log_prior"],
        np.where(usable, found["log_likelihood"], np.nan),
        {"slope": np.where(usable[:, None], found["slope"], 0).astype(float)},
    )


class Leapfrog:
    """Moves that are reversible for the Gaussian posterior, scaled to points that are `near` it."""

    def __init__(self, problem: Problem, near: np.ndarray) -> None:
        size = problem.space.size
        self.problem, self.step, self.adapting = problem, 0.7 * size**-0.25, True
        self.factor = np.linalg.cholesky(np.atleast_2d(np.cov(near.T)) + np.diag(1e-6 * near.var(0) + 1e-18))

    def evaluate(self, points: np.ndarray) -> Cloud:
        return with_slopes(self.problem, points)

    def advance(self, cloud: Cloud) -> Cloud:
        rng, count = self.problem.rng, len(cloud.points)
        # A quarter of an orbit would give an independent draw of a normal. The jitter avoids resonance.
        steps = self.step * rng.uniform(0.6, 1.2, (count, 1))
        start = rng.standard_normal(cloud.points.shape)
        new, momentum = cloud, start
        for _ in range(min(math.ceil(2 / self.step), _MOST_LEAPS)):
            momentum = momentum + steps / 2 * new.extras["slope"] @ self.factor
            new = self.evaluate(new.points + steps * np.clip(momentum, -1e6, 1e6) @ self.factor.T)
            momentum = momentum + steps / 2 * new.extras["slope"] @ self.factor
        with np.errstate(invalid="ignore"):
            log_ratio = new.log_posterior - cloud.log_posterior + (start**2 - momentum**2).sum(1) / 2
        accepted = -rng.exponential(size=count) < log_ratio
        if self.adapting:
            self.step = min(self.step * math.exp(0.7 * (accepted.mean() - 0.8)), 1.0)
        return cloud.replaced(accepted, new)
