"""The default fit: gradient chains on the cheap posterior, corrected by filters, with steps up where that fails."""

import contextlib
import copy
import dataclasses

import numpy as np

from popjax.filters import Filter
from popjax.inference.adaptation.mixture import FEW_PARAMETERS
from popjax.inference.adaptation.pilot import MOST_PARTICLES, choose_filter, first_choice, noise
from popjax.inference.adaptation.tempering import tempered
from popjax.inference.adaptation.warm_up import shortened, warmed_up
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.chains.particle import ParticleChains
from popjax.inference.diagnostics.second_opinion import witness_for
from popjax.inference.diagnostics.verdict import contradicted, judged
from popjax.inference.diagnostics.weights import resample
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.methods.cheap import SETTLED_ESS, settled_draws, unguided
from popjax.inference.methods.loosely import approximately, loosely_coupled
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
from popjax.inference.targets import EXACT, KALMAN, Estimator, end_to_end, take
from popjax.likelihoods.counts.bounds import MOST_LOST, sums_to_try, whole_paths
from popjax.likelihoods.counts.enumerated import ENUMERATED, Enumerated
from popjax.likelihoods.counts.partly_summed import Mixed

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
        filter, particles: the particle filter, or "enumerated" for a sum over small counts. By default, chosen.
    """
    if not filter and problem.cheap == KALMAN and (loose := loosely_coupled(problem)):
        return approximately(loose, target_ess)
    route = _Route(problem, target_ess, filter, particles)
    posterior = route.run()
    if contradicted(posterior) and route.few and not problem.runner.out_of_time():
        posterior = route.without_guide(posterior)
    return dataclasses.replace(posterior, decisions=(*route.decisions, *posterior.decisions))


def _thinned_draws(
    chains: GradientChains, first: HamiltonianState | None, target_ess: float
) -> tuple[HamiltonianState, int, bool]:
    """Draws of chains that have had time to agree, their thinning, and whether they do agree."""
    summed = isinstance(chains.task.cheap.estimator, Enumerated)  # then weights cost no effective draws
    draws, thin, ess = settled_draws(chains, first, min(target_ess, 400) * (1.15 if summed else 1.5))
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
    summed: Enumerated | None = None

    @property
    def few(self) -> bool:
        """Whether there are few enough parameters to move among without gradients."""
        return self.problem.space.size <= FEW_PARAMETERS

    def run(self) -> Posterior:
        free = not (self.kind or self.particles or self.problem.cheap == EXACT)
        for narrow, wide, large in sums_to_try(self.problem, not free) if free or self.kind == ENUMERATED else ():
            try:
                posterior = self._by_summing(narrow, wide) if wide else self._by_mixing(narrow, large)
            except NothingFits:
                if self.kind or narrow.bound < 40:
                    continue
                break
            if posterior and (
                posterior.diagnostics.get("at_bound", 0) <= MOST_LOST or self.problem.runner.out_of_time()
            ):
                return posterior
            self.decisions.append(f"A sum over counts of up to {narrow.bound} lost too much of the posterior.")
        self.summed = None
        chains = None
        with contextlib.suppress(NothingFits):
            chains = self._gaussian_chains() if self.problem.cheap else None
        if chains:
            return self._by_weights(chains)
        self.decisions.append("There is no usable gradient, so the fit moved to tempering and particle MCMC.")
        return self._by_particles(unguided(self.problem))

    def _gaussian_chains(self) -> GradientChains:
        likeliest = first_choice(self.problem, self.kind, self.particles)
        for estimator in dict.fromkeys([likeliest, witness_for(likeliest)]):
            self.problem.prepare(estimator)
        return warmed_up(self.problem, str(self.problem.cheap))

    def _by_summing(self, narrow: Enumerated, wide: Enumerated) -> Posterior | None:
        """The chains follow a sum up to one bound. A wider sum weighs their draws, and so shows what that one loses."""
        self.summed = wide
        self.problem.prepare(wide)
        chains = warmed_up(self.problem, narrow)
        lost = -np.expm1(-weigh(chains, wide, chains.run(CHUNK)).log_weights).mean()
        return self._by_weights(chains) if lost <= 5 * MOST_LOST or self.problem.runner.out_of_time() else None

    def _by_mixing(self, summed: Enumerated, large: np.ndarray) -> Posterior | None:
        """The usual route for the large sites, with the small ones summed over."""
        part = copy.copy(self.problem)
        part.system = Mixed.of(self.problem.system, summed, large)  # type: ignore[arg-type]
        route = _Route(part, self.target_ess, None, None, self.decisions)
        chains = route._gaussian_chains()
        if whole_paths(part, chains.run(4).position)[1] > 5 * MOST_LOST and not part.runner.out_of_time():
            return None
        small = int((summed.structure.last >= 0).sum())
        self.decisions.append(
            f"Counts of up to {summed.bound} were summed over at the {small:,} smallest of the sites."
        )
        posterior = route._by_weights(chains)
        paths, at_bound = whole_paths(part, posterior.sample_stats["point"], posterior.paths)
        figures = {**posterior.diagnostics, "bound": summed.bound, "at_bound": at_bound}
        return judged(
            self.problem, dataclasses.replace(posterior, paths=paths, diagnostics=figures, problems=()), self.target_ess
        )

    def _by_weights(self, chains: GradientChains) -> Posterior:
        first, estimator = None, None
        if self.few:  # a short trial already shows how the cheap posterior errs
            first = chains.run(CHUNK)
            estimator = self._chosen(end_to_end(first).position, aim=_WEIGHTS_VARIANCE)
            trial = weigh(chains, estimator, first)
            if trial.spread > 3 * _WORST_MISMATCH:
                return self._step_up(chains, estimator, trial, "the cheap posterior is far from the exact one", False)
            changed = [shortened(chains), self._tilted(chains, trial)]
            first = None if any(changed) else first
        cheap, thin, settled = _thinned_draws(chains, first, self.target_ess)
        estimator = estimator or self._chosen(end_to_end(cheap).position, aim=_WEIGHTS_VARIANCE)
        self.problem.runner.progress("Weighting draws", 0.0)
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
            if draws.fault and (steadier := self._steadier(estimator, draws)):
                estimator, draws = steadier, weigh(chains, steadier, draws.cheap)
                draws, offset = weigh_enough(chains, estimator, draws, thin, self.target_ess)
        fault = "the gradient chains did not agree" if self.few and not settled else draws.fault
        hopeless = self.problem.runner.out_of_time() or not (self.few or settled)
        if not fault or (hopeless and draws.efficiency > 0):
            count = draws.log_weights.size
            if chains.drivers:
                self.decisions.append(f"The chains followed a curved ridge along {', '.join(chains.drivers)}.")
            self.decisions.append(f"{count:,} draws were weighted, with an efficiency of {draws.efficiency:.0%}.")
            return weighted_posterior(chains, estimator, draws, offset, self.target_ess)
        return self._step_up(chains, estimator, draws, fault, trusted=settled and draws.spread <= _WORST_MISMATCH)

    def without_guide(self, refuted: Posterior) -> Posterior:
        """Start again from the prior, with what gave the second opinion."""
        reason = refuted.problems[0].partition(". ")[0]
        self.decisions.append(f"A first answer was refuted, so the fit began again by tempering. {reason}.")
        if self.summed:
            self.summed, self.kind = None, None
        if refuted.diagnostics.get("guide_shortfall") and not self.kind:
            self.kind = "bootstrap"
        return self._by_particles(unguided(self.problem))

    def _chosen(self, points: np.ndarray, aim: float) -> Estimator:
        if self.summed:
            sites, bound = int((self.summed.structure.last >= 0).sum()), self.summed.bound
            where = f" at each of {sites:,} sites" if sites > 1 else ""
            self.decisions.append(f"The likelihood is exact: a sum over every count up to {bound}{where}.")
            return self.summed
        estimator, reason = choose_filter(self.problem, points, self.kind, self.particles, aim)
        self.decisions.append(reason)
        return estimator

    def _steadier(self, estimator: Estimator, draws: Weighted) -> Filter | None:
        """More particles, if the heaviest draws lie where the filter is noisy. It was chosen for the typical ones."""
        if not isinstance(estimator, Filter) or self.particles or self.problem.runner.out_of_time():
            return None
        if draws.efficiency < _POOR_EFFICIENCY or estimator.particles * 4 > MOST_PARTICLES:
            return None
        heaviest = end_to_end(draws.cheap).position[np.argsort(-draws.log_weights)[:3]]
        if not _WEIGHTS_VARIANCE < (variance := noise(self.problem, estimator, heaviest)) < np.inf:
            return None
        self.decisions.append(
            f"Because {draws.fault}, and the filter's variance is {variance:.2g} at the heaviest draws, all were "
            f"weighted afresh with {4 * estimator.particles:,} particles."
        )
        return dataclasses.replace(estimator, particles=4 * estimator.particles)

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
