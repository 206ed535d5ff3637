"""The verdict on a posterior, whatever method made it: from its parameters, its states and its own figures."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from popjax.inference import settings
from popjax.inference.diagnostics.chains import ess_from_runs, mixing
from popjax.inference.diagnostics.second_opinion import second_opinion
from popjax.inference.posterior import Posterior
from popjax.inference.problem import Problem
from popjax.likelihoods.base import Likelihood
from popjax.model.parameters.space import cell_names

_CURES = (
    "Look for parameters that the data cannot separate (`fit.redundancy()`, `fit.correlations()`), and give those "
    "tighter priors, or simplify the model."
)


def reliable_k(draws: int) -> float:
    """The Pareto k above which that many weights cannot be trusted (Vehtari et al. 2024)."""
    return min(1 - 1 / math.log10(max(draws, 11)), 0.7)


def least_for_intervals(target_ess: float) -> float:
    """The bulk and tail ESS that every quantity needs."""
    return min(settings.LEAST_ESS, target_ess / 4)


def as_effective_draws(quantities: Iterable[np.ndarray], target_ess: float) -> float:
    """How near (chains, draws, ...) arrays are to the ESS for intervals and to a good R-hat, as an ESS.

    It reaches `target_ess` when they pass. R-hat's excess over 1 falls in proportion to the number of draws.
    """
    share = math.inf
    for bulk, tail, r_hat in map(mixing, quantities):
        least, excess = np.min([bulk, tail], initial=math.inf), np.max(r_hat, initial=1 + 1e-9) - 1
        share = min(share, least / least_for_intervals(target_ess), (settings.WORST_R_HAT - 1) / excess)
    return share * target_ess


def impossible_prior(share: float) -> list[str]:
    """The note for a prior of which this share cannot be run, if that is much."""
    note = (
        f"The estimates are unaffected, but about {share:.0%} of the prior is impossible, as is usual with vague ones: "
        "it gives a rate out of range, or counts too large to hold. That lowers the evidence, so narrow the priors "
        "before comparing models by it."
    )
    return [note] if share > 0.05 else []


def contradicted(posterior: Posterior) -> bool:
    """Whether the second opinion showed the posterior to be wrong."""
    return any(posterior.diagnostics.get(name, 0) > 0 for name in ("guide_shortfall", "missed_evidence"))


def judged(
    problem: Problem,
    posterior: Posterior,
    target_ess: float,
    likelihood: Likelihood | None = None,
    positions: np.ndarray | None = None,
    *,
    ordered: bool = True,
) -> Posterior:
    """The posterior with its `ess`, its worst R-hat and tail ESS, and its `problems`.

    Args:
        likelihood: what gave each draw its own, if that was meant to be exact. A second opinion is then sought.
        positions: the (draws, size) points with their latent scores, if the likelihood has any.
        ordered: whether each chain's draws are in Markov order. If not, the chains are independent runs.
    """
    if likelihood is not None and "log_likelihood" in posterior.sample_stats:
        opinion = second_opinion(problem, likelihood, posterior, positions)
        notes = (*posterior.decisions, *impossible_prior(opinion.get("impossible_prior", 0)))
        posterior = dataclasses.replace(posterior, diagnostics={**posterior.diagnostics, **opinion}, decisions=notes)
    if 0 < posterior.diagnostics.get("spoilt", 0) <= settings.MOST_SPOILT:
        note = f"{_dropped(posterior.diagnostics['invalid'])}. That is too few to fail the fit."
        posterior = dataclasses.replace(posterior, decisions=tuple(dict.fromkeys([*posterior.decisions, note])))
    figures = {name: mixing(values) for name, values in (posterior.params | posterior.paths).items()}
    if not ordered:
        for name, values in (posterior.params | posterior.paths).items():
            figures[name] = figures[name]._replace(bulk_ess=(by_runs := ess_from_runs(values)), tail_ess=by_runs)
    most = posterior.diagnostics.get("weights_ess", math.inf)
    ess = {name: np.minimum(found.bulk_ess, most) for name, found in figures.items()}
    tails, r_hats = ({name: getattr(found, part) for name, found in figures.items()} for part in ("tail_ess", "r_hat"))
    least = least_for_intervals(target_ess)

    def at_fault(values: Mapping[str, np.ndarray], limit: float, style: str, sign: int = 1) -> str:
        return _named(problem, values, lambda x: sign * (limit - x), style)

    problems = []
    if names := at_fault(r_hats, settings.WORST_R_HAT, ".2f", sign=-1):
        problems.append(f"The chains disagree: R-hat should be below {settings.WORST_R_HAT}, and is not for {names}.")
    if names := at_fault({name: ess[name] for name in posterior.params}, target_ess, ".0f"):
        problems.append(f"The effective sample size is short of the target of {target_ess:.0f} for {names}.")
    elif names := at_fault({name: np.minimum(ess[name], tails[name]) for name in ess}, least, ".0f"):
        problems.append(f"Intervals rest on fewer than {least:.0f} effective draws for {names}.")
    if problems:
        problems.append("The time ran out: allow more with `max_seconds`." if problem.runner.budget.ran_out else _CURES)
    worst = {
        "unmixed": bool(problems) or _has_poor_draws(posterior.diagnostics),
        "r_hat": max(float(x.max(initial=1)) for x in r_hats.values()),
        "tail_ess": min(float(x.min(initial=math.inf)) for x in tails.values()),
    }
    return dataclasses.replace(
        posterior,
        ess=ess,
        problems=(*_from_figures(posterior.diagnostics), *posterior.problems, *problems),
        diagnostics={**posterior.diagnostics, **worst},
    )


def _named(problem: Problem, values: Mapping[str, np.ndarray], excess: Any, style: str) -> str:
    """The quantities whose `excess` is positive, each by its worst cell: parameters first, and the worst first."""
    faults = []
    for name, array in values.items():
        if array.size and (worst := excess(array)).max() > 0:
            parameter = problem.space.parameters.get(name)
            label = cell_names(name, parameter.coordinates)[worst.argmax()] if parameter else f"the state '{name}'"
            faults.append((not parameter, -worst.max(), f"{label} ({array.flat[worst.argmax()]:{style}})"))
    texts = [text for *_, text in sorted(faults)]
    return ", ".join(texts[:5]) + (f" and {len(texts) - 5} more" if len(texts) > 5 else "")


def _dropped(share: float) -> str:
    return (
        f"For {share:.1%} of the draws, some particles met an invalid rate or a count too large for the float type, "
        "and were dropped"
    )


def _has_heavy_weights(figures: Mapping[str, Any]) -> bool:
    return figures.get("pareto_k", -math.inf) > reliable_k(figures.get("draws", 0))


def _has_poor_draws(figures: Mapping[str, Any]) -> bool:
    """Whether the sampler's own figures, and not the model's rates, are at fault."""
    diverged = figures.get("divergent", 0) > settings.MOST_DIVERGENT
    return _has_heavy_weights(figures) or diverged or figures.get("stuck", 0) > 0


def _from_figures(figures: Mapping[str, Any]) -> Iterator[str]:
    if figures.get("guide_shortfall", 0) > 0:
        yield (
            f"The guide is misled: unguided filters find the log likelihood {figures['guide_shortfall']:.1f} higher. "
            "Use the filter 'bootstrap'."
        )
    if figures.get("missed_evidence", 0) > 0:
        yield (
            f"Part of the posterior was missed: other parameters give a log evidence {figures['missed_evidence']:.2g} "
            "higher. Try the method 'smc2' with the filter 'bootstrap'."
        )
    if _has_heavy_weights(figures):
        yield f"The importance weights are heavy-tailed (Pareto k {figures['pareto_k']:.2f}). Try the method 'pmmh'."
    if figures.get("divergent", 0) > settings.MOST_DIVERGENT:
        yield (
            f"{figures['divergent']:.0%} of the trajectories diverged, so a narrow part of the posterior may be "
            "missed. Keep SDs away from zero with their priors, or write the effects as Normal priors."
        )
    if figures.get("stuck", 0) > 0:
        yield (
            f"{figures['stuck']} of the chains hardly moved, so a narrow part of the posterior has too many draws or "
            "too few. Give the SDs of random effects tighter priors, or try another seed."
        )
    if figures.get("spoilt", 0) > settings.MOST_SPOILT:
        yield f"{_dropped(figures['invalid'])}. Keep the rates in range, or use float64."
    if figures.get("at_bound", 0) > settings.MOST_AT_BOUND:
        yield (
            f"Counts reach the bound of {figures['bound']}, so the sum over them may miss part of the posterior. Use "
            "the filter 'bootstrap'."
        )
    if figures.get("unchecked"):
        yield "The time ran out before a second opinion could check the draws. Allow more with `max_seconds`."
    if figures.get("impossible", 0) > 0:
        yield "Some chains never found parameters that explain the data. Use more particles."
    if figures.get("founders", math.inf) < settings.LEAST_ESS:
        yield (
            f"Particle depletion: as few as {figures['founders']:,} of a run's starting particles have descendants. "
            "Use more particles, the option `look_ahead`, or the default method."
        )
