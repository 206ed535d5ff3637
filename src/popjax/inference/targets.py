"""A posterior as pure functions of one unconstrained point. They are hashable, so equal ones share compiled code."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.filters import Filter, Status
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.likelihoods.gaussian.kalman import gaussian_log_likelihood
from popjax.likelihoods.scores import exact_path, smooth_log_likelihood
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import StateSpace

KALMAN, EXACT = "kalman", "exact"
Estimator = Filter | Enumerated | str
"""What gives a likelihood: a particle filter, a sum over the counts, the `KALMAN` filter, or one `EXACT` pass."""


class Evaluated(NamedTuple):
    """One point with what evaluating it gave; or on the host many, along the first axes.

    With its seed, a point fixes its likelihood estimate, and the "path" and "status" in its `extras`. A particle
    filter adds the largest share of its particles that it "dropped" as invalid at any step.
    """

    points: Any
    seeds: Any
    log_prior: Any
    log_likelihood: Any
    extras: dict[str, Any]

    @property
    def log_posterior(self) -> Any:
        return self.log_prior + self.log_likelihood


def take(tree: Any, index: Any) -> Any:
    """The chosen rows of every array of a pytree."""
    return jax.tree.map(lambda x: x[index], tree)


def concatenated(trees: list[Any], axis: int = 0) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *trees)


def end_to_end(tree: Any) -> Any:
    """Arrays of shape (chains, draws, ...) as (chains * draws, ...), one chain after another."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


@dataclass(frozen=True)
class Estimate:
    """A point's prior and likelihood. Where either is NaN, the point is impossible."""

    space: ParameterSpace
    estimator: Estimator

    def __call__(self, system: StateSpace, point: Array, seed: Array, scores: Array | None = None) -> Evaluated:
        params, log_prior = self.space.within(system, point)
        if isinstance(self.estimator, Filter):
            result = self.estimator.with_path(seed, system, params, scores)
            value, extras = result.log_likelihood, {"path": result.history, "status": result.status.astype(jnp.int32)}
            extras["dropped"] = result.invalid.max() / self.estimator.particles
        elif isinstance(self.estimator, Enumerated):
            value, status, at_bound, path = self.estimator.with_path(seed, system, params)  # type: ignore[arg-type]
            extras = {"path": path, "status": status, "at_bound": at_bound}
        elif self.estimator == EXACT:
            value, path = exact_path(seed, system, params)
            extras = {"path": path, "status": jnp.where(jnp.isnan(value), Status.INVALID, Status.OK).astype(jnp.int32)}
        else:
            value, extras = gaussian_log_likelihood(system, params), {}
        return Evaluated(point, seed, log_prior, jnp.where(jnp.isfinite(log_prior + value), value, -jnp.inf), extras)


@dataclass(frozen=True)
class Cheap:
    """The log density that gradient chains follow: under the `KALMAN` filter, a sum, or the `EXACT` pass unrounded."""

    space: ParameterSpace
    estimator: Enumerated | str

    def __call__(self, system: StateSpace, point: Array) -> Array:
        params, log_prior = self.space.within(system, point)
        if isinstance(self.estimator, Enumerated):
            return log_prior + self.estimator.log_likelihood(system, params)  # type: ignore[arg-type]
        likelihood = smooth_log_likelihood if self.estimator == EXACT else gaussian_log_likelihood
        return log_prior + likelihood(system, params)
