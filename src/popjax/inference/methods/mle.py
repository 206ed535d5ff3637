"""Maximum likelihood and MAP: Optax on the Gaussian likelihood, refined by particle gradients."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.errors import InputError, one_of
from popjax.inference import settings
from popjax.inference.adaptation.pilot import choose_filter
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.methods.exploring import visited
from popjax.inference.methods.kalman import with_gaussian_paths
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.likelihoods.base import Likelihood
from popjax.likelihoods.gaussian.kalman import gaussian_log_likelihood
from popjax.likelihoods.gaussian.likelihood import Kalman
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import StateSpace

_DRAWS, _REFINEMENTS, _PAIRS = 1000, 6, 128
_HURRIED = "The time ran out, so this may not be the maximum. Allow more with `max_seconds`."
_FLAT = 0.02
"""In the explored points' units the curvature is near 1 where the data speak; below this they say nothing."""


@dataclass(frozen=True)
class _Climb:
    """The task that maximises over `point + basis @ x`, by at most `steps` of L-BFGS."""

    space: ParameterSpace
    use_prior: bool

    def __call__(self, system: StateSpace, point: Array, basis: Array, steps: Array) -> dict[str, Array]:
        import optax  # slow to import, and no other method needs it

        def loss(x: Array) -> Array:
            params, log_prior = self.space.constrain(point + basis @ x, jacobian=False)
            value = gaussian_log_likelihood(system, params) + (log_prior if self.use_prior else 0)
            return jnp.where(jnp.isfinite(value + log_prior), -value, jnp.inf)

        solver = optax.lbfgs()

        def step(carry: tuple[Array, Any, Array, Array, Array]) -> tuple[Array, Any, Array, Array, Array]:
            x, state, _, _, done = carry
            value, slope = jax.value_and_grad(loss)(x)
            change, state = solver.update(slope, state, x, value=value, grad=slope, value_fn=loss)
            return (
                jnp.where((done < steps) & jnp.isfinite(change).all(), x + change, x),
                state,
                value,
                slope,
                done + 1,
            )

        def going(carry: tuple[Array, Any, Array, Array, Array]) -> Array:
            return (carry[4] <= steps) & (jnp.abs(carry[3]).max() > 3e-3)

        start = jnp.zeros(len(point))
        x, _, value, slope, _ = lax.while_loop(
            going, step, (start, solver.init(start), jnp.zeros(()), start + 1, jnp.zeros((), int))
        )
        return {"point": point + basis @ x, "value": -value, "slope": -slope}


class Optimum(NamedTuple):
    """A maximum on the unconstrained scale. `factor` is a root of the inverse of the observed information."""

    point: np.ndarray
    factor: np.ndarray
    log_likelihood: float
    error: float
    likelihood: Likelihood
    problems: tuple[str, ...]


def _climb(
    problem: Problem, use_prior: bool, points: np.ndarray, basis: np.ndarray, steps: int
) -> dict[str, np.ndarray]:
    items = points, np.broadcast_to(basis, (len(points), *basis.shape[-2:])), np.full(len(points), steps)
    return problem.runner.map(_Climb(problem.space, use_prior), problem.system, items, 1)


