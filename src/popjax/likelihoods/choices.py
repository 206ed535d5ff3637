"""Which likelihoods a system can have. This is the one place that names every kind."""

from collections.abc import Mapping
from typing import Any

from popjax.errors import InputError
from popjax.likelihoods.base import Likelihood
from popjax.likelihoods.counts.bounds import again
from popjax.likelihoods.counts.enumerated import ENUMERATED
from popjax.likelihoods.gaussian.groups import LARGEST_WHOLE, own_observations
from popjax.likelihoods.gaussian.likelihood import KALMAN, Kalman
from popjax.likelihoods.particle.filter import UNGUIDED, Filter
from popjax.likelihoods.particle.local import MOST_SCORES
from popjax.likelihoods.scores.likelihood import EXACT, SCORES, Scores, needs_no_filter
from popjax.system.protocol import StateSpace, outline

_FIRST_PARTICLES = {"grouped": 64, "guided": 64, "local": 64, "bootstrap": 256, "auxiliary": 256}
_LARGEST_UNGROUPED = 64
"""Up to this many classes, one guided filter is steady enough, and is cheaper than one for each group."""


def differentiable(system: StateSpace, params: Any) -> Likelihood | None:
    """The likelihood of the parameters alone that has a gradient, if the system has one."""
    if needs_no_filter(system, params):
        return Scores.of(system, params)
    return Kalman() if system.has_working_form() else None


def unbiased(
    system: StateSpace, params: Any, kind: str | None = None, particles: int | None = None
) -> tuple[Likelihood, ...]:
    """The unbiased likelihoods of the parameters alone, the most promising first. What is given is kept."""
    if not (kind or particles) and needs_no_filter(system, params):
        return (Scores.of(system, params),)
    kinds = [kind] if kind else _filters(system, params)
    return tuple(Filter(name, particles or _FIRST_PARTICLES.get(name, 1)) for name in kinds)


def _filters(system: StateSpace, params: Any) -> list[str]:
    if not system.has_working_form():
        return ["bootstrap"]
    size = outline(system, params).size
    if not LARGEST_WHOLE < size <= _LARGEST_UNGROUPED and own_observations(system, params):
        return ["grouped", "guided", "bootstrap"]
    return ["guided", *["local"] * can_steer_locally(system, params), "bootstrap"]


def can_steer_locally(system: StateSpace, params: Any) -> bool:
    """Whether a step has just a few draws, of which some are continuous, and surveys that can steer them."""
    shape = outline(system, params)
    few = max(shape.first_scores, shape.later_scores) <= MOST_SCORES
    return few and shape.later_continuous and system.has_working_form() and not system.reads_path()


def unguided(system: StateSpace, params: Any) -> Likelihood:
    """The likelihood that rests on no approximation."""
    return Scores.of(system, params) if needs_no_filter(system, params) else UNGUIDED


def second_opinion(likelihood: Likelihood, system: StateSpace, params: Any) -> Likelihood | None:
    """The likelihood's own; but the local filter for the bootstrap, where it can. That misses precise surveys less."""
    other = likelihood.second_opinion()
    return (
        Filter("local", _FIRST_PARTICLES["local"]) if other == UNGUIDED and can_steer_locally(system, params) else other
    )


def repeating(figures: Mapping[str, Any], system: StateSpace, params: Any, roomy: bool = False) -> Likelihood | None:
    """The likelihood with these `figures`, which gives a fit's estimates again from its points and seeds.

    It is None if they rested on latent scores, which fits do not keep. A `roomy` one also suits data that are new.
    """
    name = figures.get("filter", KALMAN)
    if name == KALMAN or figures.get("correlation"):
        raise InputError("only a fit by auto, smc2 or uncorrelated pmmh can be updated. Fit all the data afresh.")
    if name == ENUMERATED:
        return again(system, figures["bound"], roomy)
    if "bound" in figures:
        raise InputError("a fit that summed over just some of its sites cannot be updated. Fit all the data afresh.")
    if name == SCORES:
        return None
    return Scores.of(system, params) if name == EXACT else Filter(name, figures["particles"])
