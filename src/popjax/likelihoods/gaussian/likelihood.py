"""The Kalman filter as a likelihood."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from popjax.likelihoods.base import Cost, Estimate, Likelihood, status_of
from popjax.likelihoods.gaussian.groups import covariance_size
from popjax.likelihoods.gaussian.kalman import gaussian_log_likelihood, kalman_filter
from popjax.system.protocol import StateSpace, outline

KALMAN = "kalman"


@dataclass(frozen=True)
class Kalman(Likelihood):
    """The extended Kalman filter. Its estimate has no path. A large system is filtered `by_group`, if it has any."""

    by_group: bool = True

    approximation = "The Kalman filter treats counts as Gaussian and the model as locally linear."

    def cost(self, system: StateSpace, params: Any) -> Cost:
        size = covariance_size(system, params) if self.by_group else outline(system, params).size ** 2
        return Cost(floats=2 * size + 64, memory=(system.steps + 16) * 8 * size, work=size)

    def log_density(self, system: StateSpace, params: Any, latent: Array) -> Array:
        return (
            gaussian_log_likelihood(system, params) if self.by_group else kalman_filter(system, params).log_likelihood
        )

    def estimate(self, seed: Array, system: StateSpace, params: Any, latent: Array | None = None) -> Estimate:
        value = self.log_density(system, params, jnp.zeros(0))
        return Estimate(value, status_of(value), {})

    def figures(self) -> dict[str, Any]:
        return {"filter": KALMAN}

    def __str__(self) -> str:
        return "the Kalman filter"
