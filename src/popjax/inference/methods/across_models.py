"""The paper's two direct routes to model probabilities: a label on SIS particles, and PMMH that jumps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from popjax.errors import InputError
from popjax.filters import Filter
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.adaptation.pilot import choose_filter
from popjax.inference.diagnostics.chains import mean_ess
from popjax.inference.methods.sis import Smoothed
from popjax.inference.problem import Problem
from popjax.likelihoods.particle import loop
from popjax.model.parameters.space import ParameterSpace
from popjax.system.protocol import StateSpace


@dataclass
class _Labelled:
    """Each particle holds a state for every model, and is weighted by the one that its label names."""

    models: list[Smoothed]
    log_prior: Array

    @property
    def particles(self) -> int:
        return self.models[0].particles

    def start(self) -> tuple[Any, Array]:
        labels = jnp.arange(self.particles) % len(self.models)
        states, log_weights = zip(*(model.start() for model in self.models), strict=True)
        return (labels, states), _own(labels, log_weights) + self.log_prior[labels]

    def carried(self, state: Any) -> Any:
        return state[0], tuple(model.carried(part) for model, part in zip(self.models, state[1], strict=True))

    def prepare(self, t: Array, state: Any, log_weights: Array) -> tuple[Any, Array]:
        looks = []
        for label, (model, part) in enumerate(zip(self.models, state[1], strict=True)):
            own = jnp.where(state[0] == label, log_weights, -jnp.inf)
            looks.append(model.prepare(t, part, own - jnp.maximum(logsumexp(own), -1e30))[1])
        return state, _own(state[0], looks)

    def advance(self, t: Array, state: Any, parents: Array, inherited: Array) -> tuple[Any, Array, Array]:
        moved = [model.advance(t, part, parents, inherited) for model, part in zip(self.models, state[1], strict=True)]
        states, log_weights, _ = zip(*moved, strict=True)
        return (state[0][parents], states), _own(state[0][parents], log_weights), parents


def _own(labels: Array, by_model: Sequence[Array]) -> Array:
    return jnp.take_along_axis(jnp.stack(by_model), labels[None], 0)[0]


@dataclass(frozen=True)
class _LabelledRun:
    spaces: tuple[ParameterSpace, ...]
    smoothing: float

    def __call__(
        self, systems: Sequence[StateSpace], seed: Array, log_prior: Array, *points: Array
    ) -> dict[str, Array]:
        models = [
            Smoothed(*parts, seed, self.smoothing, False)
            for parts in zip(systems, self.spaces, (p.T for p in points), strict=True)
        ]

        def shares(t: Array, generation: loop.Generation) -> Array:
            return jnp.bincount(generation.state[0], jnp.exp(generation.log_weights), length=len(models))

        result = loop.Loop(
            _Labelled(models, log_prior), Filter(resampler="residual").resampling(seed), 1.0, shares
        ).run(systems[0].steps)
        return {"shares": result.history[-1], "log_evidence": result.log_likelihood}


def by_labels(
    problems: Sequence[Problem], prior: np.ndarray, *, particles: int = 480_000, runs: int = 8, smoothing: float = 0.15
) -> tuple[np.ndarray, np.ndarray]:
    """Model probabilities and their errors, by SIS with the model as a label (Buckland et al. 2004)."""
    first = problems[0]
    if len({problem.system.steps for problem in problems}) > 1:
        raise InputError("the label route needs models that span the same years. Use the evidence route.")
    particles = math.ceil(particles / runs / len(problems)) * len(problems)
    first.check_memory(particles, 12 * len(problems))
    task, found = _LabelledRun(tuple(problem.space for problem in problems), smoothing), []
    log_prior = np.log(prior) - [problem.log_prior_mass for problem in problems]
    for run in range(runs):
        first.runner.progress("Sequential importance sampling across models", run / runs)
        points = [problem.space.sample(problem.rng, particles)[None] for problem in problems]
        found.append(
            first.runner.map(
                task, [problem.system for problem in problems], (first.seeds(1), log_prior[None], *points), 1
            )
        )
    shares, evidence = (
        np.concatenate([run[name] for run in found]).astype(float) for name in ("shares", "log_evidence")
    )
    if not np.isfinite(evidence).all():
        raise InputError(f"in a run of {particles:,} particles, all died out. Use more, or the evidence route.")
    return shares.mean(0), shares.std(0, ddof=1) / math.sqrt(runs)


def by_jumps(
    problems: Sequence[Problem],
    prior: np.ndarray,
    explored: Sequence[np.ndarray],
    *,
    iterations: int = 300,
    chains: int = 16,
) -> tuple[np.ndarray, np.ndarray]:
    """Model probabilities and their errors, by reversible-jump PMMH (Green 1995).

    Each jump proposes a model, and parameters from a mixture fitted to its `explored` points. No proposal
    depends on the chain, so they are all filtered at once.
    """
    rng = problems[0].rng
    models = rng.integers(len(problems), size=(iterations, chains))
    log_weights = np.zeros((iterations, chains))
    for label, (problem, points) in enumerate(zip(problems, explored, strict=True)):
        likelihood, mixture = choose_filter(problem, points)[0], fit_mixture(rng, points)
        problem.runner.progress("Filtering the proposed jumps", label / len(problems))
        found = problem.evaluate(likelihood, mixture.sample(rng, int((models == label).sum())))
        log_weights[models == label] = (
            math.log(prior[label]) - problem.log_prior_mass + found.log_posterior - mixture.log_density(found.points)
        )
    for i in range(1, iterations):
        stay = log_weights[i] <= log_weights[i - 1] - rng.exponential(size=chains)
        models[i, stay], log_weights[i, stay] = models[i - 1, stay], log_weights[i - 1, stay]
    visits = np.eye(len(problems))[models[iterations // 10 :].T]
    return visits.mean((0, 1)), visits.std((0, 1)) / np.sqrt(mean_ess(visits))
