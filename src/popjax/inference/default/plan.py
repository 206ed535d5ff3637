"""Which routes the default fit tries, and in what order. Nothing here samples."""

import enum
import math
from collections.abc import Generator, Iterable
from typing import NamedTuple

from popjax.inference import settings
from popjax.likelihoods.base import Likelihood


class Cause(enum.Enum):
    """Why a route was left."""

    NO_START = enum.auto()
    """The cheap density is zero wherever it was tried."""
    BOUNDED = enum.auto()
    """The cheap density is zero, or far too low, on a part of the posterior that borders its own."""
    SLOW = enum.auto()
    """Its draws cost more than those of the next route should."""
    FAR = enum.auto()
    """The cheap posterior is too far from the exact one to correct."""
    STUCK = enum.auto()
    """The chains did not agree, or did not reach the target."""
    REFUTED = enum.auto()
    """A second opinion showed the result to be wrong."""


class Fault(NamedTuple):
    """A `cause`, the `reason` as a clause for the user, and for a sum the `bound` that it would have needed."""

    cause: Cause
    reason: str
    bound: int = 0


class Route(NamedTuple):
    """One way to the exact posterior.

    Attributes:
        cheap: what gradient chains follow. With none, particles are tempered from the prior.
        exact: the unbiased likelihoods that may correct it, the most promising first.
        reason: why it is tried, as a sentence for the user.
        may_leave: whether to give it up at the first fault. Otherwise it runs to its end, and gives what it has.
        most_steps: the longest trajectories at which it is still cheaper than the next route.
        most_spread: the SD of a trial's log weights beyond which it cannot be corrected.
        most_lost: the share of the posterior that the cheap density may leave out, if it can leave out any.
        by_weights: with no cheap density, whether to weight draws from a mixture. Otherwise particle chains run.
        most_work: the costliest filter with which that is still cheaper than the next route.
    """

    cheap: Likelihood | None
    exact: tuple[Likelihood, ...]
    reason: str
    may_leave: bool = True
    most_steps: float = math.inf
    most_spread: float = settings.FAR_SPREAD
    most_lost: float | None = None
    by_weights: bool = False
    most_work: float = settings.MOST_FILTER_WORK


class Sum(NamedTuple):
    """A sum over the counts up to `bound`, as a `cheap` likelihood and its `exact` ones."""

    cheap: Likelihood
    exact: tuple[Likelihood, ...]
    bound: int


class Facts(NamedTuple):
    """What the plan knows of a problem.

    Attributes:
        parameters: how many.
        sums: the affordable sums over the counts, ever wider. Each is made only when it is asked for.
        filters: the unbiased likelihoods of the parameters alone.
        unguided: those of them that no approximation steers.
        kalman: the Kalman filter, if the observations have a Gaussian form.
        scores: the likelihood given all scores, unless the user asked for a filter and there are scores to move.
        kalman_work, scores_work: about how many numbers each updates in a step.
        random_years: whether any step after the first draws anything that reaches the data.
        rounds: whether any such draw, or one at the start, is a count.
        typical_count: the most animals that the data show at a typical site; infinite if they are not counts.
        insists: whether the user asked for a sum.
        not_gaussian: a reason to doubt the Gaussian approximation, as a clause; empty if there is none.
        few_draws: whether a step has so few that a filter can steer each particle by itself.
        gradient_work: about how many numbers a gradient of the Kalman filter updates, over all steps.
    """

    parameters: int
    sums: Iterable[Sum]
    filters: tuple[Likelihood, ...]
    unguided: tuple[Likelihood, ...]
    kalman: Likelihood | None
    scores: Likelihood | None
    kalman_work: float = 0.0
    scores_work: float = 1.0
    random_years: bool = True
    rounds: bool = True
    typical_count: float = math.inf
    insists: bool = False
    not_gaussian: str = ""
    few_draws: bool = False
    gradient_work: float = math.inf


