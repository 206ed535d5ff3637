"""The default fit: one loop over the routes of a plan."""

import dataclasses

from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.default import particles_alone
from popjax.inference.default.correction import Correction
from popjax.inference.default.facts import facts_of
from popjax.inference.default.faults import RouteLeft, fault_of
from popjax.inference.default.plan import Cause, Fault, Route, plan
from popjax.inference.diagnostics.verdict import contradicted
from popjax.inference.posterior import Posterior
from popjax.inference.problem import NothingFits, Problem


def auto(
    problem: Problem, *, target_ess: float = 400, filter: str | None = None, particles: int | None = None
) -> Posterior:
    """The exact posterior, by the cheapest route that its own measurements allow.

    Args:
        target_ess: the effective sample size that every parameter must reach.
        filter, particles: the particle filter, or "enumerated" for a sum over small counts. By default, chosen.
    """
    routes, decisions, results = plan(facts_of(problem, filter, particles)), list[str](), list[Posterior]()
    route = next(routes)
    while True:
        decisions.append(route.reason)
        try:
            results.append(_follow(problem, route, target_ess, bool(particles), decisions))
            fault = fault_of(results[-1], route)
        except RouteLeft as left:
            fault = left.fault
        except NothingFits as error:
            if not route.may_leave and not route.cheap and not results:
                raise
            fault = Fault(Cause.NO_START, str(error))
        if not fault or (results and problem.runner.budget.ran_out):
            break
        try:
            route = routes.send(fault)
        except StopIteration:
            break
        decisions.append(f"That was left, because {fault.reason}.")
    if fault and not results:
        raise NothingFits(f"no route gave any draws; the last was left because {fault.reason}")
    best = max(results, key=_merit) if fault else results[-1]
    if best is not results[-1]:
        decisions.append("No route converged. These are the draws of an earlier one, which came nearest.")
    return dataclasses.replace(best, decisions=(*decisions, *best.decisions))


def _merit(posterior: Posterior) -> tuple[bool, float]:
    return not contradicted(posterior), posterior.worst_ess


def _follow(problem: Problem, route: Route, target_ess: float, fixed: bool, decisions: list[str]) -> Posterior:
    """The checked posterior of one route. With `fixed`, the user gave the number of particles."""
    if route.cheap:
        for likelihood in filter(None, [route.exact[0], problem.second_opinion(route.exact[0])]):
            problem.prepare(likelihood)
        return Correction(warmed_up(problem, route.cheap), route, target_ess, fixed, decisions).posterior()
    follow = particles_alone.by_weights if route.by_weights else particles_alone.by_tempered_chains
    return follow(problem, route, target_ess, fixed, decisions)
