"""A normal approximation from gradients, to start from when there are too many parameters to temper from the prior."""

import numpy as np

from popjax.inference.hamiltonian import with_slopes
from popjax.inference.problem import Problem

_ITERATIONS = 30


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
        found = with_slopes(problem, mean + noise @ factor.T)
        usable = np.isfinite(found.log_posterior)
        if usable.sum() < 1.5 * size + 16:
            factor = factor / 3
            continue
        noise = noise[usable]
        values = found.log_posterior[usable]
        slopes = found.extras["slope"][usable] @ factor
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
