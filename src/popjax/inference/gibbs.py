"""Particle Gibbs: states by conditional SMC, then each parameter given them (Buckland et al. 2007, section 3.5.2)."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.errors import InputError
from popjax.filters.conditional import Record, conditional_sweep, replay
from popjax.inference.chains import run_chains
from popjax.inference.cloud import PATH, Cloud
from popjax.inference.evidence import weighted_evidence
from popjax.inference.explore import explore
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.model.parameters import ParameterSpace
from popjax.model.statespace import StateSpace

_WARM_UP, _PASSES = 150, 3


def _flat(record: Record) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(value.ravel() for value in jax.tree.leaves(record))])


@dataclass(frozen=True)
class _Sweep:
    """The task that updates one chain. With no `values` yet, it draws them from a plain filter."""

    space: ParameterSpace
    particles: int

    def __call__(
        self, system: StateSpace, point: Array, seed: Array, steps: Array, values: Array | None = None
    ) -> dict[str, Array]:
        params = self.space.constrain(point)[0]
        if values is None:
            record, _, log_weight = conditional_sweep(seed, system, params, self.particles, None)
            return {"values": _flat(record), "log_weight": log_weight}
        shapes, tree = jax.tree.flatten(
            jax.eval_shape(lambda: conditional_sweep(seed, system, params, self.particles, None)[0])
        )
        parts = jnp.split(values, np.cumsum([shape.size for shape in shapes])[:-1])
        reference = jax.tree.unflatten(
            tree, [part.reshape(shape.shape) for part, shape in zip(parts, shapes, strict=False)]
        )
        record = conditional_sweep(seed, system, params, self.particles, reference)[0]

        def log_joint(point: Array) -> tuple[Array, dict[str, Array]]:
            params, log_prior = self.space.constrain(point)
            density, path = replay(system, params, record)
            return log_prior + density, path

        def update(current: Any, inputs: tuple[Array, Array]) -> tuple[Any, Array]:
            point = current[0] + inputs[0]
            proposed = (point, *log_joint(point))
            accepted = -inputs[1] < proposed[1] - current[1]
            return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current), accepted

        # Each row of `steps` is a random-walk step within one block of parameters.
        thresholds = jax.random.exponential(jax.random.wrap_key_data(seed, impl="threefry2x32"), (len(steps),))
        (point, _, path), accepted = lax.scan(update, (point, *log_joint(point)), (steps, thresholds))
        return {
            "point": point,
            "values": _flat(record),
            "accepted": accepted,
            **{PATH + name: x for name, x in path.items()},
        }


def gibbs(
    problem: Problem, *, target_ess: float = 400, particles: int = 64, chains: int = 16, max_iterations: int = 20_000
) -> Posterior:
    """Particle Gibbs, with one block for each named parameter. It mixes well only where counts are small."""
    if chains < 2 or particles < 2:
        raise InputError("particle Gibbs needs at least 2 chains and 2 particles.")
    problem.check_memory(particles, 3 * problem.system.steps, chains)
    explored, size, rng = explore(problem).points, problem.space.size, problem.rng
    blocks = np.array([np.isin(np.arange(size), part) for part in problem.space.split(np.arange(size)).values()])
    scales, task = 1 / np.sqrt(blocks.sum(1, keepdims=True)), _Sweep(problem.space, particles)
    batch = math.ceil(chains / problem.runner.workers)

    def sweep(points: np.ndarray, *values: np.ndarray) -> dict[str, np.ndarray]:
        steps = np.tile(blocks * scales * explored.std(0), (_PASSES, 1)) * rng.standard_normal(
            (len(points), _PASSES * len(blocks), size)
        )
        return dict(
            problem.runner.map(task, problem.system, (points, problem.seeds(len(points)), steps, *values), batch)
        )

    candidates = explored[: 32 * chains]
    first = sweep(candidates)
    alive = np.flatnonzero(np.isfinite(first["log_weight"]))[:chains]
    if len(alive) < chains:
        raise InputError(
            f"{particles} particles too rarely explain the data to start particle Gibbs. Use more, "
            "or the default method."
        )
    state = {"point": candidates[alive], "values": first["values"][alive]}

    def advance() -> Cloud:
        state.update(sweep(state["point"], state["values"]))
        nothing = np.zeros(chains)
        return Cloud(
            state["point"].astype(float),
            nothing,
            nothing,
            nothing,
            {k: v for k, v in state.items() if k.startswith(PATH)},
        )

    for done in range(_WARM_UP):
        problem.runner.progress("Warming up chains", done / _WARM_UP)
        advance()
        scales *= np.exp((state["accepted"].reshape(-1, len(blocks)).mean(0)[:, None] - 0.35) / (1 + done / 30))
    posterior = run_chains(problem, "gibbs", advance, target_ess, max_iterations)
    points = posterior.sample_stats["point"]
    log_evidence, error = weighted_evidence(problem, points.reshape(-1, size))
    return dataclasses.replace(
        posterior,
        log_evidence=log_evidence,
        log_evidence_error=error,
        diagnostics={**posterior.diagnostics, "particles": particles},
        sample_stats={"point": points},
    )
