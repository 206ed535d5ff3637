"""The default fit: the cheapest exact method that passes its own checks."""

import dataclasses
import math

import numpy as np

from popjax.filters import Filter
from popjax.inference.cloud import Cloud
from popjax.inference.explore import TOO_MANY, chain_count, explore_by_particles, explore_gaussian, has_many
from popjax.inference.importance import importance_sample, polished
from popjax.inference.pilot import FIRST_GUESS, candidates, choose_filter
from popjax.inference.pmmh import Chains, run_pmmh
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.inference.warp import smoothed
from popjax.inference.weights import normalised

_COMPARED = 256
_WORST_MISMATCH = 2.0
"""Beyond this SD of its log-likelihood error, the Gaussian posterior may miss parts of the true one."""


def auto(
    problem: Problem, *, target_ess: float = 400, filter: str | None = None, particles: int | None = None
) -> Posterior:
    """Explore the Gaussian posterior, then correct it by importance sampling with one filter for each draw.

    If the approximation is poor, explore again by tempering with particle filters. If importance sampling
    fails its checks, or there are too many parameters for it, run PMMH.
    """
    decisions: list[str] = []
    if problem.system.has_working_form() and not filter:
        kind = candidates(problem)[0]
        problem.prepare(Filter(kind, particles or FIRST_GUESS[kind]))
    cloud, how, trusted, start = explore_gaussian(problem), None, False, None
    if cloud is None:
        decisions.append("There is no usable Gaussian approximation, so the posterior was explored by tempering.")
    else:
        start = None if has_many(problem) else polished(problem, cloud.points)
        # Beside a whole trajectory a filter is cheap, so it pays to make it precise.
        how, variance, reason = choose_filter(problem, cloud.points, filter, particles, aim=0.7 if start else 0.2)
        compared, errors = _errors(problem, how, cloud)
        mismatch = math.sqrt(max(errors.var() - variance, 0)) if len(errors) > _COMPARED / 2 else math.inf
        trusted = mismatch <= _WORST_MISMATCH
        if start and trusted:  # most of the error is smooth, so the proposal can allow for it in advance
            with np.errstate(divide="ignore"):
                start = start[0], normalised(np.log(start[1]) + smoothed(compared, errors, start[0]))
        verdict = "close enough to correct" if trusted else "too poor, so the posterior was explored again by tempering"
        decisions += [reason, f"The Gaussian log likelihood errs with an SD of {mismatch:.2g}: {verdict}."]
    if cloud is None or how is None or not trusted:
        cloud = explore_by_particles(problem, how and dataclasses.replace(how, particles=min(how.particles, 1024)))
        how, _, reason = choose_filter(problem, cloud.points, filter, particles, aim=0.7)
        decisions.append(reason)
        start = cloud.points, np.full(len(cloud.points), 1 / len(cloud.points))
    result = importance_sample(problem, how, start, target_ess, "auto") if start else TOO_MANY
    if isinstance(result, str):
        decisions.append(f"Because {result}, the fit moved to PMMH{' with delayed acceptance' * trusted}.")
        chains = Chains(problem, how, cloud.points, chain_count(problem), screening=8 * trusted)
        result = run_pmmh(chains, cloud.points, target_ess, 10_000, "auto")
    else:
        figures = result.diagnostics
        decisions.append(
            f"Importance sampling took {figures['draws']:,} draws, with a Pareto k of {figures['pareto_k']:.2f}."
        )
    return dataclasses.replace(result, decisions=tuple(decisions))


def _errors(problem: Problem, how: Filter, cloud: Cloud) -> tuple[np.ndarray, np.ndarray]:
    """Some of the Gaussian posterior's points that the filter finds possible, and its excess log likelihood there."""
    tried = cloud.take(slice(_COMPARED))
    errors = problem.evaluate(how, tried.points).log_likelihood - tried.log_likelihood
    return tried.points[np.isfinite(errors)], errors[np.isfinite(errors)]
