"""SMC2 (Chopin, Jacob and Papaspiliopoulos 2013): parameter particles, each with a filter, taking in a year at a time.

A parameter particle holds its filter's seed in place of its state particles, and regenerates them when it
needs them. That keeps memory small, and lets any saved fit that has seeds take in more data.
"""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.inference import settings
from popjax.inference.adaptation.pilot import choose_filter
from popjax.inference.adaptation.tempering import anneal, rejuvenate, walking
from popjax.inference.chains.particle import ParticleChains
from popjax.inference.diagnostics.verdict import judged
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.methods.exploring import explore
from popjax.inference.posterior import Posterior, assembled
from popjax.inference.problem import Problem, in_float64
from popjax.inference.settings import LEAST_ESS
from popjax.inference.targets import Evaluated, ExactPosterior, end_to_end
from popjax.likelihoods import choices
from popjax.likelihoods.base import Likelihood
from popjax.model.draws import Draw
from popjax.model.observe.base import Working
from popjax.system.protocol import State, StateSpace, Wrapping

_SEED_STEPS = 6
_HURRIED = "The time ran out before the draws had moved to the posterior. Allow more with `max_seconds`."


class _Until(Wrapping):
    """A system whose data after step `last` are hidden. Before step 0, so are its side data."""

    last: Array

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
        return jnp.where(self.last >= 0, self.inner.side_log_likelihood(params), 0.0)

    def reads_path(self) -> bool:
        return self.inner.reads_path()

    def path_log_likelihood(self, params: Any, path: Any) -> Array:
        return jnp.where(self.last >= self.steps - 1, self.inner.path_log_likelihood(params, path), 0.0)

    def is_observed(self) -> bool:
        return self.inner.is_observed()


def _until(problem: Problem, last: int) -> Problem:
    hidden = copy.copy(problem)
    hidden.system = _Until(problem.system, jnp.asarray(last))
    return hidden


def _as_gain(new: Evaluated, old_log_likelihood: Any) -> Evaluated:
    """With the old data counted as prior, so that the likelihood is what the new data add. It takes NumPy or JAX."""
    xp = new.log_likelihood.__array_namespace__()
    gain = xp.where(xp.isfinite(old_log_likelihood), new.log_likelihood - old_log_likelihood, -xp.inf)
    extras = new.extras | {"whole": (new.log_prior, new.log_likelihood)}
    return new._replace(log_prior=new.log_prior + old_log_likelihood, log_likelihood=gain, extras=extras)


def _whole(found: Evaluated) -> Evaluated:
    """The inverse of `_as_gain`."""
    extras = dict(found.extras)
    log_prior, log_likelihood = extras.pop("whole")
    return in_float64(Evaluated(found.points, found.seeds, log_prior, log_likelihood, extras))


@dataclasses.dataclass(frozen=True)
class Gain:
    """The target between two problems, filtered from one seed. `shared` are the old one's coordinates in the new."""

    old: ExactPosterior
    new: ExactPosterior
    shared: tuple[int, ...]

    def __call__(
        self, systems: tuple[StateSpace, StateSpace], point: Array, seed: Array, scores: None = None
    ) -> Evaluated:
        before = self.old(systems[0], point[np.array(self.shared)], seed)
        return _as_gain(self.new(systems[1], point, seed), before.log_likelihood)


def _take_in(
    old: Problem,
    new: Problem,
    shared: np.ndarray,
    likelihoods: list[Likelihood],
    found: Evaluated,
    log_weights: np.ndarray,
) -> tuple[ParticleChains, np.ndarray, np.ndarray]:
    """Carry weighted points from one problem to the next, tempering between them if the step is too large."""
    likelihood = likelihoods[-1]
    target = Gain(ExactPosterior(old.space, likelihoods[0]), ExactPosterior(new.space, likelihood), tuple(shared))
    start = _as_gain(new.evaluate(likelihood, found.points, found.seeds), found.log_likelihood)
    chains = walking(new, likelihood, start, target=target, inputs=(old.system, new.system))
    return chains, *anneal(chains, log_weights)


def _pooled(runs: np.ndarray, shared_variance: float = 0.0) -> tuple[float, float]:
    """From each run's log estimate and least variance. A few runs may agree by chance, so their spread is not all."""
    estimate, error = log_mean(runs[:, 0])
    return estimate, float(np.sqrt(max(error**2, runs[:, 1].mean() / len(runs)) + shared_variance))


def _finished(problem: Problem, runs: list[tuple[ParticleChains, np.ndarray]], **known: Any) -> Posterior:
    budget = problem.runner.budget
    for done, (chains, log_weights) in enumerate(runs):
        with budget.portion(settings.SAMPLING_SHARE / (len(runs) - done)):
            rejuvenate(chains, log_weights, distance=2)
    if budget.ran_out:
        problems = (*known.get("problems", ()), _HURRIED)
        known |= {"log_evidence": np.nan, "log_evidence_error": np.nan, "problems": problems}
    draws = jax.tree.map(lambda *parts: np.stack(parts), *(_whole(chains.current) for chains, _ in runs))
    posterior = assembled(problem, "smc2", draws, runs[0][0].likelihood.figures() | {"runs": len(runs)})
    return judged(problem, dataclasses.replace(posterior, **known), LEAST_ESS, runs[0][0].likelihood, ordered=False)


