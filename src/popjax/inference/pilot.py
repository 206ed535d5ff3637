"""Choose a filter and its particle count from the measured variance of the log likelihood."""

import dataclasses
import math

import numpy as np

from popjax.filters import Filter
from popjax.filters.separation import own_observations
from popjax.inference.problem import Problem

FIRST_GUESS = {"grouped": 64, "guided": 64, "bootstrap": 256, "auxiliary": 256}
MOST_PARTICLES = 2**16
_POINTS, _REPEATS = 8, 16
_RELATIVE_COST = {"grouped": 3.0, "guided": 2.0, "auxiliary": 1.5, "bootstrap": 1.0}


def noise(problem: Problem, how: Filter, points: np.ndarray) -> float:
    """The variance of the log likelihood estimate, at the median of a few of the points."""
    problem.runner.progress(f"Measuring the {how.kind} filter with {how.particles:,} particles", 0.0)
    chosen = points[np.linspace(0, len(points) - 1, _POINTS).astype(int)]
    estimates = problem.evaluate(how, np.repeat(chosen, _REPEATS, axis=0)).log_likelihood.reshape(_POINTS, _REPEATS)
    variances = []
    for row in estimates:
        finite = row[np.isfinite(row)]
        # A filter that dies out is as costly as a variance of minus the log of its chance of surviving.
        variances.append(finite.var(ddof=1) + 2 * math.log(len(row) / len(finite)) if len(finite) > 2 else math.inf)
    return float(np.sort(variances)[_POINTS // 2])


def _wanted(how: Filter, variance: float, aim: float) -> int:
    growth = 16 if math.isinf(variance) else min(16, 2 ** math.ceil(math.log2(max(variance / aim, 1))))
    return min(how.particles * growth, MOST_PARTICLES)


def candidates(problem: Problem) -> list[str]:
    """The kinds of filter that can run the problem, the most promising first."""
    if not problem.system.has_working_form():
        return ["bootstrap"]
    return ["grouped"] * bool(own_observations(problem.system, problem.example)) + ["guided", "bootstrap"]


def choose_filter(
    problem: Problem, points: np.ndarray, kind: str | None = None, particles: int | None = None, aim: float = 1.0
) -> tuple[Filter, float, str]:
    """A filter whose variance near `points` is about `aim` or less, that variance, and the reason in words.

    `kind` and `particles` are kept if they are given.
    """
    trials: dict[Filter, float] = {}
    for option in [kind] if kind else candidates(problem):
        how = Filter(option, particles or FIRST_GUESS[option])
        trials[how] = noise(problem, how, points)
        if trials[how] <= 4 * aim:
            break
    how = min(trials, key=lambda trial: trials[trial] * trial.particles * _RELATIVE_COST[trial.kind])
    variance = trials[how]
    while particles is None and variance > 1.3 * aim and how.particles < MOST_PARTICLES:
        how = dataclasses.replace(how, particles=_wanted(how, variance, aim))
        variance = trials[how] = noise(problem, how, points)
    others = "".join(f"; {t.kind} with {t.particles:,} gave {v:.2g}" for t, v in trials.items() if t != how)
    reason = (
        f"The {how.kind} filter with {how.particles:,} particles has a log-likelihood variance of "
        f"{variance:.2g}{others}."
    )
    return how, variance, reason
