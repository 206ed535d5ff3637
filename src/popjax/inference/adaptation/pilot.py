"""Choose a filter and its particle count from the measured variance of the log likelihood."""

import dataclasses
import math

import numpy as np
from scipy import special

from popjax.filters import Filter
from popjax.inference.diagnostics.second_opinion import WITNESS, is_steered, shortfall
from popjax.inference.problem import Problem
from popjax.inference.targets import EXACT, Estimator
from popjax.likelihoods.gaussian.groups import LARGEST_WHOLE
from popjax.likelihoods.particle.separation import own_observations

FIRST_GUESS = {"grouped": 64, "guided": 64, "bootstrap": 256, "auxiliary": 256}
MOST_PARTICLES = 2**16
_POINTS, _REPEATS, _LARGEST_UNGROUPED = 8, 16, 64
_RELATIVE_COST = {"grouped": 3.0, "guided": 2.0, "auxiliary": 1.5, "bootstrap": 1.0}


def noise(problem: Problem, trial: Filter, points: np.ndarray) -> float:
    """The variance of the log likelihood estimate, at the median of a few of the points.

    It is infinite for a guided filter that bootstrap filters show to be misled.
    """
    problem.runner.progress(f"Measuring the {trial.kind} filter with {trial.particles:,} particles", 0.0)
    count = problem.filling(_POINTS * _REPEATS, trial) // _REPEATS
    chosen = np.repeat(points[np.linspace(0, len(points) - 1, count).astype(int)], _REPEATS, axis=0)
    estimates = problem.evaluate(trial, chosen).log_likelihood.reshape(count, _REPEATS)
    if is_steered(trial):
        steady = np.repeat(special.logsumexp(estimates, axis=1, b=1 / _REPEATS), _REPEATS // 2)
        if shortfall(steady, problem.evaluate(WITNESS, chosen[::2]).log_likelihood):
            return math.inf
    variances = []
    for row in estimates:
        finite = row[np.isfinite(row)]
        # A filter that dies out is as costly as a variance of minus the log of its chance of surviving.
        variances.append(finite.var(ddof=1) + 2 * math.log(len(row) / len(finite)) if len(finite) > 2 else math.inf)
    return float(np.sort(variances)[count // 2])


def _wanted(trial: Filter, variance: float, aim: float) -> int:
    growth = 16 if math.isinf(variance) else min(16, 2 ** math.ceil(math.log2(max(variance / aim, 1))))
    return min(trial.particles * growth, MOST_PARTICLES)


def candidates(problem: Problem) -> list[str]:
    """The kinds of filter that can run the problem, the most promising first."""
    if not problem.system.has_working_form():
        return ["bootstrap"]
    if (problem.state_size > _LARGEST_UNGROUPED or problem.state_size <= LARGEST_WHOLE) and own_observations(
        problem.system, problem.example
    ):
        return ["grouped", "guided", "bootstrap"]
    return ["guided", "bootstrap"]


def first_choice(problem: Problem, kind: str | None = None, particles: int | None = None) -> Estimator:
    """What `choose_filter` tries first."""
    if problem.cheap == EXACT and not kind and not particles:
        return EXACT
    kind = kind or candidates(problem)[0]
    return Filter(kind, particles or FIRST_GUESS.get(kind, 1))


def choose_filter(
    problem: Problem, points: np.ndarray, kind: str | None = None, particles: int | None = None, aim: float = 1.0
) -> tuple[Estimator, str]:
    """A filter whose variance near `points` is about `aim` or less, if one is needed, and the reason in words.

    `kind` and `particles` are kept if they are given.
    """
    if first_choice(problem, kind, particles) == EXACT:
        return EXACT, "Nothing hidden and random reaches the data, so the likelihood is exact and no filter was run."
    trials: dict[Filter, float] = {}
    latest: dict[str, Filter] = {}
    untried = [Filter(option, particles or FIRST_GUESS[option]) for option in ([kind] if kind else candidates(problem))]
    trial = untried.pop(0)
    while True:  # the kinds compete after every measurement, since more particles may unmask a guide
        trials[trial], latest[trial.kind] = noise(problem, trial, points), trial
        trial = min(reversed(latest.values()), key=lambda t: trials[t] * t.particles * _RELATIVE_COST[t.kind])
        variance = trials[trial]
        # Where many more particles have not helped, the points are at fault, and the fit will move away from them.
        futile = trial.particles >= (MOST_PARTICLES // 16 if variance > 100 else MOST_PARTICLES)
        if untried and variance > 4 * aim:
            trial = untried.pop(0)
        elif particles or variance <= 1.3 * aim or futile or problem.runner.out_of_time():
            break
        else:
            trial = dataclasses.replace(trial, particles=_wanted(trial, variance, aim))
    others = "".join(f"; {t.kind} with {t.particles:,} gave {v:.2g}" for t, v in trials.items() if t != trial)
    reason = (
        f"The {trial.kind} filter with {trial.particles:,} particles has a log-likelihood variance of "
        f"{variance:.2g}{others}."
    )
    return trial, reason
