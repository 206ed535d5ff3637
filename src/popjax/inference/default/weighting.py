"""Correct draws of the cheap posterior by importance weights, with one filter each (Vihola, Helske and Franks 2020)."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.pilot import Region
from popjax.inference.chains.gradient import GradientChains, Tilt
from popjax.inference.chains.running import FEWEST_DRAWS, LINES, chain_by_chain, least_ess, run_until
from popjax.inference.diagnostics.chains import mean_ess
from popjax.inference.diagnostics.evidence import with_evidence
from popjax.inference.diagnostics.verdict import as_effective_draws, judged, reliable_k
from popjax.inference.diagnostics.weights import effective_size, normalised, pareto_k, resample
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.posterior import Posterior, assembled
from popjax.inference.problem import Problem
from popjax.inference.targets import Evaluated, concatenated, end_to_end, take
from popjax.likelihoods.base import Likelihood

_FEWEST_TRIED, _MOST_TRIED = 256, 8192
_ENOUGH_FOR_TAILS = 4096
"""If so many of the draws pass with room to spare, the rest need not be judged."""


class Weighted(NamedTuple):
    """Draws of the cheap posterior and what a filter made of each, as (chains, draws, ...)."""

    cheap: HamiltonianState
    exact: Evaluated

    @property
    def log_weights(self) -> np.ndarray:
        return (self.exact.log_posterior - self.cheap.log_density).ravel()

    @property
    def efficiency(self) -> float:
        return effective_size(self.log_weights) / self.log_weights.size

    @property
    def spread(self) -> float:
        """The SD of the log weights, judged from their upper half. It is infinite if most weights are zero."""
        median, high = np.quantile(self.log_weights, [0.5, 0.977], method="lower")
        return float(high - median) / 2 if np.isfinite(median) else math.inf

    @property
    def fault(self) -> str:
        """Why these weights will not do, if they will not."""
        if self.efficiency < settings.LEAST_EFFICIENCY:
            return f"only {self.efficiency:.1%} of the weighted draws were effective"
        k = pareto_k(self.log_weights)
        return f"the weights are heavy-tailed (Pareto k {k:.2f})" if k > reliable_k(self.log_weights.size) else ""

    def account(self, exact: Likelihood) -> str:
        return f"{self.log_weights.size:,} draws were weighted by {exact}, with an efficiency of {self.efficiency:.0%}."

    def log_mean_weight(self) -> tuple[float, float]:
        """The log of the mean weight, and a standard error that allows for the chains' correlation."""
        weights = (normalised(self.log_weights) * self.log_weights.size).reshape(self.cheap.log_density.shape)
        effective = mean_ess(weights) if weights.shape[1] >= FEWEST_DRAWS else math.nan
        return self.log_weights.max() - math.log(weights.max()), weights.std() / math.sqrt(effective)

    def resampled(self, offset: float) -> np.ndarray:
        """Positions among the chains laid end to end, as (lines, draws).

        They are in order, so copies lie side by side, and any tool that reads the draws finds their effective size.
        """
        return resample(offset, self.log_weights).reshape(LINES, -1)


