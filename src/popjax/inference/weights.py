"""Importance weights on the host: normalising, resampling, and judging them."""

import numpy as np
from scipy import special, stats


def normalised(log_weights: np.ndarray) -> np.ndarray:
    return special.softmax(log_weights) if np.isfinite(log_weights).any() else np.zeros(len(log_weights))


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's effective sample size; 0 if no weight is left."""
    square = (normalised(log_weights) ** 2).sum()
    return float(1 / square) if square else 0.0


def resample(rng: np.random.Generator, log_weights: np.ndarray, count: int) -> np.ndarray:
    """Systematic resampling, in random order."""
    edges = np.cumsum(normalised(log_weights))
    return rng.permutation(np.searchsorted(edges / edges[-1], (rng.random() + np.arange(count)) / count, side="right"))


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
    if quartile <= 0:
        return -np.inf if weights[-size - 1] > 0.1 * weights[-1] else np.inf
    # The estimator of Zhang and Stephens (2009): a posterior mean over a grid of the scaled shape.
    grid = 30 + int(np.sqrt(size))
    theta = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-theta[:, None] * excess).mean(1)
    best = special.softmax(size * (np.log(-theta / shapes) - shapes - 1)) @ theta
    return float((size * np.log1p(-best * excess).mean() + 5) / (size + 10))


def weighted_ess(values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """For each quantity, the number of independent draws whose mean is as precise; at most Kish's figure."""
    weights, flat = normalised(log_weights), values.reshape(len(values), -1)
    flat, weights = flat[weights > 0], weights[weights > 0]
    squares = (flat - weights @ flat) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = (weights @ squares) / (weights**2 @ squares)
    return np.fmin(ess, 1 / (weights @ weights)).reshape(values.shape[1:])


def normal_scores_of(values: np.ndarray) -> np.ndarray:
    """(chains, draws, ...) replaced by the normal quantiles of their pooled ranks."""
    flat = values.reshape(-1, *values.shape[2:])
    return special.ndtri((stats.rankdata(flat, axis=0) - 0.375) / (len(flat) + 0.25)).reshape(values.shape)
