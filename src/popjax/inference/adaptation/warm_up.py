"""Start gradient chains with no starting values, bring them to the posterior, and tune them from each other's draws."""

import math
import time
import warnings

import numpy as np
from scipy import special

from popjax.inference.adaptation.metric import diagonal_scales, estimate_metric, rank_for
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.adaptation.straightening import fit_bend
from popjax.inference.chains.gradient import JUMPS_PER_LEAP, GradientChains, Info
from popjax.inference.diagnostics.weights import effective_size, normalised
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.targets import concatenated, end_to_end, take
from popjax.likelihoods.counts.enumerated import Enumerated

_MOST_CLIMBS, _MOST_WINDOWS, _MOST_TRIALS, _REFITS = 30, 12, 5, 2
MOST_LEAPS, _USUAL_GRADIENTS = 256, 30_000
_LONGER, _FEW_DIVERGENT, _SPREADING = 2.5, 0.005, 1.1
_STAGE = "Warming up chains"


def warmed_up(problem: Problem, estimator: Enumerated | str) -> GradientChains:
    """Chains that have settled on the cheap posterior, or have had as long as they may to do so."""
    chains = GradientChains(problem, estimator)
    problem.runner.progress("Compiling", 0.0)
    _start(chains)
    _climb(chains)
    _settle(chains)
    return chains


