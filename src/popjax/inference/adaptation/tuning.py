"""Tune gradient chains from each other's draws, in windows, and then freeze the tuning."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from popjax.inference import settings
from popjax.inference.adaptation.metric import along_the_misfit, estimate_metric
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.adaptation.straightening import fit_straightening
from popjax.inference.chains.gradient import JUMPS_PER_GRADIENT, GradientChains, Info, longest_step
from popjax.inference.chains.running import least_ess
from popjax.inference.diagnostics.weights import effective_size, normalised
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.targets import concatenated, end_to_end, take

_REFITS, _MOST_SHORTENINGS, _LONGEST_WINDOW = 2, 4, 4 * CHUNK


def frozen(
    chains: GradientChains, window: HamiltonianState | None = None, check: Callable[[], None] = lambda: None
) -> HamiltonianState:
    """The first draws to keep, as (chains, draws, ...). The tuning that made them is not changed again.

    A window grows at one tuning while it mixes well. If it does not, its draws serve to retune, and are dropped.
    That ends once the longest window is no better than the one before.
    `check` is called after each change, and may raise.
    """
    runner, earlier, seen, last, done = chains.problem.runner, list[HamiltonianState](), 0.0, 0.0, 0
    with runner.budget.portion(settings.TUNING_SHARE):
        window = window or chains.run(CHUNK)
        while chains.spent() < 0.5 and done < settings.MOST_WINDOWS and not runner.budget.is_spent():
            runner.progress("Tuning chains", done / (done + 2))
            ess, length = least_ess(chains.problem, window.position), window.log_density.shape[1]
            mixing = ess >= settings.GOOD_MIXING * window.log_density.size or seen >= settings.TUNED_ESS
            steady = chains.info.unstable.mean() <= 2 * settings.FEW_UNSTABLE or done >= _MOST_SHORTENINGS
            stuck = chains.stuck
            no_better = length >= _LONGEST_WINDOW and ess <= last
            if (mixing or no_better) and steady and not stuck.any():
                if no_better or max(ess, seen) >= settings.TUNED_ESS:
                    break
                window = concatenated([window, chains.run(CHUNK)], axis=1)
                continue
            # A stuck chain's draws can lie so far out that they would spoil every fit to them, now and next time.
            retune(chains, take(concatenated([*earlier, window], axis=1), ~stuck), chains.info)
            check()
            earlier, seen, last, done = [take(window, np.s_[:, length // 2 :])], ess + seen / 2, ess, done + 1
            if stuck.any():
                chains.replace(stuck)
                earlier = []
            chains.forget()
            window = chains.run(min(CHUNK * (1 + done // 2), _LONGEST_WINDOW))
    return window


def retune(
    chains: GradientChains, draws: HamiltonianState, info: Info | None, most_steps: int = settings.MOST_LEAPFROG_STEPS
) -> None:
    """Set the coordinates, metric, jumps, step and length from (chains, draws, ...). `info` is of one step size."""
    draws, span = end_to_end(draws), chains.span
    if chains.tuning.straightening:
        way = fit_straightening(chains.problem.space, draws, span)
        chains.tuning, draws = chains.tuning._replace(straightening=way), way.straightened(draws)
    points, _, gradients = draws
    metric = estimate_metric(points, gradients, chains.rank, span)
    step = float(np.exp(np.median(np.log(chains.step_sizes))))
    white = metric.whitened(points - points.mean(0))[:, :span]
    sds = (x.std(0).max() for x in (white, white @ metric.axes, along_the_misfit(metric, points, gradients)))
    duration = settings.QUARTER_TURN * max(1.0, *sds)
    if info is not None:
        if info.unstable.mean() > settings.FEW_UNSTABLE:
            chains.acceptance = min((1 + chains.acceptance) / 2, settings.MOST_ACCEPTANCE)
        # For a normal law, the chance of acceptance is 2 Phi(-c step^2).
        measured = np.clip(info.mean_acceptance.mean(), 0.01, 0.995)
        step *= np.clip(special.ndtri(chains.acceptance / 2) / special.ndtri(measured / 2), 0.1, 3) ** 0.4
        if info.invalid.mean() > 0.3:  # many end beyond a constraint, which no smaller step would cure
            duration = min(duration, 0.6 * chains.tuning.num_steps * step)
    step = min(step, longest_step(1.0), math.inf if chains.tuning.jumps else duration / settings.FEWEST_LEAPFROG_STEPS)
    num_steps = float(np.clip(duration / step, 1, most_steps))
    chains.tuning = chains.tuning._replace(
        axes=metric.axes, stretches=metric.stretches, num_steps=num_steps, curvature=1.0
    )
    if chains.tuning.jumps:
        _fit_jumps(chains, points, refit=info is not None)
    chains.scales = np.tile(metric.scales, (len(chains.scales), 1))
    chains.step_sizes = np.full(len(chains.scales), step)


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
    num_steps, tries = chains.tuning.num_steps, JUMPS_PER_GRADIENT
    if efficiency > 0.03:  # then jumps travel furthest for their cost, and trajectories need only help in the tails
        num_steps, tries = min(num_steps, 3.0), min(math.ceil(3 / efficiency), 6 * JUMPS_PER_GRADIENT)
    chains.tuning = chains.tuning._replace(jumps=mixture, num_steps=num_steps, tries=tries)
