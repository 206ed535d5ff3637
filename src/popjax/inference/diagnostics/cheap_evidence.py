"""The integral of the density that gradient chains follow, by a bridge to a law that is fitted to their draws."""

import math
from typing import NamedTuple

import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.metric import estimate_metric
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.adaptation.straightening import fit_straightening
from popjax.inference.chains.gradient import Annealing, GradientChains
from popjax.inference.chains.running import FEWEST_DRAWS
from popjax.inference.diagnostics.evidence import WITHHELD, bridged
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.bends import Straightening
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.kernels.proposals import Metric, Mixture
from popjax.inference.targets import end_to_end, log_constant, take

_NUMBERS_AT_ONCE, _ENOUGH_DRAWS = 2**22, 6000
_PILOT, _WIDEST_DIRECT_GAP = 64, 25
_FEWEST_RUNS, _MOST_RUNS, _MOST_GAP_IN_A_STEP = 48, 512, 2
_LEAST_OVERLAP = 8
"""Annealed runs are independent and their log weights are nearly normal, so fewer suffice than of plain draws."""


class BentNormal(NamedTuple):
    """A law that is normal in the coordinates of a straightening."""

    way: Straightening
    centre: np.ndarray
    metric: Metric

    @staticmethod
    def fitted(draws: HamiltonianState, way: Straightening, rank: int) -> "BentNormal":
        """The one nearest to these (draws, size), with so many axes among the coordinates that the bend covers."""
        points, _, gradients = way.straightened(draws)
        metric = estimate_metric(points, gradients, rank, len(way.bend.centre))
        # The gradients have a mean of zero, and their noise cancels that of the draws.
        centre = points.mean(0, dtype=float) + metric.coloured(metric.force(gradients.mean(0, dtype=float)))
        return BentNormal(way, centre, metric)

    @property
    def entropy(self) -> float:
        log_volume = np.log(self.metric.scales).sum() + np.log(self.metric.stretches).sum()
        return float(log_volume) - log_constant(len(self.centre))

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.way.bent(self.centre + self.metric.coloured(rng.standard_normal((count, len(self.centre)))))[0]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        straight, log_volume = self.way.unbent(points)
        white = self.metric.whitened(straight - self.centre)
        return (1 - white**2).sum(-1) / 2 - self.entropy - log_volume


def cheap_evidence(chains: GradientChains, draws: HamiltonianState) -> tuple[float, float]:
    """The log integral and its standard error. The law is fitted to half of the (chains, draws, ...).

    Whole chains are held out. A chain's later draws lie near its earlier ones, and would make the estimate too low.
    """
    problem = chains.problem
    if draws.position.shape[1] < 2 * FEWEST_DRAWS or problem.runner.budget.is_spent():
        return WITHHELD
    draws = take(
        draws, np.s_[:, :: max(min(draws.log_density.size // _ENOUGH_DRAWS, draws.position.shape[1] // CHUNK), 1)]
    )
    first, held_out = end_to_end(take(draws, np.s_[::2])), take(draws, np.s_[1::2])
    count = problem.runner.filling(4096 if chains.size < 500 and not chains.costly else 1024, chains.block)
    if chains.tuning.jumps:
        mixture = fit_mixture(problem.rng, first.position)
        estimate, error = bridged(_log_ratios(mixture, held_out), _log_ratios(mixture, chains.sample(mixture, count)))
    else:
        estimate, error = _by_a_normal_law(chains, first, held_out, count)
    return estimate + log_constant(chains.likelihood.latent_size), error


def _log_ratios(law: Mixture | BentNormal, draws: HamiltonianState) -> np.ndarray:
    parts = np.array_split(draws.position, min(len(draws.position), draws.position.size // _NUMBERS_AT_ONCE + 1))
    return draws.log_density - np.concatenate([law.log_density(part) for part in parts])


def _by_a_normal_law(
    chains: GradientChains, first: HamiltonianState, held_out: HamiltonianState, count: int
) -> tuple[float, float]:
    """By a direct bridge, or by annealing where the two laws overlap too little for that."""
    span, rng = chains.span, chains.problem.rng
    way = fit_straightening(chains.problem.space, first, span)
    law = BentNormal.fitted(first, way, span)
    inside, outside = _log_ratios(law, held_out), _log_ratios(law, chains.evaluate(law.sample(rng, _PILOT), least=1))
    gap = np.median(inside) - np.median(outside[np.isfinite(outside)])
    direct = WITHHELD
    if gap < _WIDEST_DIRECT_GAP:
        direct = bridged(inside, _log_ratios(law, chains.evaluate(law.sample(rng, count), least=1)))
    if direct[1] <= settings.EVIDENCE_ERROR or not gap > 0:
        return direct
    annealed = _annealed(chains, BentNormal.fitted(first, way, chains.rank), end_to_end(held_out), gap)
    return annealed if annealed[1] < direct[1] or math.isnan(direct[1]) else direct


def _annealed(chains: GradientChains, law: BentNormal, draws: HamiltonianState, gap: float) -> tuple[float, float]:
    """A bridge between runs that anneal from the law to the density, and runs that go back (Shirts et al. 2003).

    Args:
        gap: how far the log ratios at the two laws' draws lie apart. The steps that are needed grow with it.
    """
    problem, num_steps = chains.problem, min(chains.tuning.num_steps, settings.QUARTER_TURN / chains.step_sizes[0])
    needed = 2 * _FEWEST_RUNS * gap * (num_steps + 1)  # for a step across each unit of the gap, both ways
    wanted = np.clip(needed, *np.multiply(settings.ANNEALING_EFFORT, chains.gradients))
    trajectories = problem.runner.budget.affordable(wanted, chains.seconds_each) / (num_steps + 1) / 2
    count = problem.runner.filling(int(np.clip(trajectories / (2 * gap), _FEWEST_RUNS, _MOST_RUNS)), chains.count)
    count = min(count, len(draws.position))
    steps = int(trajectories / count)
    if steps < max(gap / _MOST_GAP_IN_A_STEP, 1):
        return WITHHELD
    tuning = chains.tuning._replace(
        axes=law.metric.axes, stretches=law.metric.stretches, straightening=law.way, num_steps=num_steps
    )

    def log_weights(start: HamiltonianState, end: int) -> np.ndarray:
        way = Annealing(law.centre, 1.0 - end, (2 * end - 1) / steps)
        work = chains.anneal(start, tuning._replace(annealing=way), law.metric.scales, steps)
        return np.where(start.log_density > -np.inf, (2 * end - 1) * work.astype(float) + law.entropy, -np.inf)

    back = log_weights(take(draws, np.linspace(0, len(draws.position) - 1, count).astype(int)), end=0)
    forth = log_weights(chains.evaluate(law.sample(problem.rng, count)), end=1)
    return bridged(back[None], forth, _LEAST_OVERLAP)
