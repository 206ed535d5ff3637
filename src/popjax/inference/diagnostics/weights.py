"""Importance weights on the host: normalising, resampling, and judging them."""

import numpy as np
from scipy import special


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return special.softmax(log_weights) if np.isfinite(log_weights).any() else np.zeros(len(log_weights))


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's effective sample size; 0 if no weight is left."""
    square = (normalised(log_weights) ** 2).sum()
    return float(1 / square) if square else 0.0


def resample(offset: float, log_weights: np.ndarray, count: int | None = None) -> np.ndarray:
    """Systematic resampling, in order, from a uniform `offset`. By default it draws as many as there are."""
    edges, count = np.cumsum(normalised(log_weights)), count or len(log_weights)
    return np.searchsorted(edges / edges[-1], (offset + np.arange(count)) / count, side="right")


def log_mean(log_values: np.ndarray) -> tuple[float, float]:
    """The log of the mean of independent estimates, and its standard error."""
    count = len(log_values)
    error = np.std(normalised(log_values), ddof=1) * np.sqrt(count) if count > 1 else np.nan
    return float(special.logsumexp(log_values) - np.log(count)), float(error)


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the weights' upper tail (Vehtari et al. 2024). Above 0.7, their averages cannot be trusted."""
    weights = np.sort(normalised(log_weights))
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    excess = weights[-size:] - weights[-size - 1]
    quartile = excess[int(size / 4 + 0.5) - 1]
    if weights[-1] * len(weights) < 3:  # the shape of a tail that holds so little weight cannot matter
        return -np.inf if weights[-1] else np.inf
    if quartile <= 0:
        return -np.inf if weights[-size - 1] > 0.1 * weights[-1] else np.inf
    # The estimator of Zhang and Stephens (2009): a posterior mean over a grid of the scaled shape.
    grid = 30 + int(np.sqrt(size))
    theta = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-theta[:, None] * excess).mean(1)
    best = special.softmax(size * (np.log(-theta / shapes) - shapes - 1)) @ theta
    return float((size * np.log1p(-best * excess).mean() + 5) / (size + 10))