def maximise(problem: Problem, explored: np.ndarray, use_prior: bool = False, **choice: Any) -> Optimum:
    """Climb from a few `explored` points, and then correct for the Gaussian approximation's error."""
    problem.runner.progress("Maximising the Gaussian likelihood", 0.0)
    size = problem.space.size
    basis = np.linalg.cholesky(np.atleast_2d(np.cov(explored.T)) + 1e-12 * np.eye(size))
    starts, runner = explored[np.linspace(0, len(explored) - 1, 4).astype(int)], problem.runner
    runner.budget.ran_out = False  # hurried exploring only makes a poorer start
    _climb(problem, use_prior, starts, basis, 1)
    with runner.budget.portion(settings.WARM_UP_SHARE):
        tops = _climb(problem, use_prior, starts, basis, int(runner.budget.affordable(200, runner.seconds / 2)))
    point = tops["point"][np.nanargmax(tops["value"])].astype(float)
    slopes = _climb(problem, use_prior, point + 0.2 * np.concatenate([basis.T, -basis.T]), basis, 0)["slope"]
    hessian = np.nan_to_num(slopes[size:].astype(float) - slopes[:size]) / 0.4
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    flat, curvatures = curvatures < _FLAT, np.maximum(curvatures, _FLAT)
    factor = basis @ axes / np.sqrt(curvatures)
    reach = factor * np.minimum(np.sqrt(curvatures), 1) * ~flat
    likelihood = choose_filter(problem, point[None], aim=0.25, **choice)[0]
    trail = []
    for _ in runner.rounds("Refining with particle filters", _REFINEMENTS, settings.TUNING_SHARE):
        gaussian = _climb(problem, use_prior, point[None], reach, 0)["slope"][0]
        step = np.nan_to_num(gaussian + _error_gradient(problem, likelihood, point, reach)) / np.minimum(curvatures, 1)
        trail.append(point := point + reach @ step * min(1, 1 / (np.linalg.norm(step) + 1e-12)))
    point = np.mean(trail[len(trail) // 2 :], axis=0)
    with runner.budget.portion(settings.EVIDENCE_SHARE):
        value, error = log_mean(problem.evaluate_in_time(likelihood, np.tile(point, (256, 1)), 8).log_likelihood)
    blind = np.abs(basis @ axes[:, flat] / explored.std(0)[:, None]).argmax(0)
    names = dict.fromkeys(problem.space.free_names[i] for i in blind)
    warning = (
        f"The likelihood is flat along {', '.join(names)}, or its maximum is on a boundary, so the standard errors "
        "cannot be trusted. Use the MAP estimate, or the default method."
    )
    problems = [warning] * bool(names) + [_HURRIED] * runner.budget.ran_out
    return Optimum(point, factor, value, error, likelihood, tuple(problems))


def _error_gradient(problem: Problem, likelihood: Likelihood, point: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The gradient of the particle minus the Gaussian log likelihood, from pairs of runs that share their seeds."""
    seconds_each = 2 * problem.seconds_each.get(likelihood, 0.0)
    pairs = int(problem.runner.budget.affordable(max(_PAIRS, 4 * len(point)), seconds_each))
    if pairs < 2 * len(point):
        return np.zeros(len(point))
    offsets, seeds = 0.5 * problem.rng.standard_normal((pairs, len(point))), problem.seeds(pairs)
    points = point + np.concatenate([offsets, -offsets]) @ reach.T
    with np.errstate(invalid="ignore"):
        errors = (
            problem.evaluate(likelihood, points, np.tile(seeds, (2, 1))).log_likelihood
            - problem.evaluate(Kalman(), points).log_likelihood
        )
        change = (errors[:pairs] - errors[pairs:]) / 2
    return np.linalg.lstsq(offsets[np.isfinite(change)], change[np.isfinite(change)])[0]


def mle(
    problem: Problem, *, use_prior: bool = False, filter: str | None = None, particles: int | None = None
) -> Posterior:
    """The maximum likelihood estimate, or with `use_prior` the MAP. The draws are its normal approximation."""
    if not problem.system.has_working_form():
        raise InputError(
            "maximum likelihood starts from the Gaussian approximation, which needs a `working` form. "
            "Use the default method."
        )
    best = maximise(problem, visited(warmed_up(problem, Kalman())), use_prior, kind=filter, particles=particles)
    half = problem.rng.standard_normal((_DRAWS // 2, problem.space.size)) @ best.factor.T
    points = best.point + np.stack([half, -half], axis=1).reshape(_DRAWS, -1)
    with problem.runner.budget.portion(0.5):
        possible = np.isfinite(problem.evaluate_in_time(Kalman(), points, least=8).log_posterior)
    found = with_gaussian_paths(problem, points[np.flatnonzero(possible)][None])
    points, paths = found.points, found.extras["path"]
    params = problem.params(points)
    aic = 2 * problem.space.size - 2 * best.log_likelihood
    figures = {
        "log_likelihood": best.log_likelihood,
        "log_likelihood_error": best.error,
        **({} if use_prior else {"aic": aic}),
        "estimate": problem.flat_params(best.point[None])[0].tolist(),
    }
    peak = "MAP" if use_prior else "maximum"
    return Posterior(
        "mle",
        params,
        paths,
        {name: np.full(value.shape[2:], points.shape[1]) for name, value in (params | paths).items()},
        approximation=(
            "These draws are the normal approximation about the maximum, with Gaussian state paths, "
            "and not a posterior."
        ),
        problems=best.problems,
        decisions=(f"The log likelihood at the {peak} is {best.log_likelihood:.2f} +/- {best.error:.2f}.",),
        diagnostics=best.likelihood.figures() | figures,
        sample_stats={"point": points},
    )


def profile(problem: Problem, points: np.ndarray, name: str, count: int = 15) -> tuple[np.ndarray, np.ndarray]:
    """Values of one parameter within 3 SDs of the `points`, and the greatest Gaussian log likelihood at each."""
    index = problem.space.free_names.index(one_of("parameter", name, problem.space.free_names))
    covariance = np.atleast_2d(np.cov(points.T)) + 1e-12 * np.eye(problem.space.size)
    along = covariance[index] / np.sqrt(covariance[index, index])
    variances, axes = np.linalg.eigh(covariance - np.outer(along, along))
    basis = axes * np.sqrt(np.maximum(variances, 0)) * (np.arange(len(along)) != index)[:, None]
    tops = _climb(problem, False, points.mean(0) + np.linspace(-3, 3, count)[:, None] * along, basis, 200)
    return problem.flat_params(tops["point"])[:, problem.space.names.index(name)], tops["value"]
