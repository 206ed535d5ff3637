"""SMC2 (Chopin, Jacob and Papaspiliopoulos 2013): parameter particles, each with a filter, taking in a year at a time.

A parameter particle holds its filter's seed in place of its state particles, and regenerates them when it
needs them. That keeps memory small, and lets any saved fit that has seeds take in more data.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.filters import Filter
from popjax.inference.cloud import Cloud
from popjax.inference.explore import explore
from popjax.inference.pilot import choose_filter
from popjax.inference.posterior import Posterior, describe, from_runs, shortfall
from popjax.inference.problem import Problem
from popjax.inference.tempering import anneal, rejuvenated
from popjax.inference.weights import log_mean
from popjax.model.draws import Draw
from popjax.model.observe.base import Working
from popjax.model.statespace import State, StateSpace

Target = Callable[[np.ndarray, np.ndarray], Cloud]
"""Points and seeds, evaluated."""


class _Until(StateSpace):
    """A system whose data after step `last` are hidden."""

    inner: StateSpace
    last: Array

    @property
    def steps(self) -> int:
        return self.inner.steps

    def initial(self, draw: Draw, params: Any) -> State:
        return self.inner.initial(draw, params)

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        return self.inner.step(draw, params, state, t)

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        return jnp.where(t <= self.last, self.inner.log_weight(params, state, t), 0.0)

    def log_densities(self, params: Any, state: State, t: Array) -> Array:
        return jnp.where(t <= self.last, self.inner.log_densities(params, state, t), 0.0)

    def working(self, params: Any, state: State, t: Array) -> Working:
        pairs = zip(self.inner.working(params, state, t), Working(0.0, jnp.inf), strict=True)
        return Working(*(jnp.where(t <= self.last, part, hidden) for part, hidden in pairs))

    def gaussian(self) -> "_Until":
        return _Until(self.inner.gaussian(), self.last)

    def side_log_likelihood(self, params: Any) -> Array:
        return self.inner.side_log_likelihood(params)

    def carried(self, state: State) -> State:
        return self.inner.carried(state)

    def plausible(self, state: State) -> State:
        return self.inner.plausible(state)

    def recorded(self, state: State) -> dict[str, Array]:
        return self.inner.recorded(state)


def _until(problem: Problem, how: Filter, last: int) -> Target:
    hidden = copy.copy(problem)
    hidden.system = _Until(problem.system, jnp.asarray(last))
    return lambda points, seeds: hidden.evaluate(how, points, seeds)


def _take_in(
    problem: Problem, cloud: Cloud, log_weights: np.ndarray, old: Target | None, new: Target
) -> tuple[Cloud, np.ndarray, float]:
    """Carry weighted points from one target to the next, tempering between them if the step is too large."""

    def between(points: np.ndarray, seeds: np.ndarray | None = None, before: np.ndarray | None = None) -> Cloud:
        after = new(points, problem.seeds(len(points)) if seeds is None else seeds)
        if before is None:
            before = old(points, after.seeds).log_likelihood if old else np.zeros(len(points))
        gain = np.where(np.isfinite(before), after.log_likelihood - np.where(np.isfinite(before), before, 0), -np.inf)
        return after._replace(
            log_prior=after.log_prior + before, log_likelihood=gain, extras=after.extras | {"new": after.log_likelihood}
        )

    cloud, log_weights, gain = anneal(
        problem, between(cloud.points, cloud.seeds, cloud.log_likelihood), between, log_weights, aim=0.15
    )
    extras = dict(cloud.extras)
    whole = extras.pop("new")
    with np.errstate(invalid="ignore"):
        return (
            cloud._replace(
                log_prior=np.nan_to_num(cloud.log_posterior - whole, nan=-np.inf), log_likelihood=whole, extras=extras
            ),
            log_weights,
            gain,
        )


def _finished(problem: Problem, how: Filter, runs: list[tuple[Cloud, np.ndarray]], target: Target) -> Posterior:
    def evaluate(points: np.ndarray) -> Cloud:
        return target(points, problem.seeds(len(points)))

    posterior = from_runs(
        problem, "smc2", [rejuvenated(problem.rng, *run, evaluate, distance=2, aim=0.15)[0] for run in runs]
    )
    figures = describe(how) | {"runs": len(runs)}
    return dataclasses.replace(posterior, diagnostics=figures, problems=posterior.problems + shortfall(posterior, 100))


def smc2(
    problem: Problem, *, draws: int = 256, runs: int = 4, filter: str | None = None, particles: int | None = None
) -> Posterior:
    """`runs` independent runs of `draws` parameter particles; their spread gives the Monte Carlo error."""
    if runs < 2 or draws < 16:
        raise InputError("SMC2 needs at least 2 runs of 16 draws.")
    how, _, reason = choose_filter(problem, explore(problem).points, filter, particles)
    targets = [_until(problem, how, t) for t in range(problem.system.steps)]
    ends = []
    evidences = np.zeros(runs)
    for run in range(runs):
        log_weights = np.zeros(draws)
        cloud = Cloud(problem.from_prior(draws), problem.seeds(draws), log_weights, log_weights, {})
        for t, target in enumerate(targets):
            problem.runner.progress("Taking in the years", (run + t / len(targets)) / runs)
            cloud, log_weights, gain = _take_in(problem, cloud, log_weights, targets[t - 1] if t else None, target)
            evidences[run] += gain
        ends.append((cloud, log_weights))
    log_evidence, error = log_mean(evidences)
    return dataclasses.replace(
        _finished(problem, how, ends, targets[-1]),
        log_evidence=log_evidence,
        log_evidence_error=error,
        decisions=(reason,),
    )


def update(problem: Problem, earlier: Problem, posterior: Posterior, draws: int = 256, runs: int = 4) -> Posterior:
    """The posterior for `problem`, from the draws of an `earlier` one that had less data."""
    if (
        "seed" not in posterior.sample_stats
        or posterior.diagnostics.get("filter", "kalman") == "kalman"
        or posterior.diagnostics.get("correlation")
    ):
        raise InputError("only a fit by auto, smc2 or uncorrelated pmmh can be updated. Fit all the data afresh.")
    how = Filter(posterior.diagnostics["filter"], posterior.diagnostics["particles"])
    stats = [posterior.sample_stats[key] for key in ("point", "seed", "log_likelihood")]
    points, seeds, estimates = (x.reshape(-1, *x.shape[2:]) for x in stats)
    shapes = {name: part.shape for name, part in earlier.space.split(points[0]).items()}
    positions = problem.space.split(np.arange(problem.space.size))
    shared = np.concatenate([positions[name][tuple(map(slice, shape))].ravel() for name, shape in shapes.items()])

    def old(points: np.ndarray, seeds: np.ndarray) -> Cloud:
        return earlier.evaluate(how, points[:, shared], seeds)

    def new(points: np.ndarray, seeds: np.ndarray) -> Cloud:
        return problem.evaluate(how, points, seeds)

    ends, gains, equal = [], [], np.zeros(draws)
    for run, index in enumerate(problem.rng.choice(len(points), (runs, draws), replace=runs * draws > len(points))):
        problem.runner.progress("Taking in the new data", run / runs)
        longer = problem.space.sample(problem.rng, draws, given=earlier.space.split(points[index]))
        cloud, log_weights, gain = _take_in(
            problem, Cloud(longer, seeds[index], equal, estimates[index], {}), equal, old, new
        )
        ends.append((cloud, log_weights))
        gains.append(gain)
    gain, error = log_mean(np.array(gains))
    return dataclasses.replace(
        (result := _finished(problem, how, ends, new)),
        log_evidence=posterior.log_evidence + gain,
        log_evidence_error=float(np.hypot(posterior.log_evidence_error, error)),
        problems=result.problems + tuple(f"In the earlier fit: {text}" for text in posterior.problems),
        decisions=(f"Updated from an earlier fit; the new data had a log predictive density of {gain:.2f}.",),
    )
