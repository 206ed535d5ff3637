"""Points of a parameter space, with what evaluating them gave."""

from typing import Any, NamedTuple

import jax
import numpy as np

from popjax.inference.runner import Results

PATH = "path."
"""Marks the recorded states among a task's results."""


class Cloud(NamedTuple):
    """Evaluated points. With its seed, a point fixes its likelihood estimate and its state path."""

    points: np.ndarray
    seeds: np.ndarray
    log_prior: np.ndarray
    log_likelihood: np.ndarray
    extras: Results

    @staticmethod
    def of(
        points: np.ndarray, seeds: np.ndarray, prior: np.ndarray, likelihood: np.ndarray, extras: Results
    ) -> "Cloud":
        """A cloud in which a NaN prior or likelihood has become minus infinity."""
        possible = np.isfinite(prior) & np.isfinite(likelihood)
        prior = np.where(np.isfinite(prior), prior, -np.inf)
        likelihood = np.where(possible, likelihood, -np.inf)
        return Cloud(points, seeds, prior.astype(float), likelihood.astype(float), extras)

    @property
    def log_posterior(self) -> np.ndarray:
        return self.log_prior + self.log_likelihood

    def take(self, index: Any) -> "Cloud":
        return jax.tree.map(lambda x: x[index], self)

    def replaced(self, where: np.ndarray, other: "Cloud") -> "Cloud":
        return jax.tree.map(lambda old, new: np.where(where.reshape(-1, *[1] * (old.ndim - 1)), new, old), self, other)

    @staticmethod
    def joined(clouds: list["Cloud"]) -> "Cloud":
        return jax.tree.map(lambda *parts: np.concatenate(parts), *clouds)


def paths_of(results: Results) -> Results:
    return {name.removeprefix(PATH): value for name, value in results.items() if name.startswith(PATH)}
