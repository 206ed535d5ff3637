"""Maximise a cheap likelihood with its random effects integrated out, and then correct it with particle filters."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import numpy as np
import scipy
from jax import Array

from popjax.inference import settings
from popjax.inference.adaptation.pilot import choose_filter
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.maximum_likelihood.unknowns import Optimum, Unknowns
from popjax.likelihoods.base import Likelihood
from popjax.model.parameters.space import ParameterSpace

_MOST_ITERATIONS, _MOST_CENTRINGS, _STARTS, _REFINEMENTS, _PAIRS = 200, 30, 4, 6, 128
_IMPOSSIBLE = 1e12
_NUDGE = 0.2
_FLAT = 0.02
"""In the explored points' units the curvature is near 1 where the data speak; below this they say nothing."""


@dataclass(frozen=True)
class _LeftOut:
    """The task that gives the part of the log prior that is not maximised, with its gradient."""

    space: ParameterSpace
    names: tuple[str, ...]
    use_prior: bool
    compile_fast: ClassVar[bool] = True

    def __call__(self, shared: tuple[()], point: Array) -> tuple[Array, Array]:
        def left_out(point: Array) -> Array:
            whole = self.space.log_prior_of(self.names, point)
            return whole - self.space.log_prior_of(self.names, point, jacobian=False) if self.use_prior else whole

        return jax.value_and_grad(left_out)(point)