def plan(facts: Facts) -> Generator[Route, Fault, None]:
    """The routes in turn. Each is answered with the fault that ended it."""
    needed, not_gaussian = 0, facts.not_gaussian
    if facts.few_draws and facts.parameters <= settings.FEW_FOR_STEERING:
        not_gaussian = not_gaussian or "there are few parameters, and few draws in a step"
    for cheap, exact, bound in (each for each in facts.sums if each.bound >= needed):
        reason = f"The counts are small, so the chains followed {cheap}."
        fault = yield Route(cheap, exact, reason, most_lost=settings.MOST_LOST)
        empty = fault.cause is Cause.NO_START and (facts.insists or bound < settings.WIDEST_EMPTY_SUM)
        needed = fault.bound
        if needed > 2 * bound:
            not_gaussian = "the counts are small, and yet can leap"
        if not empty and fault.cause is not Cause.BOUNDED:
            break
    weighs = facts.parameters <= settings.FEW_FOR_WEIGHTS
    if weighs and not_gaussian:
        rival = settings.COMPILING_WORK + settings.GRADIENTS_PER_FILTER * facts.gradient_work
        reason = f"Because {not_gaussian}, the fit tempered from the prior by particle filters alone."
        most_work = min(rival, settings.MOST_FILTER_WORK)
        fault = yield Route(None, facts.unguided, reason, by_weights=True, most_work=most_work)
        weighs = fault.cause is Cause.SLOW and most_work < settings.MOST_FILTER_WORK
    causes = []
    for route in _gradient_routes(facts):
        causes.append((yield route).cause)
        if not route.may_leave and causes[-1] is not Cause.NO_START and facts.kalman_work > settings.LARGEST_COVARIANCE:
            return
    few, misled = facts.parameters <= settings.FEW_PARAMETERS, Cause.REFUTED in causes
    if weighs:
        reason = "The fit moved to tempering from the prior by particle filters alone."
        yield Route(None, facts.unguided, reason, by_weights=True)
    # Among many parameters a walk is far slower than any gradient, so it is for where those gave nothing sound.
    if few or misled or Cause.STUCK not in causes:
        reason = "The fit moved to tempering from the prior and particle MCMC, which need no gradient."
        yield Route(None, facts.unguided if misled else facts.filters, reason, may_leave=False)


def _gradient_routes(facts: Facts) -> list[Route]:
    few = facts.parameters <= settings.FEW_PARAMETERS
    if facts.scores and not facts.scores.latent_size:
        reason = "Nothing hidden and random reaches the data, so the likelihood is exact and needs no filter."
        return [Route(facts.scores, facts.filters, reason, may_leave=few)]
    why = _why_scores_first(facts)
    kalman = Route(facts.kalman, facts.filters, "The chains followed the Kalman filter.", few) if facts.kalman else None
    scores = _scores_route(facts, why) if why or not _has_small_counts(facts) else None
    return [route for route in ([scores, kalman] if why else [kalman, scores]) if route]


def _has_small_counts(facts: Facts) -> bool:
    return facts.rounds and facts.typical_count < settings.LARGE_COUNT


def _why_scores_first(facts: Facts) -> str:
    """The reason to try the scores before the Kalman filter, as a clause; empty if there is none."""
    if facts.kalman_work > settings.LARGEST_COVARIANCE:
        return "there are too many classes for a Kalman filter"
    if _has_small_counts(facts):
        return ""
    if not facts.kalman:
        return "the observations have no Gaussian form"
    if not facts.random_years:
        return "only the start is random"
    return "there are many classes, and no small counts" if facts.kalman_work > settings.SMALL_COVARIANCE else ""


def _scores_route(facts: Facts, why: str) -> Route | None:
    if not facts.scores:
        return None
    moved = f"the chains moved the {facts.scores.latent_size:,} normal scores behind the draws with the parameters"
    reason = f"Because {why}, {moved}." if why else f"Next, {moved}."
    if facts.kalman_work > settings.LARGEST_COVARIANCE:
        return Route(facts.scores, (facts.scores,), reason, may_leave=False)
    rival = bool(why and facts.kalman and facts.random_years)
    return Route(
        facts.scores,
        (facts.scores,),
        reason,
        most_steps=settings.KALMAN_GRADIENTS * facts.kalman_work / facts.scores_work if rival else math.inf,
        most_spread=settings.ROUNDED_SPREAD,
    )