def _start(chains: GradientChains) -> None:
    """Points between the middle of the prior and draws from it.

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
        middle, widths = problem.middle(draws), np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0))
        reach = np.minimum(10 ** rng.uniform(-2.5, 2.5 if searching else 0, (tries, 1)), 1)
        tried = chains.evaluate(middle + reach * np.clip(draws[:tries] - middle, -20, 20))
        found.append(take(tried, np.isfinite(tried.log_density)))
    possible = concatenated(found)
    if not len(possible.position):
        error = NothingFits(f"none of {len(found) * tries:,} points within the prior could explain the data")
        error.point = middle
        raise error
    order = np.argsort(-possible.log_density)
    order[count // 2 :] = rng.permutation(order[count // 2 :]) if searching else order[count // 2 :]
    chains.state = take(possible, np.resize(order, count))
    chains.scales = np.minimum(widths, 1) / np.sqrt(1 + np.abs(chains.state.gradient, dtype=float))
    chains.step_sizes = np.full(count, 0.1)


def _climb(chains: GradientChains) -> None:
    """Short trajectories, with each chain finding its own scales and step, until most have stopped rising."""
    size, searching = chains.problem.space.size, chains.tuning.jumps is not None
    chains.tuning = chains.tuning._replace(leaps=3.0 if searching else 6.0)
    for done in range(_MOST_CLIMBS):
        chains.problem.runner.progress(_STAGE, 0.4 * done / (done + 3))
        before, started, spent = chains.state.log_density, time.perf_counter(), chains.gradients
        draws = chains.run(6, gain=2.0)
        if not done:
            _warn_if_slow((time.perf_counter() - started) / (chains.gradients - spent))
        scales = np.minimum(diagonal_scales(draws.position, draws.gradient, axis=1), 3)
        chains.scales = np.where(np.isnan(scales), chains.scales, np.sqrt(scales * chains.scales))
        heights = chains.state.log_density
        leaders = heights >= np.median(heights)
        rise = np.median((heights - before)[leaders])
        if not searching:
            chains.scales[:] = np.median(chains.scales[leaders], axis=0)
        if (done and rise < 1 + math.sqrt(size)) or chains.problem.runner.out_of_time():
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
    """Put copies of other chains in place of those too far below `level` to hold any mass. Gives the kept ones."""
    sound = heights >= level - 15 - 3 * math.sqrt(chains.problem.space.size)
    chains.keep(np.where(sound, np.arange(len(sound)), chains.problem.rng.choice(np.flatnonzero(sound), len(sound))))
    return sound


def _settle(chains: GradientChains) -> None:
    """Windows with a pooled metric, until the log density has stopped drifting and the step has been found."""
    level, calm = -math.inf, 0
    for done in range(_MOST_WINDOWS):
        chains.problem.runner.progress(_STAGE, 0.4 + 0.6 * done / (done + 2))
        chains.forget()
        draws, info = chains.run(min(6 + 2 * done, 16), gain=0.0 if calm else 1.0), chains.info
        draws = take(draws, np.s_[:, draws.position.shape[1] // 4 :])
        heights = draws.log_density.mean(1, dtype=float)
        # A chain that takes no move is no use either, however high it sits.
        stuck = (info.accepted + info.jumped == 0) & (np.mean(info.accepted > 0) > 0.5)
        sound = _replace_laggards(chains, np.where(stuck, -np.inf, heights), heights[~stuck].max())
        retune(chains, take(draws, sound), take(info, sound) if calm else None, most_leaps=8 << min(done, 3))
        drift, level = abs(heights[sound].mean() - level), heights[sound].mean()
        calm = calm + 1 if drift < 1 + draws.log_density[sound].std() and sound.mean() > 0.8 else 0
        if calm >= 2 or chains.problem.runner.out_of_time():
            break
    chains.keep(chains.problem.rng.permutation(len(chains.scales))[: chains.count])
    chains.forget()


def lengthen(chains: GradientChains, draws: HamiltonianState) -> None:
    """If some coordinates crawl in these latest draws, try longer trajectories, and keep them if that pays.

    It does along a curved ridge, where the metric cannot see how far there is to go. It does not in a funnel.
    """
    jumps = (np.diff(draws.position, axis=1) ** 2).mean((0, 1))
    shares = jumps / (2 * draws.position.var((0, 1)))
    slow, leaps = np.argsort(shares)[:2], chains.tuning.leaps
    if chains.tuning.jumps or not chains.may_lengthen or not shares[slow[0]] < 0.3 or leaps * _LONGER > MOST_LEAPS:
        return
    if chains.problem.runner.out_of_time():
        return
    chains.tuning = chains.tuning._replace(leaps=leaps * _LONGER)
    longer = (np.diff(np.hstack([chains.state.position[:, None], chains.run(6).position]), axis=1) ** 2).mean((0, 1))
    if (longer / jumps)[slow].mean() > 1.3 * _LONGER:
        chains.stretch *= _LONGER
    else:
        chains.tuning, chains.may_lengthen = chains.tuning._replace(leaps=leaps), False


def shortened(chains: GradientChains) -> bool:
    """Halve the step if trajectories diverged in a trial, whose draws are then not to be kept."""
    if chains.info.divergent.mean() <= 2 * _FEW_DIVERGENT:
        return False
    chains.step_sizes = chains.step_sizes / 2
    chains.tuning = chains.tuning._replace(leaps=min(2 * chains.tuning.leaps, float(MOST_LEAPS)))
    chains.forget()
    return True


def first_to_keep(chains: GradientChains) -> HamiltonianState:
    """The next chunk of draws, after any in which the chains were still spreading along a curved ridge.

    The log density is level along a ridge, so the warm-up cannot see that. A bend holds only as far as its draws
    reached, and each refit lets the chains go further.
    """
    trials = [chains.run(CHUNK)]
    while len(trials) <= _MOST_TRIALS and _outgrown(chains, trials[-1]) and not chains.problem.runner.out_of_time():
        retune(chains, concatenated(trials[-2:], axis=1), chains.info)
        chains.forget()
        trials.append(chains.run(CHUNK))
    return trials[-1]


def _outgrown(chains: GradientChains, draws: HamiltonianState) -> bool:
    """Whether these draws call for a first bend, or for a longer one."""
    if not (bend := chains.tuning.bend):
        return False
    if not chains.drivers:
        return bool(fit_bend(end_to_end(draws)).drivers.any())
    return chains.info.divergent.mean() > _FEW_DIVERGENT or bend.scores(draws.position).std((0, 1)).max() > _SPREADING


def retune(chains: GradientChains, draws: HamiltonianState, info: Info | None, most_leaps: int = MOST_LEAPS) -> None:
    """Set the bend, metric, jumps, step and length from (chains, draws, ...). `info` is of a window at one step."""
    draws = end_to_end(draws)
    if chains.tuning.bend:
        chains.tuning = chains.tuning._replace(bend=(bend := fit_bend(draws)))
        draws = bend.straightened(draws)
    points, _, gradients = draws
    metric = estimate_metric(points, gradients, rank_for(points.shape[1]))
    step = float(np.exp(np.median(np.log(chains.step_sizes))))
    # A quarter of an orbit gives an independent draw, and the widest direction sets how long that takes.
    white = metric.whitened(points - points.mean(0))
    duration = 1.8 * chains.stretch * max(white.std(0).max(), (white @ metric.axes).std(0).max(), 1)
    if info is not None:
        if info.divergent.mean() > _FEW_DIVERGENT:
            chains.accuracy = min((1 + chains.accuracy) / 2, 0.975)
        # For a normal law, the chance of acceptance is 2 Phi(-c step^2).
        measured = np.clip(info.accuracy.mean(), 0.01, 0.995)
        step *= np.clip(special.ndtri(chains.accuracy / 2) / special.ndtri(measured / 2), 0.1, 3) ** 0.4
        if info.invalid.mean() > 0.3:  # many end beyond a constraint, which no smaller step would cure
            duration = min(duration, 0.6 * chains.tuning.leaps * step)
    leaps = float(np.clip(duration / step, 1, most_leaps))
    chains.tuning = chains.tuning._replace(axes=metric.axes, stretches=metric.stretches, leaps=leaps)
    if chains.tuning.jumps:
        _fit_jumps(chains, points, refit=info is not None)
    chains.scales, chains.step_sizes = (
        np.tile(metric.scales, (len(chains.scales), 1)),
        np.full(len(chains.scales), step),
    )


def _fit_jumps(chains: GradientChains, points: np.ndarray, refit: bool) -> None:
    """Fit the mixture to the chains' points and its own weighted draws, which find tails that the chains have not."""
    rng, weights, efficiency = chains.problem.rng, np.full(len(points), 1 / len(points)), 0.0
    mixture = fit_mixture(rng, points)
    for _ in range(_REFITS if refit else 0):
        fresh = chains.sample(mixture, 2048)
        log_weights = fresh.log_density - mixture.log_density(fresh.position)
        effective = effective_size(log_weights)
        efficiency = effective / len(log_weights)
        if not 0.005 < efficiency < 0.5:
            break
        # Capped weights steady a fit to few effective draws.
        capped = normalised(np.minimum(log_weights, special.logsumexp(log_weights) - math.log(len(log_weights)) / 2))
        share = effective / (effective + 0.5 / (weights @ weights))
        points, weights = (
            np.concatenate([points, fresh.position]),
            np.concatenate([(1 - share) * weights, share * capped]),
        )
        mixture = fit_mixture(rng, points, weights)
    leaps, tries = chains.tuning.leaps, JUMPS_PER_LEAP
    if efficiency > 0.03:  # then jumps travel furthest for their cost, and trajectories need only help in the tails
        leaps, tries = min(leaps, 3.0), min(math.ceil(3 / efficiency), 6 * JUMPS_PER_LEAP)
    chains.tuning = chains.tuning._replace(jumps=mixture, leaps=leaps, tries=tries)
