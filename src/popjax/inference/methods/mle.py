"""The methods `mle` and `if2`: an estimate, with draws from the normal law that its standard errors describe."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from popjax.errors import InputError, located
from popjax.inference import settings
from popjax.inference.adaptation.warm_up import warmed_up
from popjax.inference.chains.gradient import GradientChains
from popjax.inference.default.facts import why_not_gaussian
from popjax.inference.maximum_likelihood import by_gradients, by_particles
from popjax.inference.maximum_likelihood.by_gradients import Marginal
from popjax.inference.maximum_likelihood.unknowns import Optimum, Unknowns, coordinates_of
from popjax.inference.methods.exploring import visited
from popjax.inference.posterior import Posterior, by_path
from popjax.inference.problem import Problem
from popjax.inference.targets import take
from popjax.likelihoods import choices
from popjax.likelihoods.base import Likelihood
from popjax.likelihoods.scores.likelihood import needs_no_filter

Values = Mapping[str, Any]

_DRAWS, _DRAWS_WITH_MANY_PARTICLES = 1000, 400


def mle(
    problem: Problem,
    *,
    use_prior: bool = False,
    filter: str | None = None,
    particles: int | None = None,
    start: Values | Sequence[Values] | None = None,
    fixed: Values | None = None,
    random: Collection[str] | None = None,
) -> Posterior:
    """The maximum likelihood estimate, with random effects integrated out.

    Args:
        use_prior: find the MAP estimate instead.
        filter, particles: by default, chosen.
        start: starting values for some or all of the parameters, or a list of such.
        fixed: values at which to hold some parameters.
        random: the parameters to integrate out; by default, the random effects.
    """
    unknowns, given = Unknowns.of(problem, fixed, random, use_prior), _starts(problem, start)
    reasons: tuple[str, ...] = ()
    if not (cheap := cheap_likelihood(problem, unknowns, filter)):
        best = by_particles.maximum(problem, unknowns, given, particles=particles)
        cheap = choices.differentiable(problem.system, problem.example)
        if best.error < settings.WORST_ERROR or not cheap or problem.runner.budget.ran_out:
            return _about(problem, "mle", unknowns, best, fixed)
        reasons = ("Iterated filtering was left, because the bootstrap filter is too noisy at its best point.",)
    chains = warmed_up(problem, cheap)
    explored = visited(chains)
    problem.runner.budget.ran_out = False  # hurried exploring only makes a poorer start
    starts = None if start is None else np.where(np.isnan(given), explored.mean(0), given)
    best = by_gradients.maximum(Marginal(chains, unknowns, explored), starts, kind=filter, particles=particles)
    return _about(problem, "mle", unknowns, best._replace(notes=reasons), fixed)


def if2(
    problem: Problem,
    *,
    use_prior: bool = False,
    particles: int | None = None,
    starts: int = by_particles.STARTS,
    sweeps: int | None = None,
    start: Values | Sequence[Values] | None = None,
    fixed: Values | None = None,
) -> Posterior:
    """The maximum likelihood estimate by iterated filtering, which needs no gradient and no Gaussian form.

    Args:
        use_prior, start, fixed: as for `mle`.
        particles: in each run; 1,024 by default.
        starts: how many runs to make side by side.
        sweeps: through the data, in each run. By default they go on until the likelihood has stopped rising.
    """
    if starts < 1 or (sweeps is not None and sweeps < 1):
        raise InputError("iterated filtering needs at least one start and one sweep.")
    unknowns = Unknowns.of(problem, fixed, None, use_prior)
    if unknowns.random:
        raise InputError(_NEEDS_GRADIENTS.format(unknowns.random[0]))
    best = by_particles.maximum(problem, unknowns, _starts(problem, start), starts, particles, sweeps)
    return _about(problem, "if2", unknowns, best, fixed)


_NEEDS_GRADIENTS = (
    "iterated filtering cannot integrate out the random effect '{}'. Draw it in a process; or use the method 'mle', "
    "on a model with a Gaussian form."
)


def cheap_likelihood(problem: Problem, unknowns: Unknowns, kind: str | None = None) -> Likelihood | None:
    """The likelihood to climb by its gradient; None if iterated filtering should come first."""
    system, example = problem.system, problem.example
    cheap = choices.differentiable(system, example)
    if unknowns.random and not cheap:
        raise InputError(_NEEDS_GRADIENTS.format(unknowns.random[0]))
    needs_gradients = unknowns.random or system.reads_path() or unknowns.free.sum() > settings.FEW_PARAMETERS
    by_particles = why_not_gaussian(problem) and kind in (None, "bootstrap") and not needs_no_filter(system, example)
    return None if by_particles and not needs_gradients else cheap


def aic(problem: Problem, explored: np.ndarray) -> float:
    """Akaike's criterion, with the likelihood maximised from the `explored` points."""
    unknowns = Unknowns.of(problem)
    with np.errstate(all="ignore"):
        if cheap := cheap_likelihood(problem, unknowns):
            best = by_gradients.maximum(Marginal(GradientChains(problem, cheap), unknowns, explored.astype(float)))
        else:
            best = by_particles.maximum(problem, unknowns, problem.rng.choice(explored, by_particles.STARTS))
    return float(2 * unknowns.free.sum() - 2 * best.log_likelihood)