class Marginal:
    """The cheap log likelihood of the main parameters. Given those, the random effects are taken to be normal.

    The mean of the joint log density under that law is taken to second order, from a pair of points along each of its
    axes. The law is the one that maximises that mean plus its entropy. So the result is near Laplace's, and its
    gradient needs no higher derivatives.

    Args:
        explored: points that roughly follow the posterior.
    """

    def __init__(self, chains: GradientChains, unknowns: Unknowns, explored: np.ndarray) -> None:
        self.chains, self.problem, self.unknowns, self.explored = chains, chains.problem, unknowns, explored
        main = tuple(name for name in self.problem.space.parameters if name not in unknowns.random)
        self._task = _LeftOut(self.problem.space, main, unknowns.use_prior)
        self._effects = np.flatnonzero(unknowns.effects)
        self.centre = explored[:, self._effects].mean(0)
        self.factor = np.diag(explored[:, self._effects].std(0) / 2 + 1e-6)
        """With `centre`, the law of the effects at the last point."""

    def left_out(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.runner.map(self._task, (), (points,), 256)

    def at(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, its gradient, and the point with its effects at their mean."""
        point, count, before = point.copy(), len(self._effects), (self.centre, self.factor)
        for _ in range(_MOST_CENTRINGS):
            point[self._effects] = self.centre
            offsets = np.zeros((count, len(point)))
            offsets[:, self._effects] = self.factor.T
            points = np.vstack([point, point + offsets, point - offsets])
            found, (prior, prior_slopes) = self.chains.evaluate(points), self.left_out(points)
            values, slopes = found.log_density.astype(float) - prior, found.gradient.astype(float) - prior_slopes
            if not np.isfinite(values[0]):
                break
            if not np.isfinite(values).all():
                self.factor = self.factor / 2
                continue
            value, slope = (x[0] + (x[1:] - x[0]).sum(0) / 2 for x in (values, slopes))
            value += np.linalg.slogdet(self.factor)[1] + count * (1 + math.log(2 * math.pi)) / 2
            if not count or self._recentred(slopes[1:, self._effects], slope[self._effects]):
                return float(value), slope, point
        self.centre, self.factor = before
        return -math.inf, np.zeros(len(point)), point

    def _recentred(self, slopes: np.ndarray, mean_slope: np.ndarray) -> bool:
        """Take a Newton step for the law of the effects. Whether it had settled already."""
        plus, minus = np.split(slopes @ self.factor, 2)
        curvatures, axes = np.linalg.eigh((minus - plus + (minus - plus).T) / 4)
        curvatures = np.maximum(curvatures, 0.25)
        step = axes @ (axes.T @ (mean_slope @ self.factor) / curvatures)
        self.centre = self.centre + self.factor @ step / max(np.abs(step).max() / 2, 1)
        self.factor = self.factor @ (axes / np.sqrt(curvatures)) @ axes.T
        return bool(np.abs(step).max() < 0.01 and np.abs(np.log(curvatures)).max() < 0.05)

    def basis(self, free: np.ndarray) -> np.ndarray:
        """(size, free), steps of about one SD in the free coordinates, given the held ones."""
        main = np.flatnonzero(~self.unknowns.effects)
        covariance = np.atleast_2d(np.cov(self.explored[:, main].T))
        precision = np.linalg.inv(covariance + np.diag(1e-6 * np.diag(covariance) + 1e-12))
        basis = np.zeros((len(free), free.sum()))
        basis[free] = np.linalg.cholesky(np.linalg.inv(precision[np.ix_(free[main], free[main])]))
        return basis

    def climbed(self, start: np.ndarray, basis: np.ndarray) -> tuple[float, np.ndarray]:
        """The greatest value over `start + basis @ x`, and its point."""

        def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, slope, _ = self.at(start + basis @ x)
            return min(-value, _IMPOSSIBLE), -slope @ basis

        def stop_in_time(_: Any) -> None:
            if self.problem.runner.budget.is_spent():
                raise StopIteration

        x, options = np.zeros(basis.shape[1]), {"gtol": 3e-3, "maxiter": _MOST_ITERATIONS}
        if len(x):
            x = scipy.optimize.minimize(loss, x, jac=True, method="BFGS", callback=stop_in_time, options=options).x
        value, _, point = self.at(start + basis @ x)
        return value, point

    def with_effects(self, point: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the last point with effects from their law, and the log density of that at each."""
        scores = self.problem.rng.standard_normal((count, len(self._effects)))
        points = np.tile(point, (count, 1))
        points[:, self._effects] = self.centre + scores @ self.factor.T
        return points, -(scores**2 + math.log(2 * math.pi)).sum(1) / 2 - np.linalg.slogdet(self.factor)[1]

    def estimate(self, likelihood: Likelihood, point: np.ndarray, count: int) -> tuple[float, float]:
        """The exact log likelihood at the last point, by importance sampling of the effects, and its standard error."""
        points, log_densities = self.with_effects(point, count if likelihood.is_noisy or len(self._effects) else 2)
        found = self.problem.evaluate_in_time(likelihood, points, least=8)
        main = _LeftOut(self.problem.space, self._task.names, use_prior=False)
        log_prior = self.problem.runner.map(main, (), (found.points,), 256)[0]
        return log_mean(found.log_posterior - log_prior - log_densities[: len(log_prior)])


def maximum(marginal: Marginal, starts: np.ndarray | None = None, **choice: Any) -> Optimum:
    """The optimum from these starts, or else from explored points. `choice` may name a `kind` and `particles`."""
    problem, unknowns, runner = marginal.problem, marginal.unknowns, marginal.problem.runner
    basis, explored = marginal.basis(unknowns.free), marginal.explored
    if starts is None:
        starts = explored.mean(0)[None] if unknowns.random else explored[:: len(explored) // _STARTS][:_STARTS]
    tops = [
        marginal.climbed(unknowns.imposed(starts[index]), basis)
        for index in runner.rounds(f"Maximising with {marginal.chains.likelihood}", len(starts), settings.WARM_UP_SHARE)
    ]
    point = max(tops, key=lambda top: top[0])[1]
    hessian, followers = _curvature(marginal, point, basis)
    curvatures, axes = np.linalg.eigh(hessian)
    flat, curvatures = curvatures < _FLAT, np.maximum(curvatures, _FLAT)
    reach = basis @ axes * ~flat / np.sqrt(np.maximum(curvatures, 1))
    point = marginal.at(point)[2]
    likelihood = choose_filter(problem, marginal.with_effects(point, 32)[0], aim=0.25, **choice)[0]
    trail = [point]
    for _ in runner.rounds("Refining with particle filters", _REFINEMENTS * likelihood.is_noisy, settings.TUNING_SHARE):
        slope = marginal.at(point)[1] @ reach + _error_gradient(marginal, likelihood, point, reach)
        step = np.nan_to_num(slope) / np.minimum(curvatures, 1)
        trail.append(point := point + reach @ step / max(np.linalg.norm(step), 1))
    point = marginal.at(np.mean(trail[len(trail) // 2 :], axis=0))[2]
    with runner.budget.portion(settings.EVIDENCE_SHARE):
        value, error = marginal.estimate(likelihood, point, 1024 if unknowns.random else 256)
    given_main = np.zeros((len(point), len(marginal.factor)))
    given_main[unknowns.effects] = marginal.factor
    factor = np.hstack([followers @ axes / np.sqrt(curvatures), given_main])
    return Optimum(point, factor, basis @ axes[:, flat], value, error, likelihood)


def _curvature(marginal: Marginal, point: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The information along the basis; and the basis again, with the changes in the effects that follow it."""
    hessian, followers = np.eye(basis.shape[1]), basis.copy()
    for column in marginal.problem.runner.rounds("Measuring the curvature", basis.shape[1], settings.TUNING_SHARE):
        (_, up, above), (_, down, below) = (marginal.at(point + sign * _NUDGE * basis[:, column]) for sign in (1, -1))
        hessian[column], followers[:, column] = (down - up) @ basis / (2 * _NUDGE), (above - below) / (2 * _NUDGE)
    return (hessian + hessian.T) / 2, followers


def _error_gradient(marginal: Marginal, likelihood: Likelihood, point: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The gradient of the particle minus the cheap log likelihood, from pairs of runs that share their seeds."""
    problem, size = marginal.problem, reach.shape[1]
    seconds_each = 2 * problem.seconds_each.get(likelihood, 0.0)
    pairs = int(problem.runner.budget.affordable(max(_PAIRS, 4 * size), seconds_each))
    if pairs < 2 * size:
        return np.zeros(size)
    offsets, seeds = 0.5 * problem.rng.standard_normal((pairs, size)), problem.seeds(pairs)
    points = np.tile(marginal.with_effects(point, pairs)[0], (2, 1)) + np.concatenate([offsets, -offsets]) @ reach.T
    exact = problem.evaluate(likelihood, points, np.tile(seeds, (2, 1)), paths=False).log_posterior
    errors = exact - marginal.chains.evaluate(points).log_density
    change = (errors[:pairs] - errors[pairs:]) / 2
    return np.linalg.lstsq(offsets[np.isfinite(change)], change[np.isfinite(change)])[0]
