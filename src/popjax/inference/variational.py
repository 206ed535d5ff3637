"""A normal approximation from gradients, to start from when there are too many parameters to temper from the prior."""

from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from popjax.filters import kalman_filter
from popjax.inference.problem import Problem
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import StateSpace

_ITERATIONS = 40


@dataclass(frozen=True)
class Gradient:
    """The task that gives the Gaussian log posterior and its gradient."""

    space: ParameterSpace

    def __call__(self, system: StateSpace, point: Array) -> dict[str, Array]:
        def log_posterior(point: Array) -> Array:
            params, log_prior = self.space.constrain(point)
            return log_prior + kalman_filter(system, params).log_likelihood

        value, slope = jax.value_and_grad(log_posterior)(point)
        return {"value": value, "slope": slope}


def variational_points(problem: Problem, count: int) -> np.ndarray | None:
    """Points from a normal fitted by natural-gradient variational inference (Khan and Rue 2023), if that works."""
    size, rate = problem.space.size, 0.5
    low, mean, high = np.quantile(problem.from_prior(1000), [0.25, 0.5, 0.75], axis=0)
    factor = np.diag(np.minimum((high - low) / 2, 0.7))
    best: tuple[float, np.ndarray, np.ndarray] | None = None
    for done in range(_ITERATIONS):
        problem.runner.progress("Following gradients", done / _ITERATIONS)
        half = problem.rng.standard_normal((size + 48, size))
        noise = np.concatenate([half, -half])
        points = mean + noise @ factor.T
        found = problem.runner.map(
            Gradient(problem.space), problem.system, (points,), max(problem.batch("gaussian") // 4, 1)
        )
        usable = np.isfinite(found["value"]) & np.isfinite(found["slope"]).all(1)
        if usable.sum() < 1.5 * size + 16:
            factor = factor / 3
            continue
        noise, values, slopes = (
            noise[usable],
            found["value"][usable],
            found["slope"][usable].astype(float) @ factor,
        )
        bound = float(np.median(values) + np.linalg.slogdet(factor)[1])
        if best and bound < best[0] - size / 2:  # the last step went too far
            mean, factor = (mean + best[1]) / 2, best[2]
            continue
        best = bound, mean, factor
        # Regressing the gradients on the noise gives their mean, and the mean curvature.
        fitted = np.linalg.lstsq(np.column_stack([np.ones(len(noise)), noise]), slopes)[0]
        curvatures, axes = np.linalg.eigh(-(fitted[1:] + fitted[1:].T) / 2)
        precisions = 1 - rate + rate * np.abs(curvatures)
        step = axes @ (rate * fitted[0] @ axes / precisions)
        mean = mean + factor @ step * min(1, 2 * size**0.5 / np.linalg.norm(step))
        factor, rate = factor @ (axes / np.sqrt(precisions)), 0.5 if done < 0.75 * _ITERATIONS else 0.2
    return mean + problem.rng.standard_normal((count, size)) @ factor.T if best else None
