"""Start gradient chains with no starting values, and bring them to the posterior."""

import math
import warnings

import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.metric import diagonal_scales
from popjax.inference.adaptation.tuning import retune
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.targets import concatenated, take
from popjax.likelihoods.base import Likelihood
from popjax.model.parameters.restricted import middle_of

_USUAL_GRADIENTS = 30_000
_STAGE = "Warming up chains"


def warmed_up(problem: Problem, likelihood: Likelihood) -> GradientChains:
    """Chains that have settled on the cheap posterior, or have had as long as they may to do so."""
    chains = GradientChains(problem, likelihood)
    problem.runner.progress("Compiling", 0.0)
    _start(chains)
    with problem.runner.budget.portion(settings.WARM_UP_SHARE):
        with problem.runner.budget.at_least(settings.LEAST_CLIMB_SECONDS):
            _climb(chains)
        _settle(chains)
    return chains


def _start(chains: GradientChains) -> None:
    """Put the chains between the middle of the prior and draws from it.

    A draw from a vague prior may have no gradient, and the middle alone would find one mode. A small model tries
    many starts at all distances. A large one keeps the best.
    """
    problem, rng = chains.problem, chains.problem.rng
    searching = chains.tuning.jumps is not None
    count = problem.runner.filling(max(chains.count, 128 if searching and not chains.costly else 0), chains.block)
    tries = count * (2 if searching else 4)
    found: list[HamiltonianState] = []
    while len(found) < 12 and sum(len(part.position) for part in found) < count / 2:
        draws = problem.from_prior(max(tries, 256))
        middle, widths = middle_of(draws), np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0))
        reach = np.minimum(10 ** rng.uniform(-2.5, 2.5 if searching else 0, (tries, 1)), 1)
        points = middle + reach * np.clip(draws[:tries] - middle, -20, 20)
        scores = rng.standard_normal((tries, chains.likelihood.latent_size))
        tried = chains.evaluate(np.hstack([points, scores]), least=1)
        found.append(take(tried, np.isfinite(tried.log_density)))
        if len(found[-1].position) and problem.runner.budget.is_spent():
            break
    possible = concatenated(found)
    if not len(possible.position):
        error = NothingFits(f"none of {len(found) * tries:,} points within the prior could explain the data")
        error.point = middle
        raise error
    order = np.argsort(-possible.log_density)
    order[count // 2 :] = rng.permutation(order[count // 2 :]) if searching else order[count // 2 :]
    chains.state = take(possible, np.resize(order, count))
    widths = np.pad(np.minimum(widths, 1), (0, chains.likelihood.latent_size), constant_values=1)
    chains.scales = widths / np.sqrt(1 + np.abs(chains.state.gradient, dtype=float))
    chains.step_sizes = np.full(count, 0.1)


def _climb(chains: GradientChains) -> None:
    """Run short trajectories, with each chain finding its own scales and step, until most have stopped rising."""
    runner, searching = chains.problem.runner, chains.tuning.jumps is not None
    chains.tuning = chains.tuning._replace(num_steps=3.0 if searching else 6.0)
    for done in range(settings.MOST_CLIMBS):
        runner.progress(_STAGE, 0.4 * done / (done + 3))
        before = chains.state.log_density
        draws = chains.run(6, gain=2.0)
        if not done:
            _warn_if_slow(chains.seconds_each)
        scales = np.minimum(diagonal_scales(draws.position, draws.gradient, axis=1), 3)
        chains.scales = np.where(np.isnan(scales), chains.scales, np.sqrt(scales * chains.scales))
        heights = chains.state.log_density
        leaders = heights >= np.median(heights)
        rise = np.median((heights - before)[leaders])
        if not searching:
            chains.scales[:] = np.median(chains.scales[leaders], axis=0)
        if (done and rise < 1 + math.sqrt(chains.size)) or runner.budget.is_spent():
            break
        if done >= (2 if searching else 0):
            # One that is still rising fast may be on its way to another mode.
            hope = heights + 3 * np.maximum(heights - before, 0) if searching else heights
            _replace_laggards(chains, hope, np.median(heights))


def _warn_if_slow(seconds_each: float) -> None:
    if (hours := seconds_each * _USUAL_GRADIENTS / 3600) > 1:
        warnings.warn(
            f"At {seconds_each:.2g} s for a gradient, this fit may take {hours:.0f} hours or more. Set `max_seconds`, "
            "merge classes, or remove what ties the sites together.",
            stacklevel=2,
        )


def _replace_laggards(chains: GradientChains, heights: np.ndarray, level: float) -> np.ndarray:
    """Which chains are near enough to `level` to hold any mass. Copies of these take the others' places."""
    sound = heights >= level - 15 - 3 * math.sqrt(chains.size)
    chains.replace(~sound)
    return sound


def _settle(chains: GradientChains) -> None:
    """Run windows with a pooled metric, until the log density has stopped drifting and the step has been found."""
    level, calm, runner = -math.inf, 0, chains.problem.runner
    for done in range(settings.MOST_WINDOWS):
        if runner.budget.is_spent():
            break
        runner.progress(_STAGE, 0.4 + 0.6 * done / (done + 2))
        chains.forget()
        draws, info = chains.run(min(6 + 2 * done, 16), gain=0.0 if calm else 1.0), chains.info
        draws = take(draws, np.s_[:, draws.position.shape[1] // 4 :])
        heights = draws.log_density.mean(1, dtype=float)
        stuck = chains.stuck  # such a chain is no use either, however high it sits
        sound = _replace_laggards(chains, np.where(stuck, -np.inf, heights), heights[~stuck].max())
        retune(chains, take(draws, sound), take(info, sound) if calm else None, most_steps=8 << min(done, 3))
        drift, level = abs(heights[sound].mean() - level), heights[sound].mean()
        calm = calm + 1 if drift < 1 + draws.log_density[sound].std() and sound.mean() > 0.8 else 0
        if calm >= 2:
            break
    chains.keep(chains.problem.rng.permutation(len(chains.scales))[: chains.count])
    chains.forget()
