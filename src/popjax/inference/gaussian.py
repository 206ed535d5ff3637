"""The quick fit: the posterior under the Kalman filter's likelihood, which is an approximation."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.filters.guide import Steering, build_guide
from popjax.filters.linear import flatten
from popjax.filters.matrices import product
from popjax.inference.chains import run_chains
from popjax.inference.evidence import bridged_evidence
from popjax.inference.explore import TOO_MANY, gaussian_kernel, gaussian_points, has_many
from popjax.inference.hamiltonian import CHAINS
from popjax.inference.importance import importance_sample, polished
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Cloud, Problem
from popjax.model.draws import Gaussian
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import State, StateSpace
from popjax.random.scores import normal_scores

APPROXIMATION = "The Kalman filter treats counts as Gaussian and the model as locally linear."


@dataclass(frozen=True)
class GaussianPath:
    """The task that draws a state path from the Gaussian smoothing distribution."""

    space: ParameterSpace

    def __call__(self, system: StateSpace, point: Array, seed: Array) -> dict[str, Array]:
        params = self.space.constrain(point)[0]
        first, later = build_guide(system, params)

        def draw(t: Array | int, steering: Steering, previous: Array) -> Gaussian:
            noise = normal_scores(seed, t, jnp.arange(len(steering.mean))[:, None], 0)
            return Gaussian(steering.centre(previous) + product(steering.spread, noise))

        def step(state: State, inputs: tuple[Array, Steering]) -> tuple[State, dict[str, Array]]:
            state = system.step(draw(*inputs, flatten(state)), params, state, inputs[0])
            return system.carried(state), system.recorded(state)

        state = system.initial(draw(0, first, jnp.zeros((0, 1))), params)
        path = lax.scan(step, system.carried(state), (jnp.arange(1, system.steps), later))[1]
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b])[..., 0], system.recorded(state), path)


def gaussian_paths(problem: Problem, points: np.ndarray) -> dict[str, np.ndarray]:
    """A Gaussian state path for each of the (chains, draws) points. Equal points share one."""
    distinct, copy_of = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
    items = distinct, problem.seeds(len(distinct))
    paths = problem.runner.map(GaussianPath(problem.space), problem.system, items, problem.batch("gaussian"))
    return {name: value[copy_of.reshape(points.shape[:2])] for name, value in paths.items()}


def kalman(problem: Problem, *, target_ess: float = 400) -> Posterior:
    """Importance sampling of the Gaussian posterior, or MCMC where that fails."""
    cloud = gaussian_points(problem)
    start = None if has_many(problem) else polished(problem, cloud.points)
    posterior = importance_sample(problem, "gaussian", start, target_ess, "kalman") if start else TOO_MANY
    if isinstance(posterior, str):
        decision = f"Because {posterior}, the fit moved to MCMC."
        posterior = dataclasses.replace(_by_chains(problem, cloud, target_ess), decisions=(decision,))
    paths = gaussian_paths(problem, posterior.sample_stats["point"])
    ess = posterior.ess | {name: np.full(value.shape[2:], posterior.worst_ess) for name, value in paths.items()}
    return dataclasses.replace(posterior, paths=paths, ess=ess, approximation=APPROXIMATION)


def _by_chains(problem: Problem, cloud: Cloud, target_ess: float) -> Posterior:
    kernel = gaussian_kernel(problem, cloud.points, 8)
    current = kernel.evaluate(cloud.points[:CHAINS])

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