def _year_by_year(
    problem: Problem, likelihood: Likelihood, draws: int, run: int, runs: int
) -> tuple[ParticleChains, np.ndarray, np.ndarray]:
    """One run's chains, their log weights and its evidence. Once its time is up, it takes in all the rest at once."""
    steps, every, log_weights = problem.system.steps, np.arange(problem.space.size), np.zeros(draws)
    found = Evaluated(problem.from_prior(draws), problem.seeds(draws), log_weights, log_weights, {})
    last, evidence = -1, np.zeros(2)
    while last < steps - 1:
        problem.runner.progress("Taking in the years", (run + (last + 1) / steps) / runs)
        before, last = _until(problem, last), steps - 1 if problem.runner.budget.is_spent() else last + 1
        chains, log_weights, gain = _take_in(before, _until(problem, last), every, [likelihood], found, log_weights)
        found, evidence = _whole(chains.current), evidence + gain
    return chains, log_weights, evidence


def smc2(
    problem: Problem, *, draws: int = 256, runs: int = 4, filter: str | None = None, particles: int | None = None
) -> Posterior:
    """`runs` independent runs of `draws` parameter particles; their spread gives the Monte Carlo error."""
    if runs < 2 or draws < 16:
        raise InputError("SMC2 needs at least 2 runs of 16 draws.")
    likelihood, reasons = choose_filter(problem, explore(problem), filter, particles)
    problem.runner.budget.ran_out = False  # hurried exploring only makes a poorer choice of filter
    ends, evidences = [], np.zeros((runs, 2))
    for run in range(runs):
        with problem.runner.budget.portion(settings.SAMPLING_SHARE / (runs - run)):
            chains, log_weights, evidences[run] = _year_by_year(problem, likelihood, draws, run, runs)
        ends.append((chains, log_weights))
    log_evidence, error = _pooled(evidences, problem.log_prior_mass_variance)
    return _finished(problem, ends, log_evidence=log_evidence, log_evidence_error=error, decisions=tuple(reasons))


def _seeds_for(problem: Problem, likelihood: Likelihood, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Seeds and log likelihoods as particle MCMC would hold them at these points, by Metropolis steps on the seeds."""
    seeds, estimates = problem.seeds(len(points)), np.full(len(points), -np.inf)
    for _ in range(_SEED_STEPS):
        found = problem.evaluate(likelihood, points, paths=False)
        taken = found.log_likelihood + problem.rng.exponential(size=len(points)) > estimates
        seeds[taken], estimates[taken] = found.seeds[taken], found.log_likelihood[taken]
    return seeds, estimates


def update(problem: Problem, earlier: Problem, posterior: Posterior, draws: int = 256, runs: int = 4) -> Posterior:
    """The posterior for `problem`, from the draws of an `earlier` one that had less data."""
    if "seed" not in posterior.sample_stats:
        raise InputError("only a fit by auto, smc2 or uncorrelated pmmh can be updated. Fit all the data afresh.")
    old = choices.repeating(posterior.diagnostics, earlier.system, earlier.example)
    for name, parameter in problem.space.parameters.items():
        before = earlier.space.parameters.get(name)
        for axis, (dimension, labels) in enumerate(parameter.coordinates.items()):
            had = before.coordinates[dimension] if before else None
            if had is None or had != (labels if axis else labels[: len(had)]):
                raise InputError(
                    f"the new tables change the labels of '{dimension}', by which '{name}' varies, and not just by "
                    "adding some at the end. Fit all the data afresh."
                )
    points, seeds, estimates = end_to_end([posterior.sample_stats[key] for key in ("point", "seed", "log_likelihood")])
    if old:
        new = choices.repeating(posterior.diagnostics, problem.system, problem.example, roomy=True) or old
    else:
        points = points[problem.rng.permutation(len(points))[: runs * draws]]
        old = new = choose_filter(earlier, points, aim=settings.FILTER_VARIANCE)[0]
        seeds, estimates = _seeds_for(earlier, old, points)
    likelihoods = [old, new]
    shapes = {name: part.shape for name, part in earlier.space.split(points[0]).items()}
    positions = problem.space.split(np.arange(problem.space.size))
    shared = np.concatenate([positions[name][tuple(map(slice, shape))].ravel() for name, shape in shapes.items()])
    ends, gains, equal = [], [], np.zeros(draws)
    for run, index in enumerate(problem.rng.choice(len(points), (runs, draws), replace=runs * draws > len(points))):
        problem.runner.progress("Taking in the new data", run / runs)
        longer = problem.space.sample(problem.rng, draws, given=earlier.space.split(points[index]))
        found = Evaluated(longer, seeds[index], equal, estimates[index], {})
        with problem.runner.budget.portion(settings.SAMPLING_SHARE / (runs - run)):
            chains, log_weights, found_gain = _take_in(earlier, problem, shared, likelihoods, found, equal)
        ends.append((chains, log_weights))
        gains.append(found_gain)
    gain, error = _pooled(np.array(gains))
    return _finished(
        problem,
        ends,
        log_evidence=posterior.log_evidence + gain,
        log_evidence_error=float(np.hypot(posterior.log_evidence_error, error)),
        problems=tuple(f"In the earlier fit: {text}" for text in posterior.problems),
        decisions=(f"Updated from an earlier fit; the new data had a log predictive density of {gain:.2f}.",),
    )
