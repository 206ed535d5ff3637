"""Choose a filter and its particle count from the measured variance of the log likelihood."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from popjax.inference import settings
from popjax.inference.diagnostics.second_opinion import shortfall
from popjax.inference.diagnostics.weights import normalised
from popjax.inference.problem import Problem
from popjax.likelihoods import choices
from popjax.likelihoods.base import Likelihood
from popjax.likelihoods.particle.filter import MOST_PARTICLES

_POINTS, _REPEATS, _USUAL_GROWTH = 32, 8, 16
_MOST_TELLING = 6.0
"""A larger variance is that of a collapsed filter, and does not say how many particles it needs."""
_POINTS_FOR_A_TREND = 1024


def noise(
    problem: Problem,
    trial: Likelihood,
    points: np.ndarray,
    log_densities: np.ndarray | None = None,
    most_points: int = _POINTS,
) -> float:
    """The variance of the log likelihood estimate, at the median of a few of the points.

    It is infinite for a likelihood that a second opinion shows to be misled.

    Args:
        log_densities: those of the law that drew the points, if that was not the posterior. Each point then counts
            by its importance weight, since noise does no harm where the weight is small anyway.
    """
    problem.runner.progress(f"Measuring {trial}", 0.0)
    count = problem.filling(most_points * _REPEATS, trial) // _REPEATS
    rows = np.linspace(0, len(points) - 1, count).astype(int)
    chosen = np.repeat(points[rows], _REPEATS, axis=0)
    found = problem.evaluate_in_time(trial, chosen, _REPEATS)
    count = len(found.points) // _REPEATS
    estimates = found.log_likelihood[: count * _REPEATS].reshape(count, _REPEATS)
    steady = special.logsumexp(estimates, axis=1, b=1 / _REPEATS)
    weights = np.full(count, 1 / count)
    if log_densities is not None and np.isfinite(steady).any():
        weights = normalised(steady + found.log_prior[::_REPEATS][:count] - log_densities[rows[:count]])
    if (other := problem.second_opinion(trial)) and not problem.runner.budget.is_spent():
        theirs = problem.evaluate_in_time(other, chosen[: estimates.size : 2]).log_likelihood
        ours = np.arange(len(theirs)) // (_REPEATS // 2)
        if shortfall(steady[ours], theirs, weights[ours]):
            return math.inf
    return _weighted_median(np.array([_variance(row) for row in estimates]), weights)


def _variance(estimates: np.ndarray) -> float:
    """A filter that dies out is as costly as a variance of minus the log of its chance of surviving."""
    finite = estimates[np.isfinite(estimates)]
    return finite.var(ddof=1) + 2 * math.log(len(estimates) / len(finite)) if len(finite) > 2 else math.inf


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> float:
    order = np.argsort(values)
    return float(values[order][np.argmax(weights[order].cumsum() > 0.5 + 1e-9)])


class Region(NamedTuple):
    """The points that lie at `level` or beyond along a `direction`."""

    direction: np.ndarray
    level: float

    def holds(self, points: np.ndarray) -> np.ndarray:
        return points @ self.direction >= self.level


def noisiest(problem: Problem, likelihood: Likelihood, points: np.ndarray) -> Region | None:
    """The part of the posterior where an estimate is noisiest, as where a survey's SD is small; if one stands out.

    The gaps between two estimates at each of the points are regressed on the main parameters.
    """
    main, points = problem.space.main, points[:: math.ceil(len(points) / _POINTS_FOR_A_TREND)].astype(float)
    pairs = problem.evaluate_in_time(likelihood, np.repeat(points, 2, axis=0), 2).log_likelihood
    gaps = np.abs(np.subtract(*pairs[: len(pairs) // 2 * 2].reshape(-1, 2).T))
    gaps, values = np.log(np.nan_to_num(gaps, nan=np.inf).clip(0.01, 10)), points[: len(gaps), main]
    spreads = values.std(0) + 1e-12
    correlations = (gaps - gaps.mean()) @ (values / spreads) / (len(gaps) * gaps.std() + 1e-12)
    direction = np.zeros(points.shape[1])
    direction[main] = np.where(np.abs(correlations) > 3 / math.sqrt(len(gaps)), correlations / spreads, 0.0)
    return Region(direction, np.quantile(points @ direction, 1 - settings.NOISIEST_SHARE)) if direction.any() else None


def growth(variance: float, aim: float) -> int:
    """The power of two by which to refine. Each size compiles anew, so the steps are long."""
    return 2 ** math.ceil(math.log2(np.clip(variance / aim, 1, max(_MOST_TELLING / aim, _USUAL_GROWTH))))


def least_noisy(
    problem: Problem,
    candidates: Sequence[Likelihood],
    points: np.ndarray,
    aim: float,
    fixed: bool = False,
    log_densities: np.ndarray | None = None,
) -> tuple[Likelihood, list[str]]:
    """The cheapest likelihood whose variance near `points` is about `aim` or less, and the reason if it had a choice.

    Args:
        candidates: the most promising first. Each may be refined, unless they are `fixed`.
        log_densities: as for `noise`.
    """
    budget, variances = problem.runner.budget, dict[Likelihood, float]()
    if not candidates[0].is_noisy or budget.is_spent():
        return candidates[0], []
    latest, index = [candidates[0]], 0
    while True:  # the candidates compete after every measurement, since more particles may unmask a guide
        variances[latest[index]] = noise(problem, latest[index], points, log_densities)
        seconds = problem.runner.seconds
        index = min(reversed(range(len(latest))), key=lambda i: variances[latest[i]] * problem.cost(latest[i]).work)
        best, variance = latest[index], variances[latest[index]]
        finer = None if fixed or variance <= 1.3 * aim else best.refined(growth(variance, aim))
        # Where many more particles have not helped, the points are at fault, and the fit will move away from them.
        particles = problem.cost(best).particles
        futile = particles >= settings.FUTILE_PARTICLES and variance * particles > MOST_PARTICLES
        if budget.is_spent():
            break
        compiled = len(latest) < len(candidates) and candidates[len(latest)] == problem.second_opinion(best)
        if len(latest) < len(candidates) and (variance > 4 * aim or (compiled and variance > aim / 4)):
            index = len(latest)
            latest.append(candidates[index])
        elif finer and not futile and budget.affordable(1, seconds * growth(variance, aim)) >= 1:
            latest[index] = finer
        else:
            break
    others = "".join(f"; {each} gave {found:.2g}" for each, found in variances.items() if each != best)
    return best, [f"T{str(best)[1:]} has a log-likelihood variance of {variance:.2g}{others}."]


def choose_filter(
    problem: Problem, points: np.ndarray, kind: str | None = None, particles: int | None = None, aim: float = 1.0
) -> tuple[Likelihood, list[str]]:
    """`least_noisy` among all the problem's filters. `kind` and `particles` are kept if they are given."""
    candidates = choices.unbiased(problem.system, problem.example, kind, particles)
    with problem.runner.budget.portion(settings.TRIAL_SHARE):
        chosen, reasons = least_noisy(problem, candidates, points, aim, fixed=bool(particles))
    return chosen, reasons if chosen.is_noisy else [NO_FILTER]


NO_FILTER = "Nothing hidden and random reaches the data, so the likelihood is exact and no filter was run."
