"""SIS that looks ahead at all the data, so that its particles are not used up on the way.

Parameters start from a law that is fitted to the cheap posterior. Each set is carried by a family of particles, which
are steered by the Gaussian likelihood of the remaining years and are resampled among themselves. The weights undo both
aids. Nothing is jittered, so the method is exact.
"""

import dataclasses
import math

import numpy as np

from popjax.inference import settings
from popjax.inference.adaptation.mixture import fit_mixture
from popjax.inference.adaptation.pilot import choose_filter
from popjax.inference.diagnostics.evidence import weighted, with_evidence
from popjax.inference.diagnostics.verdict import judged
from popjax.inference.diagnostics.weights import effective_size, normalised, pareto_k, resample
from popjax.inference.methods.exploring import explore
from popjax.inference.posterior import Posterior, assembled
from popjax.inference.problem import Problem
from popjax.inference.targets import take
from popjax.likelihoods import choices

_MOST_SETS, _TRIALS, _MOST_DRAWS = 2**17, 2, 4000


def looking_ahead(problem: Problem, particles: int, runs: int) -> Posterior:
    rng, budget, points = problem.rng, problem.runner.budget, explore(problem)
    likelihood, reasons = choose_filter(problem, points, aim=0.4)
    family = problem.cost(likelihood).particles
    sets = problem.filling(int(np.clip(particles // family, 256, _MOST_SETS)), likelihood)
    law, cheap = fit_mixture(rng, points), choices.differentiable(problem.system, problem.example)
    for trial in range(_TRIALS):  # the cheap posterior's own weights find its tails
        if not cheap or budget.is_spent():
            break
        problem.runner.progress("Fitting a start to the cheap posterior", trial / _TRIALS)
        with budget.portion(settings.TRIAL_SHARE):
            found = problem.evaluate_in_time(cheap, law.sample(rng, 8192))
        log_weights = found.log_posterior - law.log_density(found.points)
        capped = normalised(np.minimum(log_weights, np.logaddexp.reduce(log_weights) - math.log(len(log_weights)) / 2))
        weights = np.concatenate([np.full(len(points), 0.3 / len(points)), 0.7 * capped])
        law = fit_mixture(rng, np.concatenate([points, found.points]), weights)
    parts = []
    with budget.portion(0.4):  # the chosen ones must be run again
        for first in range(0, sets, 4096):
            problem.runner.progress("Sequential importance sampling", first / sets)
            found = problem.evaluate_in_time(likelihood, law.sample(rng, min(4096, sets - first)), 4 * runs)
            parts.append((found.points, found.seeds, found.log_posterior - law.log_density(found.points)))
            if budget.is_spent():
                break
    points, seeds, log_weights = map(np.concatenate, zip(*parts, strict=True))
    # The chosen families are run again for their paths, so that no history is kept for the others.
    sets = len(points)
    draws = min(sets, _MOST_DRAWS) // runs * runs
    chosen = resample(rng.random(), log_weights, draws)
    distinct, copies = np.unique(chosen, return_inverse=True)
    found = take(problem.evaluate(likelihood, points[distinct], seeds[distinct]), copies.reshape(runs, -1))
    figures = likelihood.figures() | {
        "draws": sets,
        "pareto_k": pareto_k(log_weights),
        "weights_ess": effective_size(log_weights),
    }
    posterior = with_evidence(problem, assembled(problem, "sis", found, figures), weighted(log_weights))
    summary = f"{sets * family:,} particles carried {sets:,} sets of parameters, and looked ahead."
    posterior = dataclasses.replace(posterior, decisions=(*reasons, summary, *posterior.decisions))
    return judged(problem, posterior, settings.LEAST_ESS, likelihood)
