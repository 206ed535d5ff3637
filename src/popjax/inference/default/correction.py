"""From warmed-up chains on a cheap posterior to draws of the exact one.

Importance weights do it. Where they are poor, the cause decides the cure: a trend in the cheap density's error calls
for a tilt, a noisy filter for more particles, and anything else for Markov chains on the exact posterior itself.
"""

import dataclasses
import math

import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.pilot import least_noisy, noise, noisiest
from popjax.inference.adaptation.tuning import frozen
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.chains.running import FEWEST_DRAWS
from popjax.inference.default import faults, weighting
from popjax.inference.default.particles_alone import by_particle_mcmc
from popjax.inference.default.plan import Cause, Fault, Route
from popjax.inference.default.weighting import Steadier, Weighted
from popjax.inference.diagnostics.cheap_evidence import cheap_evidence
from popjax.inference.diagnostics.weights import resample
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.methods.exploring import settled_draws
from popjax.inference.methods.pmmh import default_chains, screened_chains, walking_chains
from popjax.inference.posterior import Posterior
from popjax.inference.targets import end_to_end, take
from popjax.likelihoods.base import Likelihood

_FEWEST_WEIGHED = 512


@dataclasses.dataclass
class Correction:
    """One route's correction. It adds what it chooses to `decisions`. With `fixed`, the filter is not refined."""

    chains: GradientChains
    route: Route
    target_ess: float
    fixed: bool
    decisions: list[str]

    def __post_init__(self) -> None:
        self.problem, self.budget = self.chains.problem, self.chains.problem.runner.budget
        self.doubts: list[str] = []

    def posterior(self) -> Posterior:
        """The checked posterior. It raises `RouteLeft` at a fault, if the route may be left."""
        with self.budget.portion(settings.SAMPLING_SHARE):
            exact, draws, offset, settled = self._weighted(*self._adapted())
            can_follow = not exact.is_noisy and exact != self.chains.likelihood
            if draws.fault and settled and not self.budget.ran_out and can_follow:
                self.decisions.append(f"Because {draws.fault}, the chains went on with {exact}.")
                self.chains.follow(exact)
                exact, draws, offset, settled = self._weighted(exact, 1.0, self.chains.run(CHUNK))
        if draws.fault and settled and not self.budget.ran_out and not exact.latent_size:
            if draws.spread > settings.TRUSTED_SPREAD:
                self._leave(Fault(Cause.FAR, draws.fault))
            return self._by_metropolis(exact, draws)
        if not draws.efficiency:
            raise faults.RouteLeft(Fault(Cause.FAR, "the exact likelihood was zero at every draw"))
        if self.chains.drivers:
            self.decisions.append(f"The chains followed a curved ridge along {', '.join(self.chains.drivers)}.")
        self.decisions.append(draws.account(exact))
        self.problem.runner.progress("Checking the draws, and weighing the evidence", 0.0)
        with self.budget.portion(settings.EVIDENCE_SHARE):
            evidence = [cheap_evidence(self.chains, draws.cheap), draws.log_mean_weight()]
        figures = self.chains.figures()
        return weighting.weighted_posterior(
            self.problem, exact, draws, offset, self.target_ess, evidence, figures, self.doubts
        )

    def _leave(self, fault: Fault | None) -> None:
        if fault and self.route.may_leave and not self.budget.is_spent():
            raise faults.RouteLeft(fault)

    def _adapted(self) -> tuple[Likelihood, float, HamiltonianState]:
        """The exact likelihood that a short trial chooses, its weights' efficiency, and the first draws to keep."""
        chains, problem = self.chains, self.problem
        with self.budget.portion(settings.TRIAL_SHARE):
            window = chains.run(CHUNK)
            points, log_densities, _ = end_to_end(window)
            exact, reasons = least_noisy(
                problem, self.route.exact, points, _best_noise(chains), self.fixed, log_densities
            )
            self.decisions += reasons
            turns = max(math.ceil(weighting.enough_for_a_trial(problem) / chains.count), FEWEST_DRAWS)
            trial = weighting.weigh(chains, exact, take(window, np.s_[:, :: max(CHUNK // turns, 1)]))
        self._leave(faults.trial_fault(chains, exact, trial, self.route))
        if fault := faults.edge_fault(faults.beyond_an_edge(chains, exact, trial)):
            self._leave(fault)
            self.doubts.append(f"Part of the posterior may be missed, because {fault.reason}. Name a `filter`.")
        first = frozen(chains, window, lambda: self._leave(faults.too_slow(chains, self.route)))
        if trial.efficiency < settings.POOR_EFFICIENCY and trial.spread <= 2 * settings.TRUSTED_SPREAD:
            with self.budget.portion(settings.TRIAL_SHARE):
                first = weighting.enough_for_a_trend(chains, first)
                trial = weighting.weigh(chains, exact, take(first, np.s_[:, ::2]))
        if not self.budget.ran_out and (tilt := weighting.tilt_towards(trial)):
            self.decisions.append(
                f"{trial.efficiency:.0%} of a trial's weighted draws were effective, and the chains were tilted "
                "towards the heavy ones."
            )
            chains.follow(chains.likelihood, tilt)
            first = chains.run(CHUNK)
        return exact, trial.efficiency, first

    def _weighted(
        self, exact: Likelihood, efficiency: float, first: HamiltonianState
    ) -> tuple[Likelihood, Weighted, float, bool]:
        """The likelihood that weighed the draws, those draws, the resampler's offset, and whether the chains agree."""
        margin = min(1.1 / max(efficiency, 0.01), 1.5)  # for the effective draws that weights cost
        # Short chains hide how slowly their slowest parameter moves, so a long run goes further before it thins them.
        wanted = max(min(self.target_ess, 400) * margin, min(self.target_ess, 2 * settings.LONG_RUN) / 2)
        with self.budget.portion(settings.SAMPLING_SHARE):
            cheap, thin, ess = settled_draws(self.chains, first, wanted)
        settled = ess >= settings.SETTLED_ESS
        if not settled and not self.budget.ran_out:
            self._leave(Fault(Cause.STUCK, "the gradient chains did not agree"))
        cheap, every = _without_near_copies(cheap, ess / max(efficiency, 0.01), self.chains.costly)
        self.problem.runner.progress("Weighting draws", 0.0)
        draws, offset = weighting.weigh(self.chains, exact, cheap), 0.5
        if not settled:
            return exact, draws, offset, settled
        steadier = self._steadier(exact, draws) if self.target_ess >= settings.LONG_RUN else None
        if steadier:
            draws = steadier.reweighed(self.problem, draws)
        draws, offset = weighting.weigh_enough(self.chains, exact, draws, thin * every, self.target_ess, steadier)
        if draws.fault and (finer := self._finer(exact, draws)):
            reason = f"{draws.fault}, and the filter is noisy at the heaviest draws"
            self.decisions.append(f"Because {reason}, all were weighted afresh by {finer}.")
            exact, draws = finer, weighting.weigh(self.chains, finer, draws.cheap)
            draws, offset = weighting.weigh_enough(self.chains, exact, draws, thin * every, self.target_ess)
        return exact, draws, offset, settled

    def _finer(self, exact: Likelihood, draws: Weighted) -> Likelihood | None:
        """A finer likelihood, if the heaviest draws lie where this one is noisy. It was chosen for the typical ones."""
        finer = exact.refined(4)
        if not finer or self.fixed or draws.spread > settings.TRUSTED_SPREAD or self.budget.ran_out:
            return None
        heaviest = end_to_end(draws.cheap).position[np.argsort(-draws.log_weights)[:3]]
        return finer if settings.FILTER_VARIANCE < noise(self.problem, exact, heaviest) < np.inf else None

    def _steadier(self, exact: Likelihood, draws: Weighted) -> Steadier | None:
        """A finer likelihood for the part of the posterior that needs one, if any does."""
        finer = self._finer(exact, draws)
        if not finer or not (region := noisiest(self.problem, exact, end_to_end(draws.cheap).position)):
            return None
        self.decisions.append(f"The run is long, so the draws whose filter is noisiest were weighted by {finer}.")
        return Steadier(finer, region)

    def _by_metropolis(self, exact: Likelihood, draws: Weighted) -> Posterior:
        problem, points = self.problem, end_to_end(draws.exact).points
        if draws.spread <= settings.TRUSTED_SPREAD:
            points = points[resample(problem.rng.random(), draws.log_weights)]
        count, few = default_chains(problem, exact), problem.space.size <= settings.FEW_PARAMETERS
        how = "" if few else " with delayed acceptance"
        self.decisions.append(f"Because {draws.fault}, the fit moved to particle MCMC{how}.")
        if few:
            return by_particle_mcmc(walking_chains(problem, exact, points, count), self.target_ess)
        return by_particle_mcmc(screened_chains(self.chains, exact, points, count), self.target_ess)


def _best_noise(chains: GradientChains) -> float:
    """The variance that a filter should have. The more that a draw costs, the less of it should be lost to noise."""
    return settings.FILTER_VARIANCE * math.sqrt(min(settings.FEWEST_LEAPFROG_STEPS / chains.tuning.num_steps, 1))


def _without_near_copies(draws: HamiltonianState, useful: float, costly: bool) -> tuple[HamiltonianState, int]:
    """Every so many of the draws, and that number. Few are dropped where a trajectory costs far more than a weight.

    Args:
        useful: how many weighted draws would hold all that these say. Poor weights make it more than their ESS.
    """
    chains, count = draws.log_density.shape
    fewest = np.clip(_FEWEST_WEIGHED // chains, FEWEST_DRAWS, CHUNK)
    wanted = useful * (settings.WEIGHED_PER_COSTLY_USEFUL if costly else settings.WEIGHED_PER_USEFUL)
    every = max(int(min(draws.log_density.size / wanted, count / fewest)), 1)
    rows = np.arange(count - 1, -1, -every)[: count // every // 4 * 4][::-1]
    return take(draws, np.s_[:, rows]), every
