"""Many regions that exchange animals: an approximation, for where no exact answer is within reach."""

import copy
import dataclasses
import warnings

from popjax.inference.methods.kalman import kalman
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.model.processes import Dispersal, Movement
from popjax.system.model_system import System
from popjax.system.protocol import outline

_MOST_WORK = 1e8
"""Multiplications in one year of a Kalman filter that follows every pair of classes."""

APPROXIMATION = (
    "Too many regions exchange animals for an exact fit. Each has a Kalman filter of its own, which treats counts as "
    "Gaussian and the arrivals from elsewhere as independent."
)


def loosely_coupled(problem: Problem) -> Problem | None:
    """The problem with independent arrivals in place of shared-out movers, if it needs that and is helped by it."""
    system, (_, _, scores) = problem.system, outline(problem.system, problem.example)
    size = problem.state_size
    if not isinstance(system, System) or size * size * (size + scores) < _MOST_WORK:
        return None
    moving = [isinstance(p, Movement | Dispersal) and not p.deterministic for p in system.model.processes]
    if not any(moving):
        return None
    pairs = zip(system.model.processes, moving, strict=True)
    processes = [dataclasses.replace(p, law="poisson") if moves else p for p, moves in pairs]  # type: ignore[type-var]
    loose = copy.copy(problem)
    loose.system = dataclasses.replace(system, model=dataclasses.replace(system.model, processes=processes))
    return loose if loose.matrix_size < size * size else None


def approximately(loose: Problem, target_ess: float) -> Posterior:
    advice = "To try for an exact one all the same, name a `filter`."
    warnings.warn(f"The result will be APPROXIMATE. {APPROXIMATION} {advice}", stacklevel=2)
    return dataclasses.replace(kalman(loose, target_ess=target_ess), approximation=APPROXIMATION)
