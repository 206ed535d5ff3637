"""The default fit: the cheapest exact method that passes its own checks."""

import dataclasses
import math

import numpy as np

from popjax.filters import Filter
from popjax.inference.explore import explore_by_particles, explore_gaussian
from popjax.inference.importance import importance_sample, polished
from popjax.inference.pilot import FIRST_GUESS, choose_filter
from popjax.inference.pmmh import Chains, run_pmmh
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Cloud, Problem

_CHAINS = 32
_WORST_MISMATCH = 2.0
"""Beyond this SD of its log-likelihood error, the Gaussian posterior may miss parts of the true one."""


def auto(
    problem: Problem, *, target_ess: float = 400, filter: str | None = None, particles: int | None = None
) -> Posterior:
    """Explore the Gaussian posterior, then correct it by importance sampling with one filter for each draw.

    If the approximation is poor, explore again by tempering with particle filters. If importance sampling
    fails its checks, run PMMH.
    """
    decisions: list[str] = []
    start: tuple[np.ndarray, np.ndarray | None]
    if problem.system.has_working_form() and not filter:
        problem.prepare(Filter("guided", particles or FIRST_GUESS["guided"]))
    cloud, how, trusted = explore_gaussian(problem), None, False
    if cloud is None:
        decisions.append("There is no usable Gaussian approximation, so the posterior was explored by tempering.")
    else:
        start = polished(problem, cloud.points)
        how, variance, reason = choose_filter(problem, cloud.points, filter, particles, aim=0.7)
        mismatch = _mismatch(problem, how, cloud, variance)
        trusted = mismatch <= _WORST_MISMATCH
        verdict = "close enough to correct" if trusted else "too poor, so the posterior was explored again by tempering"
        decisions += [reason, f"The Gaussian log likelihood errs with an SD of {mismatch:.2g}: {verdict}."]
    if cloud is None or how is None or not trusted:
        cloud = explore_by_particles(problem, how and dataclasses.replace(how, particles=min(how.particles, 1024)))
        how, _, reason = choose_filter(problem, cloud.points, filter, particles, aim=0.7)
        decisions.append(reason)
        start = cloud.points, None
    result = importance_sample(problem, how, start, target_ess, "auto")
    if isinstance(result, str):
        decisions.append(f"Because {result}, the fit moved to PMMH{' with delayed acceptance' * trusted}.")
        chains = Chains(problem, how, cloud.points, _CHAINS, screening=8 * trusted)
        result = run_pmmh(chains, cloud.points, target_ess, 10_000, "auto")
    else:
        figures = result.diagnostics
        decisions.append(
            f"Importance sampling took {figures['draws']:,} draws, with a Pareto k of {figures['pareto_k']:.2f}."
        )
    return dataclasses.replace(result, decisions=tuple(decisions))


def _mismatch(problem: Problem, how: Filter, cloud: Cloud, filter_variance: float) -> float:
    """The SD of the Gaussian log likelihood's error over its own posterior, net of the filter's noise."""
    errors = problem.evaluate(how, cloud.points[:128]).log_likelihood - cloud.log_likelihood[:128]
    finite = errors[np.isfinite(errors)]
    return math.sqrt(max(finite.var() - filter_variance, 0)) if len(finite) > len(errors) / 2 else math.inf
