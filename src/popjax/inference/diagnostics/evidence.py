"""The evidence after Markov chains: by bridge sampling (Meng and Wong 1996), or by importance sampling."""

import dataclasses
import math

import numpy as np
from scipy import special

from popjax.inference.diagnostics.chains import mean_ess
from popjax.inference.diagnostics.weights import effective_size, log_mean
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem

WITHHELD = math.nan, math.nan
_PRECISION = 1e-6
_LEAST_OVERLAP = 15
"""With fewer effective draws than this in common, an error bar says nothing of what was missed."""


def bridged(inside: np.ndarray, outside: np.ndarray, least_overlap: float = _LEAST_OVERLAP) -> tuple[float, float]:
    """The log of a density's integral and its standard error, or `WITHHELD`.

    Args:
        inside: (chains, draws), the log ratio of the density to a normalised reference, at its own draws. The
            reference must not have been fitted to these.
        outside: the same at independent draws of the reference.
    """
    if not np.isfinite(inside).all() or not np.isfinite(outside).any():
        return WITHHELD

    def imbalance(log_evidence: float) -> float:
        return special.expit(outside - log_evidence).mean() - special.expit(log_evidence - inside).mean()

    low, high = float(min(inside.min(), outside.max())) - 50, float(max(inside.max(), outside.max())) + 50
    while low + _PRECISION < (estimate := (low + high) / 2) < high:  # SciPy's solvers take longer to import
        low, high = (estimate, high) if imbalance(estimate) > 0 else (low, estimate)
    ours, theirs = special.expit(estimate - inside), special.expit(outside - estimate)
    counts = float(mean_ess(ours)), theirs.size
    if theirs.mean() * min(counts) < least_overlap:
        return WITHHELD
    return estimate, math.sqrt(sum(x.var() / x.mean() ** 2 / n for x, n in zip((ours, theirs), counts, strict=True)))


def weighted(log_weights: np.ndarray) -> tuple[float, float]:
    """The log of the mean of independent importance weights and its standard error, or `WITHHELD`."""
    return log_mean(log_weights) if effective_size(log_weights) >= 3 * _LEAST_OVERLAP else WITHHELD


def with_evidence(problem: Problem, posterior: Posterior, *factors: tuple[float, float]) -> Posterior:
    """The posterior with the evidence that is the product of independent estimates, each a log and its error."""
    logs, errors = np.array([*factors, (-problem.log_prior_mass, problem.log_prior_mass_variance**0.5)]).T
    if np.isnan([logs, errors]).any():
        reason = (
            "The evidence is withheld: no simple law overlaps this posterior enough for an estimate with an honest "
            "error. A higher target ESS may give one."
        )
        reason = "The evidence is withheld: the time ran out." if problem.runner.budget.ran_out else reason
        return dataclasses.replace(posterior, decisions=(*posterior.decisions, reason))
    return dataclasses.replace(posterior, log_evidence=float(logs.sum()), log_evidence_error=math.hypot(*errors))
