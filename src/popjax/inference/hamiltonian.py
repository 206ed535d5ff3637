"""Gradients of the Gaussian posterior, and Hamiltonian Monte Carlo on it (Neal 2011), for many parameters."""

import math
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from scipy import stats

from popjax.filters.kalman import gaussian_log_likelihood
from popjax.inference.cloud import Cloud
from popjax.inference.problem import Problem
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import StateSpace

CHAINS = 8
"""Few, since each must warm up, and be long enough for R-hat, on costly gradients."""

_MOST_LEAPS, _MOST_FITTED = 32, 640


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


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, 1e-12) ** exponent @ axes.T


def _metric(points: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The geometric mean of the points' covariance and the inverse of the slopes'.

    For a normal law that is its covariance, with none of the noise of either estimate.
    """
    scale = np.sqrt((points.std(0) + 1e-9) / (slopes.std(0) + 1e-9))
    spread, information = (np.cov(x.T) + 1e-5 * np.eye(len(scale)) for x in (points / scale, slopes * scale))
    root, inverse = _power(information, 0.5), _power(information, -0.5)
    return inverse @ _power(root @ spread @ root, 0.5) @ inverse * np.outer(scale, scale)


class Leapfrog:
    """Moves that are reversible for the Gaussian posterior, scaled to points that are `near` it.

    A trajectory is slow to leave a long tail, such as that of a carrying capacity which the population may be far
    below. So before and after each one, single coordinates try long jumps; the most skewed try most often.
    """

    def __init__(self, problem: Problem, near: np.ndarray) -> None:
        self.problem, self.step, self.adapting = problem, 0.7 * problem.space.size**-0.25, True
        known = self.evaluate(near[:_MOST_FITTED])
        known = known.take(np.isfinite(known.log_posterior))
        metric = _metric(known.points, known.extras["slope"]) if len(known.points) > 2 else np.diag(near.var(0))
        self.factor, self.precision = np.linalg.cholesky(metric), np.linalg.inv(metric)
        self.centre = np.median(near, axis=0)
        # A quarter of an orbit gives an independent draw; the widest coordinate sets how long that takes.
        widths = stats.iqr(near, axis=0, scale="normal") / np.sqrt(np.diag(metric))
        self.duration = 2 * np.clip(widths.max(), 1, 3)
        skew = np.minimum(np.abs(np.nan_to_num(stats.skew(near))), 2) + 0.1
        self.jump_chances = skew**2 / (skew**2).sum()

    def evaluate(self, points: np.ndarray) -> Cloud:
        return with_slopes(self.problem, points)

    def advance(self, cloud: Cloud) -> Cloud:
        for move in (self._jump, self._trajectory, self._jump):
            new, log_ratio = move(cloud)
            with np.errstate(invalid="ignore"):
                log_ratio += new.log_posterior - cloud.log_posterior
            accepted = -self.problem.rng.exponential(size=len(log_ratio)) < log_ratio
            if self.adapting and move == self._trajectory:
                self.step = min(self.step * math.exp(0.12 * len(accepted) ** 0.5 * (accepted.mean() - 0.8)), 1.0)
            cloud = cloud.replaced(accepted, new)
        return cloud

    def _trajectory(self, cloud: Cloud) -> tuple[Cloud, np.ndarray]:
        rng = self.problem.rng  # the step and the length both vary, so that no coordinate comes full circle each time
        steps = self.step * rng.uniform(0.6, 1.2, (len(cloud.points), 1))
        start = momentum = rng.standard_normal(cloud.points.shape)
        for _ in range(min(math.ceil(rng.uniform(0.5, 1.2) * self.duration / self.step), _MOST_LEAPS)):
            momentum = momentum + steps / 2 * cloud.extras["slope"] @ self.factor
            cloud = self.evaluate(cloud.points + steps * np.clip(momentum, -1e6, 1e6) @ self.factor.T)
            momentum = momentum + steps / 2 * cloud.extras["slope"] @ self.factor
        return cloud, (start**2 - momentum**2).sum(1) / 2

    def _jump(self, cloud: Cloud) -> tuple[Cloud, np.ndarray]:
        """One coordinate of each point, from a Cauchy law about its normal mean given the others."""
        rng, points = self.problem.rng, cloud.points.copy()
        axes = rng.choice(points.shape[1], len(points), p=self.jump_chances)
        sd = self.precision[axes, axes] ** -0.5
        old, new = ((points - self.centre) * self.precision[axes]).sum(1) * sd, rng.standard_cauchy(len(points))
        points[np.arange(len(points)), axes] += sd * (new - old)
        return self.evaluate(points), np.log1p(new**2) - np.log1p(old**2)
