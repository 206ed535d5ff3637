"""Normal and Student t approximations to a posterior. Their methods take NumPy or JAX arrays alike."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.inference.kernels.base import exponential

COMPONENTS = 9


class Metric(NamedTuple):
    """A covariance, as diagonal plus low rank. Positions lie along the last axis of what its methods take.

    Attributes:
        scales: (size,), roughly the SD of each coordinate.
        axes: (span, rank), orthonormal directions among the first `span` of the scaled coordinates.
        stretches: (rank,), the SD along each of those. Along every other direction it is 1.
    """

    scales: Any
    axes: Any
    stretches: Any

    def _stretched(self, vectors: Any, by: Any) -> Any:
        along = product(vectors[..., : len(self.axes)], self.axes)
        return plus_leading(vectors, product(along * (by - 1), self.axes.T))

    def coloured(self, white: Any) -> Any:
        """Standard normal vectors, given this covariance."""
        return self.scales * self._stretched(white, self.stretches)

    def whitened(self, deviations: Any) -> Any:
        return self._stretched(deviations / self.scales, 1 / self.stretches)

    def force(self, gradient: Any) -> Any:
        """A gradient in the whitened coordinates."""
        return self._stretched(self.scales * gradient, self.stretches)


def freedom(size: int) -> int:
    return max(7, size)


class Mixture(NamedTuple):
    """A mixture of `COMPONENTS` Student t laws. Unused ones have a share of zero, so that one shape is compiled.

    Attributes:
        shares: (components,).
        means: (components, size).
        factors, inverses: (components, size, size), a root of each scale matrix, and its inverse.
        log_heights: (components,), the log of share times density at the mean.
    """

    shares: Any
    means: Any
    factors: Any
    inverses: Any
    log_heights: Any

    @staticmethod
    def of(shares: np.ndarray, means: np.ndarray, factors: np.ndarray) -> "Mixture":
        """From up to `COMPONENTS` components, with lower triangular factors."""
        size, nu, rows = means.shape[1], freedom(means.shape[1]), np.minimum(np.arange(COMPONENTS), len(shares) - 1)
        constant = math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * math.log(nu * math.pi)
        shares = np.pad(shares, (0, COMPONENTS - len(shares)))
        heights = np.log(np.maximum(shares, 1e-300)) - np.linalg.slogdet(factors)[1][rows] + constant
        return Mixture(shares, means[rows], factors[rows], np.linalg.inv(factors)[rows], heights)

    def components(self, points: Any) -> tuple[Any, Any]:
        """For (..., size) points and each component: the log of share times density, and the squared distance."""
        xp, size = namespace_of(points), self.size
        centre = self.means[0]  # taken off first, so that float32 keeps the differences
        white = product(points - centre, self.inverses.reshape(-1, size).T).reshape(
            *points.shape[:-1], *self.means.shape
        )
        distances = ((white - (self.inverses * (self.means - centre)[:, None]).sum(2)) ** 2).sum(-1)
        return self.log_heights - (freedom(size) + size) / 2 * xp.log1p(distances / freedom(size)), distances

    def log_density(self, points: Any) -> Any:
        xp, parts = namespace_of(points), self.components(points)[0]
        top = parts.max(-1)
        return top + xp.log(xp.exp(parts - top[..., None]).sum(-1))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        size, which = self.size, rng.choice(COMPONENTS, count, p=self.shares / self.shares.sum())
        noise = rng.standard_normal((count, size)) / np.sqrt(rng.chisquare(freedom(size), (count, 1)) / freedom(size))
        return self.means[which] + (noise @ self.factors.mT)[which, np.arange(count)]

    @property
    def size(self) -> int:
        return self.means.shape[1]

    @property
    def scores_needed(self) -> int:
        return 2 * COMPONENTS + 2 * self.size + freedom(self.size)

    def draw(self, scores: Array) -> Array:
        """An independent draw, from `scores_needed` normal scores."""
        return self._about(scores, jnp.log(self.shares), self.means, 1.0, jnp.zeros(COMPONENTS), freedom(self.size))

    def move(self, scores: Array, point: Array, step: Any) -> Array:
        """A proposal that is reversible for this mixture, and local for a small `step`.

        It is a Crank-Nicolson step within a component and scale drawn given the point (Grumitt et al. 2024).
        """
        log_parts, distances = self.components(point)
        centres = self.means + jnp.sqrt(1 - step**2) * (point - self.means)
        return self._about(scores, log_parts, centres, step, distances, freedom(self.size) + self.size)

    def _about(
        self, scores: Array, log_chances: Array, centres: Array, step: Any, distances: Array, squares: int
    ) -> Array:
        choice, noise, spread = jnp.split(scores, [2 * COMPONENTS, 2 * COMPONENTS + self.size])
        which = jnp.argmax(log_chances - jnp.log(exponential(choice.reshape(2, -1))))
        scales = step * jnp.sqrt((freedom(self.size) + distances) / (spread[:squares] ** 2).sum())
        return (centres + scales[:, None] * product(self.factors, noise))[which]


def product(left: Any, right: Any) -> Any:
    """Of NumPy or JAX arrays, at full precision."""
    return left @ right if isinstance(left, np.ndarray) else jnp.matmul(left, right, precision="highest")


def plus_leading(vectors: Any, leading: Any) -> Any:
    """`vectors` with shorter ones added to their first coordinates."""
    rest = vectors.shape[-1] - leading.shape[-1]
    return vectors + (
        namespace_of(vectors).pad(leading, [(0, 0)] * (leading.ndim - 1) + [(0, rest)]) if rest else leading
    )


def namespace_of(points: Any) -> Any:
    return np if isinstance(points, np.ndarray) else jnp
