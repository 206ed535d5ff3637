"""Draws of the cheap posterior: the first stage of every method that needs to know where the posterior lies."""

import contextlib

import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.tempering import tempered
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.chains.running import least_ess, run_until
from popjax.inference.kernels.base import CHUNK
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.targets import end_to_end
from popjax.likelihoods import choices


def settled_draws(
    chains: GradientChains, first: HamiltonianState, ess: float = settings.SETTLED_ESS
) -> tuple[HamiltonianState, int, float]:
    """The (chains, draws, ...) once the chains agree and have this `ess`, their thinning, and their least ESS."""
    return run_until(
        chains.problem,
        chains.run,
        lambda draws: least_ess(chains.problem, draws.position),
        max(ess, settings.SETTLED_ESS),
        chains.spent,
        kept=first,
        costly=chains.costly,
    )


def visited(chains: GradientChains) -> np.ndarray:
    """Some hundreds of the chains' next draws, in no order."""
    with chains.problem.runner.budget.portion(settings.TRIAL_SHARE):
        return chains.problem.rng.permutation(end_to_end(chains.run(2 * CHUNK)).position.astype(float))


def explore(problem: Problem) -> np.ndarray:
    """Points that roughly follow the posterior, by the cheapest likelihood that works."""
    with contextlib.suppress(NothingFits):
        if cheap := choices.differentiable(problem.system, problem.example):
            return visited(warmed_up(problem, cheap))
    return tempered(problem, choices.unguided(problem.system, problem.example))
