"""The one kind of result that every method returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from popjax.filters import Filter, Status
from popjax.inference.cloud import Cloud, paths_of
from popjax.inference.problem import Problem
from popjax.inference.weights import normal_scores_of, resample, weighted_ess

Arrays = dict[str, np.ndarray]

MOST_DRAWS = 8000


@dataclass(frozen=True)
class Posterior:
    """Equally weighted draws, each with a smoothed state path, and how far to trust them.

    Attributes:
        params: by name, of shape (chains, draws, ...).
        paths: by name, of shape (chains, draws, steps, ...).
        ess: the effective sample size of each entry of `params` and `paths`.
        log_evidence, log_evidence_error: the log marginal likelihood, and its Monte Carlo standard error.
        approximation: what is approximate about the method, beyond Monte Carlo error; empty if nothing is.
        problems: why the result should not be trusted; empty if it passed its checks.
        decisions: what the method chose, and why.
        diagnostics: its figures, such as `pareto_k`, `r_hat` and `particles`.
        sample_stats: for each draw, its unconstrained `point`, its filter's `seed` and `log_likelihood`.
    """

    method: str
    params: Arrays
    paths: Arrays
    ess: Arrays
    log_evidence: float = math.nan
    log_evidence_error: float = math.nan
    approximation: str = ""
    problems: tuple[str, ...] = ()
    decisions: tuple[str, ...] = ()
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    sample_stats: Arrays = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def worst_ess(self) -> float:
        """The smallest effective sample size of any parameter."""
        return min(float(np.min(self.ess[name])) for name in self.params)


def chain_ess(values: np.ndarray) -> np.ndarray:
    """The effective sample size of (chains, draws, ...); a constant counts in full."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ess = effective_sample_size(values.astype(float))
    draws = values.shape[0] * values.shape[1]
    return np.where(ess > 0, np.minimum(ess, draws), draws)


def r_hat(values: np.ndarray) -> float:
    """The worst rank-normalised split R-hat (Vehtari et al. 2021) of (chains, draws, ...)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.max(np.nan_to_num(split_gelman_rubin(normal_scores_of(values)), nan=np.inf)))


def describe(how: Filter | str) -> dict[str, Any]:
    return {"filter": how.kind, "particles": how.particles} if isinstance(how, Filter) else {"filter": "kalman"}


def _assembled(problem: Problem, cloud: Cloud, chains: int) -> tuple[Arrays, Arrays, Arrays, tuple[str, ...]]:
    def shaped(arrays: Arrays) -> Arrays:
        return {name: value.reshape(chains, -1, *value.shape[1:]) for name, value in arrays.items()}

    stats = {"point": cloud.points, "seed": cloud.seeds, "log_likelihood": cloud.log_likelihood}
    invalid = float(np.mean(cloud.extras.get("status", np.zeros(1)) == Status.INVALID))
    warning = (
        f"For {invalid:.0%} of the draws, some particles met an invalid rate or a count too large for the float "
        "type, and were dropped. Keep the rates in range, or use float64."
    )
    return (
        shaped(problem.params(cloud.points)),
        shaped(paths_of(cloud.extras)),
        shaped(stats),
        (warning,) * (invalid > 0.01),
    )


def from_weighted(problem: Problem, method: str, cloud: Cloud, log_weights: np.ndarray) -> Posterior:
    """Resample weighted draws into one chain. The ESS allows for the noise that this adds."""
    count = max(MOST_DRAWS // 2, min(len(log_weights), 2 * round(float(weighted_ess(cloud.points, log_weights).max()))))
    params, paths, stats, problems = _assembled(problem, cloud.take(resample(problem.rng, log_weights, count)), 1)
    quantities = problem.params(cloud.points) | paths_of(cloud.extras)
    ess = {name: 1 / (1 / weighted_ess(value, log_weights) + 0.25 / count) for name, value in quantities.items()}
    return Posterior(method, params, paths, ess, problems=problems, sample_stats=stats)


def from_chains(problem: Problem, method: str, iterations: list[Cloud]) -> Posterior:
    """The draws of parallel chains, from the cloud of each iteration."""
    chains = len(iterations[0].points)
    by_chain = np.arange(len(iterations) * chains).reshape(-1, chains).T.ravel()
    params, paths, stats, problems = _assembled(problem, Cloud.joined(iterations).take(by_chain), chains)
    ess = {name: chain_ess(value) for name, value in (params | paths).items()}
    worst = max(r_hat(value) for value in params.values())
    if worst > 1.05:
        problems += (f"The chains disagree: R-hat is {worst:.2f}, and should be below 1.05. Raise the target ESS.",)
    return Posterior(method, params, paths, ess, problems=problems, diagnostics={"r_hat": worst}, sample_stats=stats)


def ess_from_runs(values: np.ndarray) -> np.ndarray:
    """The effective sample size of (runs, draws, ...), from how well the independent runs agree."""
    runs, draws = values.shape[:2]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.fmin(
            runs * values.var((0, 1), dtype=float) / values.mean(1, dtype=float).var(0, ddof=1), runs * draws
        )


def from_runs(problem: Problem, method: str, runs: list[Cloud]) -> Posterior:
    """The equally weighted draws of independent runs, each as a chain."""
    params, paths, stats, problems = _assembled(problem, Cloud.joined(runs), len(runs))
    ess = {name: ess_from_runs(value) for name, value in (params | paths).items()}
    return Posterior(method, params, paths, ess, problems=problems, sample_stats=stats)


def shortfall(posterior: Posterior, target_ess: float) -> tuple[str, ...]:
    """The problem to report if the effective sample size is below its target."""
    if posterior.worst_ess >= target_ess:
        return ()
    worst = min(posterior.params, key=lambda name: np.min(posterior.ess[name]))
    return (
        f"The effective sample size of '{worst}' is {posterior.worst_ess:.0f}, "
        f"short of the target of {target_ess:.0f}. "
        "Use more particles or tighter priors, or simplify the model.",
    )
