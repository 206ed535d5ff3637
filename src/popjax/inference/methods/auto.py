"""The default fit: gradient chains on the cheap posterior, corrected by filters, with steps up where that fails."""

import contextlib
import dataclasses

import numpy as np

from popjax.filters import Filter
from popjax.inference.adaptation.mixture import FEW_PARAMETERS
from popjax.inference.adaptation.pilot import choose_filter, first_choice
from popjax.inference.adaptation.tempering import tempered
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.chains.particle import ParticleChains
from popjax.inference.diagnostics.second_opinion import witness_for
from popjax.inference.diagnostics.verdict import contradicted
from popjax.inference.diagnostics.weights import resample
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.methods.cheap import SETTLED_ESS, settled_draws, unguided
from popjax.inference.methods.pmmh import default_chains, run_pmmh, screened_chains, walking_chains
from popjax.inference.methods.weighting import (
    Weighted,
    enough_for_a_trend,
    tilt_towards,
    weigh,
    weigh_enough,
    weighted_posterior,
)
from popjax.inference.posterior import Posterior
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.targets import Estimator, end_to_end, take

_POOR_EFFICIENCY, _WEIGHTS_VARIANCE = 0.15, 0.4
_MOST_WORK = 2e10
"""The counts that particle MCMC may step, for every 400 effective draws."""

_WORST_MISMATCH = 2.0
"""Beyond this SD of the log weights, the cheap posterior may miss parts of the true one."""


def auto(
    problem: Problem, *, target_ess: float = 400, filter: str | None = None, particles: int | None = None
) -> Posterior:
    """The exact posterior, by the cheapest route that its own measurements allow.

    Args:
        target_ess: the effective sample size that every parameter must reach.
        filter, particles: the particle filter; by default, chosen by a pilot run.
    """
    route = _Route(problem, target_ess, filter, particles)
    posterior = route.run()
    if contradicted(posterior) and route.few and not problem.runner.out_of_time():
        posterior = route.without_guide(posterior)
    return dataclasses.replace(posterior, decisions=(*route.decisions, *posterior.decisions))


