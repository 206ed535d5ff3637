"""Fit a heavy-tailed mixture to weighted points, as a proposal."""

import numpy as np
from scipy import special

from popjax.inference.kernels.proposals import COMPONENTS, Mixture, freedom

_MOST_POINTS, _WIDE_SHARE = 2000, 0.08
_STRETCH, _EVEN_SHARE = 1.3, 0.3


def fit_mixture(
    rng: np.random.Generator, points: np.ndarray, weights: np.ndarray | None = None, most: int = COMPONENTS - 1
) -> Mixture:
    """By EM, with the number of components chosen by an information criterion. A wide one covers what they miss."""
    points, copy_of = np.unique(np.asarray(points, float), axis=0, return_inverse=True)
    weights = np.bincount(copy_of.ravel(), weights).astype(float)
    chances = np.minimum(weights / weights.sum() * _MOST_POINTS, 1)  # light points are thinned, with no bias
    chosen = rng.random(len(points)) < chances
    points, weights = points[chosen], weights[chosen] / chances[chosen]
    weights /= weights.sum()
    size, effective = points.shape[1], 1 / (weights @ weights)
    each = size * (size + 3) / 2 + 1
    counts = [
        count for count in (1, 2, 4, COMPONENTS - 1) if count == 1 or (count <= most and count * each < effective)
    ]
    fits = [_expectation_maximisation(rng, points, weights, count) for count in counts]
    scores = [effective * (weights @ fit.log_density(points)) - each * k for fit, k in zip(fits, counts, strict=True)]
    best, count = fits[np.argmax(scores)], counts[np.argmax(scores)]
    # Evening out the shares keeps a mode that few points have found in reach of the others.
    shares = best.shares[:count] + 0.1 / count
    return Mixture.of(
        np.append(shares / shares.sum() * (1 - _WIDE_SHARE), _WIDE_SHARE),
        np.concatenate([best.means[:count], fits[0].means[:1]]),
        np.concatenate([best.factors[:count], fits[0].factors[:1] * (1 + min(1, (4 / size) ** 0.5))]),
    )


def reaching_further(mixture: Mixture) -> Mixture:
    """The mixture with more even shares, and each component longer along its main axis, so that it follows a ridge."""
    used = mixture.shares > 0
    scales = np.linalg.norm(mixture.factors[used][-1], axis=1)[:, None]  # those of the wide component
    axes, lengths, _ = np.linalg.svd(mixture.factors[used] / scales)
    lengths[:-1, 0] *= _STRETCH
    roots = scales * axes * lengths[:, None]
    shares = (1 - _EVEN_SHARE) * mixture.shares[used] + _EVEN_SHARE / used.sum()
    return Mixture.of(shares, mixture.means[used], np.linalg.cholesky(roots @ roots.mT))


def _expectation_maximisation(rng: np.random.Generator, points: np.ndarray, weights: np.ndarray, count: int) -> Mixture:
    size, nu, effective = points.shape[1], freedom(points.shape[1]), 1 / (weights @ weights)
    variances = weights @ (points - weights @ points) ** 2 + 1e-12 * (1 + weights @ points**2)
    distances: list[np.ndarray] = []
    for _ in range(count):  # the k-means++ start
        chances = weights * (np.min(distances, axis=0) + 1e-12 if distances else 1)
        distances.append((points - points[rng.choice(len(points), p=chances / chances.sum())]) ** 2 @ (1 / variances))
    belonging, closeness = np.eye(count)[:, np.argmin(distances, axis=0)], np.ones((count, 1))
    columns = np.ascontiguousarray(points.T)  # with the points on the last axis, NumPy's inner loops are long
    for _ in range(10 if count > 1 else 2):
        mass = belonging * weights + 1e-300
        shares, pull = mass.sum(1), mass * closeness
        means = pull @ points / pull.sum(1, keepdims=True)
        deviations = columns - means[..., None]
        scatter = (deviations * pull[:, None]) @ deviations.mT
        # A component with few points behind it borrows the others' covariance, and with few in all, the diagonal.
        pooled = scatter.sum(0) + np.diag(variances * (1e-9 + min(size / effective, 1) ** 4))
        borrowed = (size / (size + shares * effective))[:, None, None]
        factors = np.linalg.cholesky((1 - borrowed) * scatter / shares[:, None, None] + borrowed * pooled)
        white = np.linalg.inv(factors) @ deviations
        closeness = (nu + size) / (nu + np.einsum("kip,kip->kp", white, white))
        heights = np.log(shares) - np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(1)
        belonging = special.softmax(heights[:, None] + (nu + size) / 2 * np.log(closeness), axis=0)
    # EM shrinks a t law to match lighter-tailed data; a proposal does better a little wide.
    return Mixture.of(shares, means, factors * (1 + 0.5 / nu))