class Steadier(NamedTuple):
    """A `finer` likelihood for the draws in one `region`. The point alone decides, so it adds no bias."""

    finer: Likelihood
    region: Region

    def reweighed(self, problem: Problem, draws: Weighted) -> Weighted:
        """The draws with fresh estimates in the region, as far as there is time."""
        chosen = np.argwhere(self.region.holds(draws.cheap.position))
        if not len(chosen):
            return draws
        fresh = problem.evaluate_in_time(self.finer, draws.cheap.position[*chosen.T], paths=True)

        def replaced(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            (values := old.copy())[*chosen[: len(new)].T] = new
            return values

        return Weighted(draws.cheap, jax.tree.map(replaced, draws.exact, fresh))


def weigh(chains: GradientChains, exact: Likelihood, draws: HamiltonianState) -> Weighted:
    """The draws with their exact likelihoods. If the time runs out, each chain's later ones are dropped."""
    count = len(draws.position)
    found = chains.problem.evaluate_in_time(exact, end_to_end(draws.position.swapaxes(0, 1)), count, paths=True)
    rows = chain_by_chain(len(found.points), count)
    return Weighted(take(draws, np.s_[:, : rows.shape[1]]), take(found, rows))


def effective_draws(problem: Problem, draws: Weighted, offset: float, target_ess: float) -> float:
    """The least ESS of the draws once they are resampled; infinite if no number of them would do."""
    if draws.efficiency < settings.LEAST_EFFICIENCY:
        return math.inf
    found, rows = end_to_end(draws.exact), draws.resampled(offset)
    ess = min(least_ess(problem, found.points[rows]), effective_size(draws.log_weights))
    if ess < target_ess:
        return ess
    # The copies of one heavy path can fill the tail of some state, though every parameter has enough draws.
    for some in (rows[:, ::every] for every in dict.fromkeys([math.ceil(rows.size / _ENOUGH_FOR_TAILS), 1])):
        quantities = [problem.flat_params(found.points[some]), *jax.tree.leaves(take(found.extras["path"], some))]
        if (reached := as_effective_draws(quantities, target_ess)) >= 2 * target_ess:
            break
    return min(ess, reached)


def weigh_enough(
    chains: GradientChains,
    exact: Likelihood,
    first: Weighted,
    thin: int,
    target_ess: float,
    steadier: Steadier | None = None,
) -> tuple[Weighted, float]:
    """More weighted draws, until the resampled parameters and states have enough; and the resampler's offset."""
    problem, offset = chains.problem, chains.problem.rng.random()
    weighed = first.log_weights.size

    def advance(count: int, thin: int) -> Weighted:
        nonlocal weighed
        weighed += count * chains.count
        draws = weigh(chains, exact, chains.run(count, thin))
        return steadier.reweighed(problem, draws) if steadier else draws

    def spent() -> float:
        return max(chains.spent() / (1 + target_ess / 200), weighed / (settings.MOST_WEIGHED * max(target_ess, 400)))

    draws, *_ = run_until(
        problem,
        advance,
        lambda draws: effective_draws(problem, draws, offset, target_ess),
        target_ess,
        spent,
        kept=first,
        thin=thin,
        may_discard=False,
        costly=chains.costly,
        stage="Weighting draws",
    )
    return draws, offset


def enough_for_a_trial(problem: Problem) -> int:
    """How many weighted draws show the spread of the weights, and any trend in them: a few for each parameter."""
    return min(max(4 * problem.space.size, _FEWEST_TRIED), _MOST_TRIED)


def enough_for_a_trend(chains: GradientChains, draws: HamiltonianState) -> HamiltonianState:
    """These (chains, draws, ...) and more, until every second one makes `enough_for_a_trial`."""
    runner, wanted, parts = chains.problem.runner, 2 * enough_for_a_trial(chains.problem), [draws]
    for done in range(draws.log_density.size, wanted, CHUNK * chains.count):
        runner.progress("Learning how the cheap posterior errs", done / wanted)
        if runner.budget.is_spent():
            break
        parts.append(chains.run(CHUNK))
    return concatenated(parts, axis=1)


def tilt_towards(draws: Weighted) -> Tilt | None:
    """The linear trend of the log weights in the parameters, if that would have predicted much of them.

    The trend is a ridge regression, whose penalty is chosen by leaving each draw out in turn.
    """
    usable = np.isfinite(draws.log_weights)
    if usable.mean() < 0.5:
        return None
    points, first = np.unique(end_to_end(draws.exact).points[usable], axis=0, return_index=True)
    centre, scales, errors = (
        points.mean(0, dtype=float),
        points.std(0, dtype=float) + 1e-12,
        draws.log_weights[usable][first],
    )
    scaled, errors = (points - centre) / scales, errors - errors.mean()
    variances, axes = np.linalg.eigh(scaled.T @ scaled)
    rotated, inverses = scaled @ axes, 1 / (variances[:, None] + len(errors) * np.logspace(-3, 1, 9))
    slopes = (errors @ rotated)[:, None] * inverses
    missed = (((errors[:, None] - rotated @ slopes) / (1 - rotated**2 @ inverses - 1 / len(errors))) ** 2).mean(0)
    explained = errors.var() - missed.min()
    if not explained > max(0.15, 0.2 * errors.var()):
        return None
    slope = axes @ slopes[:, missed.argmin()] / scales
    return Tilt(slope, centre, 5 * (points @ slope).std() + 2 * explained)


def weighted_posterior(
    problem: Problem,
    exact: Likelihood,
    draws: Weighted,
    offset: float,
    target_ess: float,
    evidence: Sequence[tuple[float, float]],
    figures: Mapping[str, Any] = {},
    doubts: Sequence[str] = (),
) -> Posterior:
    """The checked posterior from resampling the draws.

    Args:
        evidence: the log of each of its factors, with a standard error.
        figures: those of the sampler that made the draws.
        doubts: problems that are already known.
    """
    log_weights, rows = draws.log_weights, draws.resampled(offset)
    own = {"draws": log_weights.size, "pareto_k": pareto_k(log_weights), "weights_ess": effective_size(log_weights)}
    posterior = assembled(problem, "auto", take(end_to_end(draws.exact), rows), {**exact.figures(), **figures, **own})
    posterior = with_evidence(problem, posterior, *evidence)
    positions = end_to_end(draws.cheap.position)[rows.ravel()]
    return judged(problem, dataclasses.replace(posterior, problems=tuple(doubts)), target_ess, exact, positions)
