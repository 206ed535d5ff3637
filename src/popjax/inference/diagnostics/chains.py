"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), of arrays shaped (chains, draws, ...).

They agree with ArviZ's, and take thousands of quantities at once. A constant, or a quantity with NaNs, counts in full.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from popjax.execution.runner import cores

_NUMBERS_AT_ONCE = 2**18


class Mixing(NamedTuple):
    bulk_ess: np.ndarray
    tail_ess: np.ndarray
    r_hat: np.ndarray


def _by_quantity(statistics: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """`statistics` of blocks shaped (quantities, half chains, draws), with the quantities put back on the last axes."""
    chains, half = len(values), values.shape[1] // 2
    flat = values[:, values.shape[1] - 2 * half :].reshape(2 * chains * half, -1)
    width = max(_NUMBERS_AT_ONCE // len(flat), 1)

    def of_block(first: int) -> np.ndarray:
        block = np.ascontiguousarray(flat[:, first : first + width].T)
        with np.errstate(all="ignore"):
            return statistics(np.where(np.isnan(block).any(1, keepdims=True), 0, block).reshape(-1, 2 * chains, half))

    firsts = range(0, flat.shape[1], width)
    with ThreadPoolExecutor(cores()) as pool:
        whole = np.concatenate(list((pool.map if len(firsts) > 1 else map)(of_block, firsts)), axis=-1)
    return whole.reshape((*whole.shape[:-1], *values.shape[2:]))


class _Ranked(NamedTuple):
    """A block's normal `scores`, with ties averaged, and each quantity's values `ordered`, as (quantities, draws)."""

    scores: np.ndarray
    ordered: np.ndarray

    def quantile(self, share: float) -> np.ndarray:
        """The nearest value, in a shape to set against the block."""
        return self.ordered[:, round(share * (self.ordered.shape[1] - 1)), None, None]


def _ranked(values: np.ndarray) -> _Ranked:
    rows = values.reshape(len(values), -1)
    count = rows.shape[1]
    order = (_order(rows) + count * np.arange(len(rows))[:, None]).ravel()
    ordered, starts = rows.take(order), np.ones(rows.size + 1, bool)
    starts[1:-1] = ordered[1:] != ordered[:-1]
    starts[::count] = True
    edges = np.flatnonzero(starts).astype(np.int32)
    ties, scores = np.diff(edges), np.empty(rows.size, np.float32)
    twice_the_rank = 2 * (edges[:-1] % count) + ties - 1
    scores[order] = np.repeat(_score_of_rank(count).take(twice_the_rank), ties)
    return _Ranked(scores.reshape(values.shape), ordered.reshape(rows.shape))


def _order(rows: np.ndarray) -> np.ndarray:
    """`argsort` of each row. Sorting words that hold a value and its position takes half the time."""
    if rows.dtype != np.float32:
        return np.argsort(rows, axis=1)
    bits = rows.view(np.int32)
    words = np.empty((*rows.shape, 2), "<i4")
    words[..., 0], words[..., 1] = np.arange(rows.shape[1]), bits ^ (bits >> 31 & 0x7FFFFFFF)  # in the floats' order
    words.view("<i8").sort(axis=1)
    return words[..., 0]


@functools.lru_cache(maxsize=4)
def _score_of_rank(count: int) -> np.ndarray:
    return special.ndtri((np.arange(2 * count) / 2 + 0.625) / (count + 0.25)).astype(np.float32)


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
    return _by_quantity(lambda block: _ess(_ranked(block).scores), values)


def _worse_r_hat(values: np.ndarray, ranked: _Ranked) -> np.ndarray:
    return np.maximum(_r_hat(ranked.scores), _r_hat(_ranked(np.abs(values - ranked.quantile(0.5))).scores))


def r_hat(values: np.ndarray) -> np.ndarray:
    """The worse of the R-hat for the location and that for the spread."""
    return _by_quantity(lambda block: _worse_r_hat(block, _ranked(block)), values).astype(float)


def mixing(values: np.ndarray) -> Mixing:
    """The bulk ESS, the ESS of the 5% and 95% points, and `r_hat`."""

    def statistics(block: np.ndarray) -> np.ndarray:
        ranked = _ranked(block)
        tails = np.minimum(*(_ess((block <= ranked.quantile(edge)).astype(np.float32)) for edge in (0.05, 0.95)))
        return np.stack([_ess(ranked.scores), tails, _worse_r_hat(block, ranked)])

    return Mixing(*_by_quantity(statistics, values))


def ess_from_runs(values: np.ndarray) -> np.ndarray:
    """The effective sample size of (runs, draws, ...) in no order, from how well the independent runs agree."""
    runs, draws = values.shape[:2]
    with np.errstate(all="ignore"):
        return np.fmin(
            runs * values.var((0, 1), dtype=float) / values.mean(1, dtype=float).var(0, ddof=1), runs * draws
        )