def _starts(problem: Problem, start: Values | Sequence[Values] | None) -> np.ndarray:
    """(starts, size), with NaN where no value was given."""
    with located("start"):
        listed = [start or {}] if isinstance(start, Mapping | None) else start
        return np.array([coordinates_of(problem, values) for values in listed or [{}]])


def _about(problem: Problem, method: str, unknowns: Unknowns, best: Optimum, fixed: Values | None) -> Posterior:
    """The result: draws about the optimum, each with a state path from its own filter."""
    names, notes, problems = problem.space.free_names, list(best.notes), list[str]()
    flat = np.abs(best.flat).argmax(0)
    edges = _at_an_end(problem, best, flat)
    if edges.any():
        notes.append(
            f"The maximum lies at the end of the range of {_listed(names, np.flatnonzero(edges))}. No standard error "
            "holds there, so those draws stay at the estimate; `profile` gives an interval."
        )
    if len(blind := flat[~edges[flat]]):
        problems.append(
            f"The likelihood is flat along {_listed(names, blind)}, so the standard errors cannot be trusted. Fix one "
            "of them, or use the MAP estimate, or the default method."
        )
    if not best.error < settings.WORST_ERROR:
        problems.append(f"The log likelihood has a Monte Carlo error of {best.error:.2g}. Use more `particles`.")
    if problem.runner.budget.ran_out:
        problems.append("The time ran out, so this may not be the maximum. Allow more with `max_seconds`.")
    if unknowns.random:
        notes.append(
            f"The random effects {', '.join(unknowns.random)} were integrated out: by a normal approximation for the "
            "estimate and its errors, and by importance sampling for the log likelihood."
        )
    peak = "MAP" if unknowns.use_prior else "maximum"
    notes.append(f"The log likelihood at the {peak} is {best.log_likelihood:.2f} +/- {best.error:.2f}.")
    draws = _with_paths(problem, best._replace(factor=best.factor * ~edges[:, None]))
    params, paths = problem.params(draws.points), by_path(draws.extras["path"])
    figures = {
        "log_likelihood": best.log_likelihood,
        "log_likelihood_error": best.error,
        **({} if unknowns.use_prior else {"aic": float(2 * unknowns.free.sum() - 2 * best.log_likelihood)}),
        "estimate": problem.flat_params(best.point[None])[0].tolist(),
        "random": list(unknowns.random),
        "fixed": dict(fixed or {}),
    }
    return Posterior(
        method,
        params,
        paths,
        {name: np.full(value.shape[2:], draws.points.shape[1]) for name, value in (params | paths).items()},
        approximation="These draws are the normal approximation about the maximum, and not a posterior.",
        problems=tuple(problems),
        decisions=tuple(notes),
        diagnostics=best.likelihood.figures() | figures,
        sample_stats={"point": draws.points},
    )


def _at_an_end(problem: Problem, best: Optimum, flat: np.ndarray) -> np.ndarray:
    """For each coordinate, whether the likelihood leaves it loose where going further out no longer moves its value."""
    loose = np.isin(np.arange(len(best.point)), flat) | (np.linalg.norm(best.factor, axis=1) > 1)
    ends = np.zeros(len(loose), bool)
    for index in np.flatnonzero(loose):
        points = np.tile(best.point, (3, 1))
        points[:, index] *= [0, 1, 3]
        inward, outward = np.abs(np.diff(problem.flat_params(points), axis=0)).max(1)
        ends[index] = outward < inward / 20
    return ends


def _listed(names: Sequence[str], positions: np.ndarray) -> str:
    return ", ".join(dict.fromkeys(names[i] for i in positions))


def _with_paths(problem: Problem, best: Optimum) -> Any:
    """One chain of draws from the normal law, less those at which the data are impossible."""
    count = _DRAWS if problem.cost(best.likelihood).particles < by_particles.PARTICLES else _DRAWS_WITH_MANY_PARTICLES
    half = problem.rng.standard_normal((count // 2, best.factor.shape[1])) @ best.factor.T
    points = best.point + np.stack([half, -half], axis=1).reshape(count, -1)
    points[:2] = best.point
    with problem.runner.budget.portion(0.5):
        found = problem.evaluate_in_time(best.likelihood, points, least=8, paths=True)
    possible = np.isfinite(found.log_posterior)
    if possible.sum() < 2:
        raise InputError("no parameters were found that explain the data. Give a `start`, or use more `particles`.")
    return take(found, np.flatnonzero(possible)[None])
