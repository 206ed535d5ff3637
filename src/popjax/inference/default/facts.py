"""The facts about a problem that the plan reads."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from popjax.inference import settings
from popjax.inference.default.plan import Facts, Sum
from popjax.inference.problem import Problem
from popjax.likelihoods import choices
from popjax.likelihoods.base import Likelihood
from popjax.likelihoods.counts.bounds import sums_to_try
from popjax.likelihoods.counts.enumerated import ENUMERATED
from popjax.likelihoods.counts.partly_summed import PartlySummed
from popjax.likelihoods.counts.structure import sizes_seen
from popjax.likelihoods.gaussian.likelihood import Kalman
from popjax.likelihoods.scores.likelihood import Scores
from popjax.system.model_system import System
from popjax.system.protocol import outline


def facts_of(problem: Problem, kind: str | None, particles: int | None) -> Facts:
    """The facts, where the user may have named a `kind` of filter or its `particles`."""
    system, example = problem.system, problem.example
    scores, insists = Scores.of(system, example), kind == ENUMERATED
    kind = None if insists else kind
    shape = outline(system, example)
    free = not (kind or particles)
    kalman = Kalman() if scores.latent_size and system.has_working_form() else None
    filters = choices.unbiased(system, example, kind, particles)
    return Facts(
        parameters=problem.space.size,
        sums=_sums(problem, insists) if insists or (free and scores.latent_size) else (),
        filters=filters,
        unguided=_unguided(problem, filters) or filters,
        kalman=kalman,
        scores=scores if free or not scores.latent_size else None,
        kalman_work=problem.cost(kalman).work if kalman and free else 0.0,
        scores_work=problem.cost(scores).work,
        random_years=scores.later > 0,
        rounds=scores.rounds,
        typical_count=_typical_count(system) if isinstance(system, System) else math.inf,
        insists=insists,
        not_gaussian=why_not_gaussian(problem) if scores.latent_size and kind in (None, "bootstrap") else "",
        few_draws=free and choices.can_steer_locally(system, example),
        gradient_work=system.steps * (shape.size + shape.later_scores) ** 2 if kalman else math.inf,
    )


def _unguided(problem: Problem, filters: Sequence[Likelihood]) -> tuple[Likelihood, ...]:
    """Those that no approximation steers. On a long series, such as the blowflies', the cheapest comes first."""
    plain = [each for each in filters if not each.second_opinion()]
    return tuple(sorted(plain, key=lambda each: max(problem.filter_work(each), settings.WORTH_A_RIVAL)))


def why_not_gaussian(problem: Problem) -> str:
    """A reason to try particles before any linearisation, as a clause; empty if there is none."""
    system, shape = problem.system, outline(problem.system, problem.example)
    if not system.has_working_form():
        return "the observations have no Gaussian form"
    if not shape.later_scores or system.reads_path():
        return ""
    if shape.later_scores > settings.MANY_DRAWS_FOR_A_CLASS * shape.size:
        return "each step has many draws"
    wild = any(swings_wildly(values) for values in system.series() if len(values) and values.min() >= 0)
    return "the data swing too widely for a Gaussian approximation" if wild else ""


def swings_wildly(values: np.ndarray) -> bool:
    """Whether a series' high values are far above its low ones, and steady growth or decline is not the main cause."""
    logs, times = np.log1p(values, dtype=float), np.arange(len(values)) - (len(values) - 1) / 2
    about_trend = logs - times * (times @ logs) / max(times @ times, 1)
    whole, left = (np.ptp(np.quantile(x, [0.05, 0.95])) for x in (logs, about_trend))
    return bool(min(whole, 2 * left) > math.log(settings.WILD_SWING))


def _sums(problem: Problem, insists: bool) -> Iterator[Sum]:
    for narrow, wide, large in sums_to_try(problem.system, insists):
        if wide:
            yield Sum(narrow, (wide,), narrow.bound)
            continue
        cheap = PartlySummed(narrow, tuple(large.tolist()), Kalman())
        filters = choices.unbiased(cheap.large_sites(problem.system), problem.example)
        yield Sum(cheap, tuple(PartlySummed(narrow, cheap.large, each) for each in filters), narrow.bound)


def _typical_count(system: System) -> float:
    """The most animals that the data show at the median site, along the longest dimension that they tell apart."""
    by_dimension = [sizes_seen(system, name) for name in system.classes.names]
    seen = [sizes[sizes >= 0] for sizes in by_dimension]
    return min((float(np.sort(sizes)[len(sizes) // 2]) for sizes in seen if len(sizes)), default=math.inf)