def _thinned_draws(
    chains: GradientChains, first: HamiltonianState | None, target_ess: float
) -> tuple[HamiltonianState, int, bool]:
    """Draws of chains that have had time to agree, their thinning, and whether they do agree."""
    draws, thin, ess = settled_draws(chains, first, min(1.5 * target_ess, 600))
    # No filter is spent on a near copy, unless a trajectory costs far more than a filter.
    count = draws.log_density.shape[1]
    every = int(np.clip((0.3 if chains.costly else 0.7) * draws.log_density.size / ess, 1, count / CHUNK))
    rows = np.arange(count - 1, -1, -every)[: count // every // 4 * 4][::-1]
    return take(draws, np.s_[:, rows]), thin * every, ess >= SETTLED_ESS


@dataclasses.dataclass
class _Route:
    problem: Problem
    target_ess: float
    kind: str | None
    particles: int | None
    decisions: list[str] = dataclasses.field(default_factory=list)

    @property
    def few(self) -> bool:
        """Whether there are few enough parameters to move among without gradients."""
        return self.problem.space.size <= FEW_PARAMETERS

    def run(self) -> Posterior:
        problem, chains = self.problem, None
        if problem.cheap:
            likeliest = first_choice(problem, self.kind, self.particles)
            for estimator in dict.fromkeys([likeliest, witness_for(likeliest)]):
                problem.prepare(estimator)
            with contextlib.suppress(NothingFits):
                chains = warmed_up(problem, problem.cheap)
        if chains is None:
            self.decisions.append("There is no usable gradient, so the fit moved to tempering and particle MCMC.")
            return self._by_particles(unguided(problem))
        return self._by_weights(chains)

    def _by_weights(self, chains: GradientChains) -> Posterior:
        first, estimator = None, None
        if self.few:  # a short trial already shows how the cheap posterior errs
            first = chains.run(CHUNK)
            estimator = self._chosen(end_to_end(first).position, aim=_WEIGHTS_VARIANCE)
            trial = weigh(chains, estimator, first)
            if trial.spread > 3 * _WORST_MISMATCH:
                return self._step_up(chains, estimator, trial, "the cheap posterior is far from the exact one", False)
            first = None if self._tilted(chains, trial) else first
        cheap, thin, settled = _thinned_draws(chains, first, self.target_ess)
        estimator = estimator or self._chosen(end_to_end(cheap).position, aim=_WEIGHTS_VARIANCE)
        draws, offset = weigh(chains, estimator, cheap), 0.5
        poor = draws.efficiency < _POOR_EFFICIENCY
        # A tilt discards the draws so far, which pays only if they are a small part of what is needed.
        if (
            settled
            and draws.spread <= 2 * _WORST_MISMATCH
            and (poor or self.target_ess > 3 * draws.log_weights.size * draws.efficiency)
        ):
            draws = enough_for_a_trend(chains, estimator, draws, thin) if poor else draws
            if self._tilted(chains, draws):
                cheap, thin, settled = _thinned_draws(chains, None, self.target_ess)
                draws = weigh(chains, estimator, cheap)
        if settled:
            draws, offset = weigh_enough(chains, estimator, draws, thin, self.target_ess)
        fault = "the gradient chains did not agree" if self.few and not settled else draws.fault
        hopeless = self.problem.runner.out_of_time() or not (self.few or settled)
        if not fault or (hopeless and draws.efficiency > 0):
            count = draws.log_weights.size
            self.decisions.append(f"{count:,} draws were weighted, with an efficiency of {draws.efficiency:.0%}.")
            return weighted_posterior(chains, estimator, draws, offset, self.target_ess)
        return self._step_up(chains, estimator, draws, fault, trusted=settled and draws.spread <= _WORST_MISMATCH)

    def without_guide(self, refuted: Posterior) -> Posterior:
        """Start again from the prior, with what gave the second opinion."""
        reason = refuted.problems[0].partition(". ")[0]
        self.decisions.append(f"A first answer was refuted, so the fit began again by tempering. {reason}.")
        if refuted.diagnostics.get("guide_shortfall") and not self.kind:
            self.kind = "bootstrap"
        return self._by_particles(unguided(self.problem))

    def _chosen(self, points: np.ndarray, aim: float) -> Estimator:
        estimator, reason = choose_filter(self.problem, points, self.kind, self.particles, aim)
        self.decisions.append(reason)
        return estimator

    def _tilted(self, chains: GradientChains, draws: Weighted) -> bool:
        tilt = tilt_towards(draws, chains.tuning.tilt)
        if tilt:
            self.decisions.append(
                f"{draws.efficiency:.0%} of a trial's weighted draws were effective, and the chains were tilted "
                "towards the heavy ones."
            )
            chains.tilt(tilt)
        return bool(tilt)

    def _step_up(
        self, chains: GradientChains, estimator: Estimator, draws: Weighted, fault: str, trusted: bool
    ) -> Posterior:
        problem, points = self.problem, end_to_end(draws.exact).points
        if trusted:
            points = points[resample(problem.rng.random(), draws.log_weights)]
        if not self.few:
            self.decisions.append(f"Because {fault}, the fit moved to particle MCMC with delayed acceptance.")
            return self._sampled(screened_chains(chains, estimator, points, default_chains(problem, estimator)))
        if trusted:
            self.decisions.append(f"Because {fault}, the fit moved to particle MCMC.")
            return self._sampled(walking_chains(problem, estimator, points, default_chains(problem, estimator)))
        self.decisions.append(f"Because {fault}, the fit moved to tempering and particle MCMC.")
        if isinstance(estimator, Filter):
            estimator = dataclasses.replace(estimator, particles=min(estimator.particles, 1024))
        return self._by_particles(estimator)

    def _by_particles(self, explorer: Estimator) -> Posterior:
        points = tempered(self.problem, explorer)
        estimator = self._chosen(points, aim=1.0)
        return self._sampled(walking_chains(self.problem, estimator, points, default_chains(self.problem, estimator)))

    def _sampled(self, chains: ParticleChains) -> Posterior:
        particles = chains.estimator.particles if isinstance(chains.estimator, Filter) else 1
        work = (
            chains.count / self.problem.runner.shards * particles * self.problem.system.steps * self.problem.state_size
        )
        iterations = np.clip(_MOST_WORK / work, 400, 4000) * max(self.target_ess / 400, 1)
        return run_pmmh(chains, self.target_ess, round(iterations), "auto")
