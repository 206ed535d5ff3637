"""A heavy-tailed approximation to a posterior: a mixture of Student t laws, in warped coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from popjax.inference.warp import Warp, fit_warp


@dataclass(frozen=True)
class Mixture:
    warp: Warp
    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    """The lower Cholesky factor of each component's scale matrix."""
    freedom: float

    def widened(self, share: float = 0.2, by: float = 1.6) -> "Mixture":
        """This mixture with a wider copy mixed in, to cover what the fit has missed."""
        by = 1 + (by - 1) * min(1, (10 / self.means.shape[1]) ** 0.5)
        shares = np.concatenate([self.shares * (1 - share), self.shares * share])
        return Mixture(
            self.warp,
            shares,
            np.tile(self.means, (2, 1)),
            np.concatenate([self.factors, self.factors * by]),
            self.freedom,
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        warped, log_jacobian = self.warp.forward(points)
        return special.logsumexp(self.components(warped)[0], axis=0) + log_jacobian

    def components(self, warped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each component and point: the log of share times density, and the squared Mahalanobis distance."""
        size, nu = warped.shape[1], self.freedom
        distances = (((warped - self.means[:, None]) @ np.linalg.inv(self.factors).mT) ** 2).sum(2)
        constant = special.gammaln((nu + size) / 2) - special.gammaln(nu / 2) - size / 2 * np.log(nu * np.pi)
        heights = np.log(self.shares) + constant - np.log(np.diagonal(self.factors, axis1=1, axis2=2)).sum(1)
        return heights[:, None] - (nu + size) / 2 * np.log1p(distances / nu), distances

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        which = rng.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        scales = np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        return self.warp.inverse(self.means[which] + self._noise(rng, which) * scales[:, None])

    def move(self, rng: np.random.Generator, points: np.ndarray, step: float) -> np.ndarray:
        """A proposal that is reversible for this mixture: local for a small `step`, nearly independent at 1.

        It is a Crank-Nicolson step within a component and scale drawn given the point (Grumitt et al. 2024).
        """
        warped = self.warp.forward(points)[0]
        log_parts, distances = self.components(warped)
        which = (log_parts + rng.gumbel(size=log_parts.shape)).argmax(0)
        distance = distances[which, np.arange(len(points))]
        scales = np.sqrt((self.freedom + distance) / rng.chisquare(self.freedom + points.shape[1], len(points)))
        kept = self.means[which] + np.sqrt(1 - step**2) * (warped - self.means[which])
        return self.warp.inverse(kept + step * scales[:, None] * self._noise(rng, which))

    def _noise(self, rng: np.random.Generator, which: np.ndarray) -> np.ndarray:
        noise = rng.standard_normal((len(which), self.means.shape[1]))
        for component in np.unique(which):
            noise[which == component] = noise[which == component] @ self.factors[component].T
        return noise


def fit_mixture(rng: np.random.Generator, points: np.ndarray, weights: np.ndarray | None = None) -> Mixture:
    """Fit by weighted EM, choosing the warp and the number of components by an information criterion."""
    points, copy_of = np.unique(points, axis=0, return_inverse=True)
    weights = np.bincount(copy_of.ravel(), weights).astype(float)
    points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
    size, effective = points.shape[1], 1 / (weights @ weights)
    each = size * (size + 3) / 2 + 1

    def scored(warp: Warp, components: int, cost: float = 0) -> tuple[float, Mixture]:
        mixture = _expectation_maximisation(rng, warp, points, weights, components)
        return effective * (weights @ mixture.log_density(points)) - 1.5 * (cost + components * each), mixture

    plain, unskewed = (fit_warp(points, weights, unskew) for unskew in (False, True))
    costs = plain.fitted_terms, unskewed.fitted_terms + 4 * size
    singles = [(*scored(warp, 1, cost), cost) for warp, cost in zip((plain, unskewed), costs, strict=True)]
    best_score, best, cost = max(singles, key=lambda single: single[0])
    for components in (2, 3, 5, 8):
        if components * each > effective:
            break
        score, mixture = scored(best.warp, components, cost)
        if score < best_score:
            break
        best_score, best = score, mixture
    return best


def _expectation_maximisation(
    rng: np.random.Generator, warp: Warp, points: np.ndarray, weights: np.ndarray, components: int
) -> Mixture:
    warped = warp.forward(points)[0]
    size = warped.shape[1]
    freedom = max(7.0, size)
    distances: list[np.ndarray] = []
    for _ in range(components):  # the k-means++ start
        chances = weights * (np.min(distances, axis=0) + 1e-12 if distances else 1)
        distances.append(((warped - warped[rng.choice(len(warped), p=chances / chances.sum())]) ** 2).sum(1))
    belonging, closeness = np.eye(components)[:, np.argmin(distances, axis=0)], np.ones((components, 1))
    overall = np.atleast_2d(np.cov(warped.T, aweights=weights, bias=True))
    overall += np.eye(size) * (1e-6 + size * (weights @ weights) ** 2 * size)
    for _ in range(10 if components > 1 else 2):
        mass = belonging * weights + 1e-300
        shares, pull = mass.sum(1), mass * closeness
        means = pull @ warped / pull.sum(1, keepdims=True)
        deviations = warped - means[:, None]
        scatter = (deviations * pull[..., None]).mT @ deviations / shares[:, None, None]
        # A component with few points behind it borrows the overall covariance.
        borrowed = (size / (size + shares / (weights @ weights)))[:, None, None] / 2
        factors = np.linalg.cholesky((1 - borrowed) * scatter + borrowed * overall + 1e-9 * np.eye(size))
        mixture = Mixture(warp, shares, means, factors, freedom)
        log_parts, squared = mixture.components(warped)
        belonging = special.softmax(log_parts, axis=0)
        closeness = (freedom + size) / (freedom + squared)
    # EM shrinks a t law to match lighter-tailed data; a proposal does better a little wide.
    return Mixture(warp, shares, means, factors * (1 + 0.5 / freedom), freedom)
