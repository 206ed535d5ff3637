"""A posterior as pure functions of one position. They are hashable, so equal ones share compiled code.

A position is a point of the unconstrained parameters, followed by the likelihood's latent scores if it has any.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.likelihoods.base import Likelihood
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import StateSpace


class Evaluated(NamedTuple):
    """One point with what evaluating it gave; or on the host many, along the first axes.

    With its seed, a point fixes its likelihood estimate, and the "status" and other `extras` of that.
    Where latent scores were given, the prior includes theirs, and the likelihood is conditional on them.
    """

    points: Any
    seeds: Any
    log_prior: Any
    log_likelihood: Any
    extras: dict[str, Any]

    @property
    def log_posterior(self) -> Any:
        return self.log_prior + self.log_likelihood

    def without_path(self) -> "Evaluated":
        return self._replace(extras={name: x for name, x in self.extras.items() if name != "path"})


def take(tree: Any, index: Any) -> Any:
    """The chosen rows of every array of a pytree."""
    return jax.tree.map(lambda x: x[index], tree)


def concatenated(trees: list[Any], axis: int = 0) -> Any:
    """Like pytrees, joined array by array."""
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *trees)


def end_to_end(tree: Any) -> Any:
    """Arrays of shape (chains, draws, ...) as (chains * draws, ...), one chain after another."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


def _log_prior_of_scores(latent: Array) -> Array:
    """The standard normal log density, less its mean. Float32 then keeps the digits that matter."""
    return ((1 - latent**2) / 2).sum()


def log_constant(latent_size: int) -> float:
    """What the log prior of so many latent scores leaves out."""
    return -latent_size * (1 + math.log(2 * math.pi)) / 2


@dataclass(frozen=True)
class ExactPosterior:
    """A position's prior and estimated likelihood. Where either is NaN, the position is impossible."""

    space: ParameterSpace
    likelihood: Likelihood
    compile_fast: bool = True

    def __call__(self, system: StateSpace, position: Array, seed: Array, scores: Array | None = None) -> Evaluated:
        point, latent = jnp.split(position, [self.space.size])
        params, log_prior = self.space.within(system, point)
        if latent.size:
            scores, log_prior = latent, log_prior + _log_prior_of_scores(latent)
        value, status, extras = self.likelihood.estimate(seed, system, params, scores)
        value = jnp.where(jnp.isfinite(log_prior + value), value, -jnp.inf)
        return Evaluated(point, seed, log_prior, value, extras | {"status": status})


@dataclass(frozen=True)
class CheapPosterior:
    """The log density that gradient chains follow."""

    space: ParameterSpace
    likelihood: Likelihood

    def __call__(self, system: StateSpace, position: Array) -> Array:
        point, latent = jnp.split(position, [self.space.size])
        params, log_prior = self.space.within(system, point)
        return log_prior + _log_prior_of_scores(latent) + self.likelihood.log_density(system, params, latent)
