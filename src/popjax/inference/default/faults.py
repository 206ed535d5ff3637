"""The faults for which a route is left: those of a short trial, and those of its finished result."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from popjax.inference import settings
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.default.plan import Cause, Fault, Route
from popjax.inference.default.weighting import Weighted
from popjax.inference.diagnostics.verdict import contradicted
from popjax.inference.posterior import Posterior
from popjax.inference.targets import end_to_end
from popjax.likelihoods.base import Likelihood
from popjax.likelihoods.counts.bounds import needed_bound

_TRIAL_MARGIN = 5
"""A trial has few draws, so it must show this many times the loss that a result may have."""

_NUDGE = 0.3


class RouteLeft(Exception):
    """A route was given up before it had a result."""

    def __init__(self, fault: Fault) -> None:
        self.fault = fault


def fault_of(posterior: Posterior, route: Route) -> Fault | None:
    """What is wrong with a checked result, if anything is."""
    if route.most_lost and posterior.diagnostics.get("at_bound", 0) > route.most_lost:
        return _lost(posterior.diagnostics)
    if not posterior.problems:
        return None
    reason = posterior.problems[0].partition(". ")[0].rstrip(".")
    reason = reason[0].lower() + reason[1:]
    if contradicted(posterior):
        return Fault(Cause.REFUTED, f"its answer was refuted: {reason}")
    # Invalid rates and the like are faults of the model, which no other route would cure.
    return Fault(Cause.STUCK, reason) if posterior.diagnostics["unmixed"] else None


def too_slow(chains: GradientChains, route: Route) -> Fault | None:
    """The fault of chains whose trajectories are too long for the route to pay."""
    if chains.tuning.num_steps <= route.most_steps:
        return None
    return Fault(Cause.SLOW, f"the data pin the states, and each draw took {chains.tuning.num_steps:.0f} gradients")


def trial_fault(chains: GradientChains, exact: Likelihood, trial: Weighted, route: Route) -> Fault | None:
    """What a few weighted draws show to be wrong with the cheap posterior, if anything."""
    if route.most_lost:
        gained = 0.0 if exact.is_noisy else -np.expm1(-trial.log_weights).mean()
        if max(np.mean(trial.exact.extras["at_bound"]), gained) > _TRIAL_MARGIN * route.most_lost:
            return _lost(trial.exact.extras)
    if trial.spread > route.most_spread:
        return Fault(Cause.FAR, "the cheap posterior is far from the exact one")
    return None


def beyond_an_edge(chains: GradientChains, exact: Likelihood, trial: Weighted) -> float:
    """The share of nudged draws that the exact likelihood allows and the cheap one does not.

    No weight can make up for these. They arise where a smooth count falls just short of what an observation demands.
    """
    problem, latent = chains.problem, chains.likelihood.latent_size
    if not latent or not chains.info.invalid.any():
        return 0.0
    positions = end_to_end(trial.cheap).position.astype(float)
    noise = problem.rng.standard_normal((len(positions), latent))
    positions[:, -latent:] += _NUDGE * chains.scales[0, -latent:] * noise
    outside = positions[chains.evaluate(positions).log_density == -np.inf]
    if not len(outside):
        return 0.0
    return np.isfinite(problem.evaluate(exact, outside, paths=False).log_posterior).sum() / len(positions)


def _lost(figures: Mapping[str, Any]) -> Fault:
    return Fault(Cause.BOUNDED, "the sum lost too much of the posterior beyond its bound", needed_bound(figures))


def edge_fault(share: float) -> Fault | None:
    """The fault of a cheap density that forbids this share of what the exact one allows."""
    if share <= _TRIAL_MARGIN * settings.MOST_LOST:
        return None
    return Fault(Cause.FAR, "the smooth reading forbids counts that the data allow")
