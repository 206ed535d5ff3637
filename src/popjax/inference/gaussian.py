"""The quick fit: the posterior under the Kalman filter's likelihood, which is an approximation."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.filters.guide import StepGuide, build_guide
from popjax.filters.linear import flatten
from popjax.inference.chains import run_chains
from popjax.inference.cloud import Cloud
from popjax.inference.evidence import bridged_evidence
from popjax.inference.explore import TOO_MANY, chain_count, gaussian_kernel, gaussian_points, has_many
from popjax.inference.importance import importance_sample, polished
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.model.draws import Gaussian
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import State, StateSpace, joined
from popjax.random.scores import normal_scores

APPROXIMATION = "The Kalman filter treats counts as Gaussian and the model as locally linear."


@dataclass(frozen=True)
class GaussianPath:
    """The task that draws a state path from the Gaussian smoothing distribution."""

    space: ParameterSpace

    def __call__(self, system: StateSpace, point: Array, seed: Array) -> dict[str, Array]:
        params = self.space.constrain(point)[0]
        guide = build_guide(system, params)

        def draw(t: Array | int, step: StepGuide, previous: Array) -> Gaussian:
            return Gaussian(step.steered(previous, normal_scores(seed, t, jnp.arange(step.scores.size)[:, None], 0)))

        def later(state: State, t: Array) -> tuple[State, dict[str, Array]]:
            state = system.step(draw(t, guide.at(t), flatten(state)), params, state, t)
            return system.carried(state), system.recorded(state)

        state = system.initial(draw(0, guide.at_start(), jnp.zeros((0, 1))), params)
        path = joined(system.recorded(state), lax.scan(later, system.carried(state), jnp.arange(1, system.steps))[1])
        return {name: value[..., 0] for name, value in path.items()}


def gaussian_paths(problem: Problem, points: np.ndarray) -> dict[str, np.ndarray]:
    """A Gaussian state path for each of the (chains, draws) points. Equal points share one."""
    distinct, copy_of = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
    items = distinct, problem.seeds(len(distinct))
    paths = problem.runner.map(GaussianPath(problem.space), problem.system, items, problem.batch("kalman"))
    return {name: value[copy_of.reshape(points.shape[:2])] for name, value in paths.items()}


def kalman(problem: Problem, *, target_ess: float = 400) -> Posterior:
    """Importance sampling of the Gaussian posterior, or MCMC where that fails."""
    cloud = gaussian_points(problem)
    start = None if has_many(problem) else polished(problem, cloud.points)
    posterior = importance_sample(problem, "kalman", start, target_ess, "kalman") if start else TOO_MANY
    if isinstance(posterior, str):
        decision = f"Because {posterior}, the fit moved to MCMC."
        posterior = dataclasses.replace(_by_chains(problem, cloud, target_ess), decisions=(decision,))
    paths = gaussian_paths(problem, posterior.sample_stats["point"])
    ess = posterior.ess | {name: np.full(value.shape[2:], posterior.worst_ess) for name, value in paths.items()}
    return dataclasses.replace(posterior, paths=paths, ess=ess, approximation=APPROXIMATION)


def _by_chains(problem: Problem, cloud: Cloud, target_ess: float) -> Posterior:
    kernel = gaussian_kernel(problem, cloud.points, 8)
    current = kernel.evaluate(cloud.points[: chain_count(problem)])

    def advance() -> Cloud:
        nonlocal current
        current = kernel.advance(current)
        return current

    for _ in range(25):
        advance()
    kernel.adapting = False
    posterior = run_chains(problem, "kalman", advance, target_ess, 6000)
    log_evidence, error = bridged_evidence(problem, kernel.evaluate, posterior)
    return dataclasses.replace(posterior, log_evidence=log_evidence, log_evidence_error=error)
