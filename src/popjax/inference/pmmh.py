"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), adaptive and in parallel."""

import dataclasses
import math

import numpy as np

from popjax.errors import InputError
from popjax.filters import Filter
from popjax.inference.chains import run_chains
from popjax.inference.cloud import Cloud
from popjax.inference.evidence import bridged_evidence
from popjax.inference.explore import explore, gaussian_kernel
from popjax.inference.mixture import fit_mixture
from popjax.inference.pilot import choose_filter
from popjax.inference.posterior import Posterior, describe
from popjax.inference.problem import Problem
from popjax.inference.tempering import Walker

_WARM_UP_ROUNDS, _ROUND = 3, 40


class Chains:
    """The state of parallel PMMH chains.

    With `correlation`, successive filters share most of their scores (Deligiannidis, Doucet and Pitt 2018).
    With `screening`, that many cheap steps (or one trajectory) on the Gaussian posterior make each proposal, and
    the filter then corrects it: delayed acceptance (Christen and Fox 2005; Liu 2001).
    """

    def __init__(
        self, problem: Problem, how: Filter, start: np.ndarray, count: int, correlation: float = 0.0, screening: int = 0
    ) -> None:
        self.problem, self.how, self.correlation = problem, how, correlation
        self.walker = Walker(problem.rng, fit_mixture(problem.rng, start))
        self.batch = min(problem.batch(how), count)
        shape = (count, *how.score_shape(problem.system, problem.example)) if correlation else None
        self.scores = [problem.rng.standard_normal(shape)] if shape else []
        self.cloud = self._filtered(start[problem.rng.choice(len(start), count)], self.scores)
        self.accepted, self.proposed = 0, 0
        self.screen = gaussian_kernel(problem, start, screening) if screening else None
        if self.screen:
            self.cheap = self.screen.evaluate(self.cloud.points)

    def _filtered(self, points: np.ndarray, scores: list[np.ndarray]) -> Cloud:
        if scores:
            return self.problem.evaluate_from(self.how, points, scores[0], self.batch)
        return self.problem.evaluate(self.how, points)

    def independent(self, points: np.ndarray) -> Cloud:
        """The points under the chains' own estimator, with fresh randomness."""
        parts = np.array_split(points, math.ceil(len(points) / len(self.cloud.points))) if self.scores else [points]
        fresh = self.problem.rng.standard_normal
        return Cloud.joined(
            [self._filtered(part, [fresh((len(part), *s.shape[1:])) for s in self.scores]) for part in parts]
        )

    def advance(self) -> Cloud:
        rng, kept = self.problem.rng, self.correlation
        scores = [kept * old + math.sqrt(1 - kept**2) * rng.standard_normal(old.shape) for old in self.scores]
        if self.screen:
            cheap = self.screen.advance(self.cheap)
            new, accepted = self._corrected(cheap, scores)
            self.cheap = self.cheap.replaced(accepted, cheap)
        else:
            points, log_ratio, local = self.walker.propose(self.cloud.points)
            new = self._filtered(points, scores)
            with np.errstate(invalid="ignore"):
                accepted = self.walker.decide(log_ratio + new.log_posterior - self.cloud.log_posterior, local, aim=0.15)
        self.cloud = self.cloud.replaced(accepted, new)
        self.scores = [np.where(accepted[:, None, None, None], a, b) for a, b in zip(scores, self.scores, strict=True)]
        self.accepted += int(accepted.sum())
        self.proposed += len(accepted)
        return self.cloud

    def _corrected(self, cheap: Cloud, scores: list[np.ndarray]) -> tuple[Cloud, np.ndarray]:
        """Filter just the chains whose proposals passed the screen, and decide on those."""
        moved = (cheap.points != self.cloud.points).any(1)
        if not moved.any():
            return self.cloud, moved
        new = self._filtered(cheap.points[moved], [s[moved] for s in scores]).take(np.maximum(np.cumsum(moved) - 1, 0))
        with np.errstate(invalid="ignore"):
            log_ratio = (
                new.log_likelihood - cheap.log_likelihood - self.cloud.log_likelihood + self.cheap.log_likelihood
            )
        return new, moved & (-self.problem.rng.exponential(size=len(moved)) < log_ratio)


def run_pmmh(chains: Chains, start: np.ndarray, target_ess: float, max_iterations: int, method: str) -> Posterior:
    """Warm up, adapting the proposal to the chains' draws; then freeze it and sample."""
    problem, seen = chains.problem, [start]
    # `start` already follows the posterior that a screen suits, so its chains have only the filter to settle to.
    rounds, length = (1, _ROUND // 2) if chains.screen else (_WARM_UP_ROUNDS, _ROUND)
    for done in range(rounds):
        problem.runner.progress("Warming up chains", done / rounds)
        seen += [chains.advance().points for _ in range(length)]
        if not chains.screen:
            chains.walker.mixture = fit_mixture(problem.rng, np.concatenate(seen)).widened()
    (chains.screen or chains.walker).adapting, chains.accepted, chains.proposed = False, 0, 0
    posterior = run_chains(problem, method, chains.advance, target_ess, max_iterations)
    stuck = not np.isfinite(posterior.sample_stats["log_likelihood"]).all()
    log_evidence, error = (math.nan, math.nan) if stuck else bridged_evidence(problem, chains.independent, posterior)
    return dataclasses.replace(
        posterior,
        log_evidence=log_evidence,
        log_evidence_error=error,
        problems=posterior.problems
        + ("Some chains never found parameters that explain the data. Use more particles.",) * stuck,
        diagnostics={
            **posterior.diagnostics,
            **describe(chains.how),
            "correlation": chains.correlation,
            "acceptance": chains.accepted / chains.proposed,
        },
    )


def pmmh(
    problem: Problem,
    *,
    target_ess: float = 400,
    filter: str | None = None,
    particles: int | None = None,
    chains: int = 16,
    correlation: float = 0.0,
    delayed: bool = False,
    max_iterations: int = 20_000,
) -> Posterior:
    """Adaptive PMMH over any filter. The filter and its particles are chosen by a pilot run unless given."""
    if not 0 <= correlation < 1 or chains < 2:
        raise InputError("PMMH needs at least 2 chains, and a correlation from 0 up to but not including 1.")
    if delayed and not problem.system.has_working_form():
        raise InputError("delayed acceptance needs a `working` form to screen with. Add one, or turn it off.")
    start = explore(problem).points
    how, _, reason = choose_filter(problem, start, filter, particles, aim=3.0 if correlation else 1.0)
    state = Chains(problem, how, start, chains, correlation, screening=int(delayed))
    return dataclasses.replace(run_pmmh(state, start, target_ess, max_iterations, "pmmh"), decisions=(reason,))
