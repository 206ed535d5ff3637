"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), of arrays shaped (chains, draws, ...).

They agree with ArviZ's, and take thousands of quantities at once. A constant, or a quantity with NaNs, counts in full.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft, special

_NUMBERS_AT_ONCE = 2**20


class Mixing(NamedTuple):
    bulk_ess: np.ndarray
    tail_ess: np.ndarray
    r_hat: np.ndarray


def _by_quantity(statistics: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """`statistics` of blocks shaped (quantities, half chains, draws), with the quantities put back on the last axes."""
    chains, half = len(values), values.shape[1] // 2
    flat = values[:, values.shape[1] - 2 * half :].reshape(2 * chains * half, -1)
    width, results = max(_NUMBERS_AT_ONCE // len(flat), 1), []
    with np.errstate(all="ignore"):
        for first in range(0, flat.shape[1], width):
            block = np.ascontiguousarray(flat[:, first : first + width].T)
            results.append(
                statistics(np.where(np.isnan(block).any(1, keepdims=True), 0, block).reshape(-1, 2 * chains, half))
            )
    whole = np.concatenate(results, axis=-1)
    return whole.reshape((*whole.shape[:-1], *values.shape[2:]))


def _ranks(values: np.ndarray) -> np.ndarray:
    """Twice each value's rank from 0 among its quantity's, with ties averaged."""
    flat = values.reshape(len(values), -1)
    order, places = np.argsort(flat, axis=1), np.arange(flat.shape[1], dtype=np.int32)
    ordered = np.take_along_axis(flat, order, 1)
    changes = np.pad(ordered[:, 1:] != ordered[:, :-1], [(0, 0), (1, 1)], constant_values=True)
    first = np.maximum.accumulate(np.where(changes[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(changes[:, 1:], places, len(places))[:, ::-1], axis=1)[:, ::-1]
    ranks = np.empty_like(first)
    np.put_along_axis(ranks, order, first + last, 1)
    return ranks.reshape(values.shape)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    count = values[0].size
    return special.ndtri((np.arange(2 * count) / 2 + 0.625) / (count + 0.25)).astype(np.float32)[_ranks(values)]


def _r_hat(values: np.ndarray) -> np.ndarray:
    draws, between, within = values.shape[2], values.mean(2).var(1, ddof=1), values.var(2, ddof=1).mean(1)
    return np.where(between > 1e-12, np.sqrt((draws - 1) / draws + between / within), 1.0)


def _ess(values: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, and at most the number of draws."""
    _, chains, draws = values.shape
    means, length = values.mean(2, keepdims=True), fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(values - means, length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), length)[:, :draws] / draws
    within, total = covariance[:, :1] * draws / max(draws - 1, 1), covariance[:, :1] + means.var(1, ddof=1)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1
    pairs = correlation[:, : draws // 2 * 2].reshape(len(values), -1, 2).sum(2)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(1, dtype=float) - 1
    return chains * draws / np.where(total[:, 0] > 1e-12 * means.mean((1, 2)) ** 2, np.fmax(time, 1), 1)


def mean_ess(values: np.ndarray) -> np.ndarray:
    """The effective sample size for the plain mean."""
    return _by_quantity(lambda block: _ess(block.astype(float)), values)


def bulk_ess(values: np.ndarray) -> np.ndarray:
    return _by_quantity(lambda block: _ess(_normal_scores(block)), values)


def mixing(values: np.ndarray) -> Mixing:
    """R-hat is the worse of that for the location and that for the spread. Tail ESS is for the 5% and 95% points."""

    def statistics(block: np.ndarray) -> np.ndarray:
        scores = _normal_scores(block)
        low, median, high = np.quantile(block, [0.05, 0.5, 0.95], axis=(1, 2), keepdims=True, method="nearest")
        tails = np.minimum(*(_ess((block <= edge).astype(np.float32)) for edge in (low, high)))
        return np.stack(
            [_ess(scores), tails, np.maximum(_r_hat(scores), _r_hat(_normal_scores(np.abs(block - median))))]
        )

    return Mixing(*_by_quantity(statistics, values))


def ess_from_runs(values: np.ndarray) -> np.ndarray:
    """The effective sample size of (runs, draws, ...) in no order, from how well the independent runs agree."""
    runs, draws = values.shape[:2]
    with np.errstate(all="ignore"):
        return np.fmin(
            runs * values.var((0, 1), dtype=float) / values.mean(1, dtype=float).var(0, ddof=1), runs * draws
        )
