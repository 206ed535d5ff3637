"""Check the samplers, the filters and a fit against known answers, on whatever device JAX has. The data are made up."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special, stats

from popjax import random
from popjax.api.fitting import fit
from popjax.api.likelihood import loglik
from popjax.model import observe
from popjax.model.model import Model
from popjax.model.processes import Survival

_SCORES, _MOST_ERRORS = 2**20, 5.0
_FOUNDERS, _DETECTION, _SURVIVAL = 400, 0.5, 0.8
_COUNTS = np.array([207, 151, 135, 98, 88, 61, 55, 37])
_COHORT = Model(
    name="cohort",
    priors={"phi": "Beta(1, 1)"},
    initial=f"poisson({_FOUNDERS})",
    processes=[Survival("phi")],
    observations={"count": observe.Binomial(_DETECTION)},
)
_DATA = {"count": {"year": range(len(_COUNTS)), "count": _COUNTS}}


class Check(NamedTuple):
    """An `error` that must be below its `limit`, and the `seconds` that the work took once it was compiled."""

    name: str
    error: float
    limit: float
    seconds: float

    @property
    def passed(self) -> bool:
        return self.error < self.limit


def self_check() -> list[Check]:
    """Every check. A sampler's error is in its distribution function, and the others' are in standard errors."""
    samplers = [
        _sampler("binomial", random.binomial_quantile, (60, 0.3), stats.binom(60, 0.3)),
        _sampler("Poisson", random.poisson_quantile, (2.5,), stats.poisson(2.5)),
        _sampler("negative binomial", random.negative_binomial_quantile, (20, 5), stats.nbinom(5, 0.2)),
    ]
    return [*samplers, _filter("bootstrap", 2**20), _filter("guided", 2**16), _fit()]


def _sampler(name: str, quantile: Callable[..., Any], arguments: tuple[float, ...], law: Any) -> Check:
    scores = jax.device_put(special.ndtri((np.arange(_SCORES) + 0.5) / _SCORES).astype(np.float32))
    counts, started = np.asarray(quantile(scores, *arguments)), time.perf_counter()
    jax.block_until_ready(quantile(scores, *arguments))
    seconds, values = time.perf_counter() - started, np.arange(law.ppf(1 - 1e-7))
    error = np.abs(np.searchsorted(np.sort(counts), values, side="right") / _SCORES - law.cdf(values)).max()
    return Check(f"{_SCORES:,} {name} draws", float(error), 2e-4, seconds)


def _exact_log_likelihood(survival: float) -> float:
    """By the forward algorithm."""
    animals = np.arange(_FOUNDERS + 200)
    chances, step = stats.poisson.pmf(animals, _FOUNDERS), stats.binom.pmf(animals, animals[:, None], survival)
    for year, count in enumerate(_COUNTS):
        chances = (chances @ step if year else chances) * stats.binom.pmf(count, animals, _DETECTION)
    return float(np.log(chances.sum()))


def _filter(kind: str, particles: int) -> Check:
    found = loglik(_COHORT, {"phi": _SURVIVAL}, _DATA, filter=kind, particles=particles, replicates=16)
    estimate, error = found.pooled()
    distance = abs(estimate - _exact_log_likelihood(_SURVIVAL)) / np.hypot(error, 1e-3)  # the samplers' own accuracy
    return Check(
        f"{kind} filter, {particles:,} particles", float(distance), _MOST_ERRORS, float(np.median(found.seconds))
    )


def _fit() -> Check:
    grid = np.linspace(0.72, 0.87, 31)
    masses = special.softmax([_exact_log_likelihood(survival) for survival in grid])
    mean = masses @ grid
    with warnings.catch_warnings(action="ignore"):
        _, found = (fit(_COHORT, _DATA, progress=False) for _ in range(2))
    error = np.sqrt(masses @ (grid - mean) ** 2 / found.posterior.worst_ess)
    distance = abs(found.posterior.params["phi"].mean() - mean) / error if found.converged else np.inf
    return Check("default fit", float(distance), _MOST_ERRORS, found.run["timings"]["fit_seconds"])
