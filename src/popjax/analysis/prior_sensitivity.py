"""How far the posterior would move under other priors, found by weighting its own draws."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from popjax.analysis.checks import main_parameters, posterior_table
from popjax.analysis.fitted import Fitted, pooled
from popjax.backend.jit import quick_jit
from popjax.errors import InputError, located, one_of
from popjax.inference.diagnostics.weights import effective_size, normalised, pareto_k
from popjax.model.parameters.priors import Prior
from popjax.model.parameters.structured import Structured
from popjax.system.model_system import System

_POWERS = {"half as strong": 0.5, "twice as strong": 2.0}
_WORST_K, _LEAST_ESS, _MOST_UNSEEN = 0.7, 50, 0.01


def prior_sensitivity(fit: Fitted, priors: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """A row for each change of a prior and each main parameter: its `mean` and `sd` then, and its `shift` in SDs.

    Without `priors`, each prior in turn is raised to a power (Kallioinen and others 2024). That is done on the
    unconstrained scale, where a flat prior has a strength too. A row is `reliable` if enough draws bear the weight.
    """
    space = fit.system.space
    fixed = [name for name in fit.model.priors if not space.parameters[name].hierarchical]
    draws = posterior_table(fit)[main_parameters(fit.system)]
    if priors is None:
        terms = _log_priors(fit.system, pooled(fit.posterior.sample_stats["point"]), tuple(fixed))
        changes = [
            (name, words, (power - 1) * np.asarray(term, float), True)
            for name, term in zip(fixed, terms, strict=True)
            for words, power in _POWERS.items()
        ]
    else:
        changes = [
            (name, str(new), *_replaced(fit, one_of("fixed prior", name, fixed), new)) for name, new in priors.items()
        ]
    if not changes:
        raise InputError("there is no prior to change. Name one, as in {'phi': 'Beta(8, 2)'}.")
    table = pd.concat([_moved(draws, *change) for change in changes], ignore_index=True)
    return table.assign(note="; ".join(fit.labels)) if fit.labels else table


@functools.partial(quick_jit, static_argnums=2)
def _log_priors(system: System, points: Array, names: tuple[str, ...]) -> list[Array]:
    """For each name, that of every draw, in the unconstrained coordinates."""
    return jax.vmap(functools.partial(system.space.log_priors, names))(points)


def _plain(prior: Any) -> Prior:
    resolved = (prior if isinstance(prior, Prior) else Prior(prior)).resolved({})
    if isinstance(resolved.distribution, Structured):
        raise InputError("only a plain distribution can be changed by weighting. Fit the model again.")
    return resolved


def _log_density(prior: Prior, values: np.ndarray) -> np.ndarray:
    """Of each draw on the first axis, up to a constant."""
    law, standard = prior.distribution, (values - np.asarray(prior.shift)) / np.asarray(prior.scale)
    inside = np.asarray(law.support(standard))
    safe = np.where(inside.reshape(*inside.shape, *[1] * law.event_dim), standard, law.support.feasible_like(standard))
    return np.where(inside, law.log_prob(safe), -np.inf).reshape(len(values), -1).sum(1)


def _replaced(fit: Fitted, name: str, new: Any) -> tuple[np.ndarray, bool]:
    """The log weights for another prior; and whether it stays within the old one, beyond which there are no draws."""
    values = pooled(fit.posterior.params[name]).astype(float)
    with located(f"the new prior of '{name}'"):
        old, new = _plain(fit.model.priors[name]), _plain(new)
    shape = (1000, *values.shape[1 : values.ndim - new.distribution.event_dim])
    tried = new.shift + new.scale * new.distribution.expand(shape).sample(jax.random.key(0))
    unseen = np.mean(_log_density(old, np.asarray(tried, float)) == -np.inf)
    return _log_density(new, values) - _log_density(old, values), bool(unseen <= _MOST_UNSEEN)


def _moved(draws: pd.DataFrame, prior: str, change: str, log_weights: np.ndarray, covered: bool) -> pd.DataFrame:
    weights, size = normalised(log_weights), effective_size(log_weights)
    mean = weights @ draws if size else draws.mean() * np.nan
    with np.errstate(all="ignore"):
        reliable = covered and size >= _LEAST_ESS and pareto_k(log_weights) <= _WORST_K
    columns = {
        "prior": prior,
        "change": change,
        "parameter": draws.columns,
        "mean": mean,
        "sd": np.sqrt(weights @ (draws - mean) ** 2),
        "shift": (mean - draws.mean()) / draws.std(),
        "reliable": reliable,
    }
    return pd.DataFrame(columns)
