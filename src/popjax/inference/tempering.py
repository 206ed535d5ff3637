"""Explore a posterior from its prior, by sequential Monte Carlo over temperatures (Del Moral et al. 2006)."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from popjax.errors import InputError
from popjax.filters import Filter
from popjax.inference.cloud import Cloud
from popjax.inference.mixture import Mixture, fit_mixture
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.weights import effective_size, normalised, resample

Evaluator = Callable[[np.ndarray], Cloud]


class Walker:
    """Metropolis-Hastings moves about a mixture, with a step that adapts until `adapting` is turned off."""

    def __init__(self, rng: np.random.Generator, mixture: Mixture, step: float = 1.0) -> None:
        self.rng, self.mixture, self.step, self.adapting = rng, mixture, step, True
        self.travelled = 0.0
        """Roughly how many independent draws each point has moved."""

    def propose(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """New points, the log proposal ratio, and which of the moves are local."""
        # Independent draws are what carries a point from one mode to another.
        local = self.rng.random(len(points)) > (0.7 if self.step > 0.9 else 0.1)
        nearby = self.mixture.move(self.rng, points, self.step)
        anywhere = self.mixture.sample(self.rng, len(points))
        proposed = np.where(local[:, None], nearby, anywhere)
        return proposed, self.mixture.log_density(points) - self.mixture.log_density(proposed), local

    def decide(self, log_ratio: np.ndarray, local: np.ndarray, aim: float = 0.3) -> np.ndarray:
        accepted = -self.rng.exponential(size=len(log_ratio)) < log_ratio
        self.travelled += float(np.mean(accepted * np.where(local, 1 - np.sqrt(1 - self.step**2), 1)))
        if self.adapting and local.any():
            gain = min(1.0, local.sum() / 100) ** 0.5 * 2
            self.step = float(np.clip(self.step * np.exp(gain * (accepted[local].mean() - aim)), 0.02, 1))
        return accepted

    def advance(self, cloud: Cloud, evaluate: Evaluator, temperature: float = 1.0, aim: float = 0.3) -> Cloud:
        points, log_ratio, local = self.propose(cloud.points)
        new = evaluate(points)
        with np.errstate(invalid="ignore"):
            log_ratio += new.log_prior - cloud.log_prior + temperature * (new.log_likelihood - cloud.log_likelihood)
        return cloud.replaced(self.decide(log_ratio, local, aim), new)


def rejuvenated(
    rng: np.random.Generator,
    cloud: Cloud,
    log_weights: np.ndarray,
    evaluate: Evaluator,
    *,
    temperature: float = 1.0,
    step: float = 1.0,
    distance: float = 0.7,
    aim: float = 0.3,
) -> tuple[Cloud, float]:
    """Resample, then move until the points have gone `distance`. Returns them, and the step that suited.

    Points that are still climbing have not caught up with their target, so the proposal is refitted and they go again.
    """
    walker = Walker(rng, fit_mixture(rng, cloud.points, normalised(log_weights)).widened(), step)
    cloud = cloud.take(resample(rng, log_weights, len(log_weights)))
    for _ in range(20):
        before, walker.travelled = cloud, 0.0
        for _ in range(round(25 * distance)):
            cloud = walker.advance(cloud, evaluate, temperature, aim)
            if walker.travelled >= distance:
                break
        climb = cloud.log_prior - before.log_prior + temperature * (cloud.log_likelihood - before.log_likelihood)
        if abs(climb.mean()) < 3 * climb.std() * (2 / len(climb)) ** 0.5 + 0.05:
            break
        walker.mixture = fit_mixture(rng, cloud.points).widened()
    return cloud, walker.step


def anneal(
    problem: Problem, cloud: Cloud, evaluate: Evaluator, log_weights: np.ndarray, aim: float, stage: str = ""
) -> tuple[Cloud, np.ndarray, float]:
    """Bring in the cloud's `log_likelihood`, in as few steps as keep half of its effective size.

    Returns the points, their log weights after the last step, and the log of the likelihood's mean.
    """
    temperature, step, log_mean = 0.0, 1.0, 0.0
    for remaining in range(300, -1, -1):
        possible = np.isfinite(cloud.log_likelihood + log_weights)
        if possible.sum() < 2:
            raise InputError(
                "almost no parameter draws explain the data. Use more particles and draws, or the default method."
            )
        most = 1 - temperature
        rise = _largest_rise(cloud.log_likelihood[possible], log_weights[possible], most) if remaining else most
        before, log_weights = log_weights, log_weights + rise * cloud.log_likelihood
        temperature += rise
        log_mean += float(special.logsumexp(log_weights) - special.logsumexp(before))
        if rise == most and effective_size(log_weights) > len(log_weights) / 2:
            break
        cloud, step = rejuvenated(
            problem.rng, cloud, log_weights, evaluate, temperature=temperature, step=step, aim=aim
        )
        log_weights = np.zeros(len(log_weights))
        if stage:
            problem.runner.progress(stage, temperature**0.25)
        if rise == most:
            break
    return cloud, log_weights, log_mean


def temper(problem: Problem, how: Filter | str, count: int) -> Cloud:
    """`count` points that roughly follow the posterior under the likelihood `how`, without state paths."""

    def evaluate(points: np.ndarray) -> Cloud:
        return problem.evaluate(how, points)._replace(extras={})

    if how == "kalman":
        stage, aim = "Exploring the Gaussian approximation", 0.3
    else:
        stage, aim = "Tempering with particle filters", 0.15
    problem.runner.progress(stage, 0.0)
    cloud, log_weights, _ = anneal(problem, _possible(problem, evaluate, count), evaluate, np.zeros(count), aim, stage)
    return rejuvenated(problem.rng, cloud, log_weights, evaluate, distance=1.0, aim=aim)[0]


def _possible(problem: Problem, evaluate: Evaluator, count: int) -> Cloud:
    """Prior draws that give the data some chance."""
    found: list[Cloud] = []
    while len(found) < 20 and sum(len(cloud.points) for cloud in found) < count / 2:
        cloud = evaluate(problem.from_prior(count))
        found.append(cloud.take(np.isfinite(cloud.log_likelihood)))
    possible = Cloud.joined(found)
    if len(possible.points) < 2:
        error = NothingFits(f"none of {len(found) * count:,} draws from the prior could explain the data")
        error.point = np.median(cloud.points, axis=0)
        raise error
    return possible.take(np.arange(count) % len(possible.points))


def _largest_rise(log_likelihood: np.ndarray, log_weights: np.ndarray, most: float) -> float:
    """The rise in temperature, up to `most`, that keeps half of the effective sample size."""
    half = effective_size(log_weights) / 2

    def spare(log_rise: float) -> float:
        return effective_size(log_weights + np.exp(log_rise) * log_likelihood) - half

    return most if spare(np.log(most)) >= 0 else float(np.exp(optimize.brentq(spare, -120, np.log(most), xtol=0.01)))
