"""Draws of the cheap posterior: the first stage of every method that needs to know where the posterior lies."""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from popjax.inference.adaptation.metric import estimate_metric
from popjax.inference.adaptation.mixture import FEW_PARAMETERS, fit_mixture
from popjax.inference.adaptation.straightening import fit_bend
from popjax.inference.adaptation.tempering import tempered
from popjax.inference.adaptation.warm_up import first_to_keep, lengthen, retune, warmed_up
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.chains.running import least_ess, run_until
from popjax.inference.diagnostics.evidence import bridged
from popjax.inference.diagnostics.second_opinion import WITNESS
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.bends import Bend
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.targets import EXACT, Estimator, concatenated, end_to_end, take

SETTLED_ESS = 300
"""Chains with this many effective draws have shown that they agree."""


def retuning(chains: GradientChains, enough: float) -> Callable[[HamiltonianState, float], float]:
    """What passes on the effective size of draws. Short of `enough`, it retunes whenever those have doubled."""
    tuned_at = 0

    def passed_on(draws: HamiltonianState, ess: float) -> float:
        nonlocal tuned_at
        count = draws.log_density.shape[1]
        if count >= 2 * tuned_at and ess < enough:
            tuned_at, drivers = count, chains.drivers
            retune(chains, take(draws, np.s_[:, count // 4 :]), chains.info)
            if ess < 0.2 * draws.log_density.size and chains.drivers == drivers:  # a new bend outdates them
                lengthen(chains, take(draws, np.s_[:, -CHUNK:]))
            chains.forget()
        return ess

    return passed_on


def settled_draws(
    chains: GradientChains, first: HamiltonianState | None = None, ess: float = SETTLED_ESS
) -> tuple[HamiltonianState, int, float]:
    """Run on from the `first` draws until the chains agree, and have this `ess`.

    Returns the draws as (chains, draws, ...), how they are thinned, and their least effective sample size.
    """
    problem, retuned = chains.problem, retuning(chains, 0.7 * SETTLED_ESS)

    def effective(draws: HamiltonianState) -> float:
        return retuned(draws, least_ess(problem, draws.position))

    target, first = max(ess, SETTLED_ESS), first or first_to_keep(chains)
    return run_until(problem, chains.run, effective, target, chains.spent, kept=first, costly=chains.costly)


def cheap_evidence(chains: GradientChains, draws: HamiltonianState) -> tuple[float, float]:
    """The log integral of the chains' density, bridged to a law fitted to the first half of their draws."""
    rng, size, half = chains.problem.rng, chains.problem.space.size, draws.position.shape[1] // 2
    first = end_to_end(take(draws, np.s_[:, :half]))
    count = chains.problem.runner.filling(4096 if size < 500 and not chains.costly else 1024, chains.block)
    if size <= FEW_PARAMETERS:
        mixture = fit_mixture(rng, first.position)
        outside, log_reference = chains.sample(mixture, count), mixture.log_density
    else:
        bend = fit_bend(first) if chains.drivers else Bend.none(size)
        points, _, gradients = bend.straightened(first)
        metric, centre = estimate_metric(points, gradients, size), points.mean(0, dtype=float)
        constant = np.log(metric.scales).sum() + np.log(metric.stretches).sum() + size / 2 * math.log(2 * math.pi)
        straight = centre + metric.coloured(rng.standard_normal((count, size)))
        outside = chains.evaluate(straight + bend.shift(straight))

        def log_reference(points: np.ndarray) -> np.ndarray:  # type: ignore[misc]
            return -(metric.whitened(points - bend.shift(points) - centre) ** 2).sum(-1) / 2 - constant

    held_out = take(draws, np.s_[:, half:])
    return bridged(*(found.log_density - log_reference(found.position) for found in (held_out, outside)))


def visited(chains: GradientChains) -> np.ndarray:
    """Some hundreds of the chains' next draws, in no order."""
    chunks = [chains.run(CHUNK) for _ in range(2)]
    return chains.problem.rng.permutation(end_to_end(concatenated(chunks, axis=1)).position.astype(float))


def unguided(problem: Problem) -> Estimator:
    """The likelihood that rests on no approximation."""
    return EXACT if problem.cheap == EXACT else WITNESS


def explore(problem: Problem) -> np.ndarray:
    """Points that roughly follow the posterior, by the cheapest likelihood that works."""
    with contextlib.suppress(NothingFits):
        if problem.cheap:
            return visited(warmed_up(problem, problem.cheap))
    return tempered(problem, unguided(problem))
