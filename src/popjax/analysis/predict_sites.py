"""What a fit says of its whole history and of all its sites, those with no data too. It takes bounded memory."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.analysis.diagnosis import side_doubts
from popjax.analysis.fitted import POPULATION, Fitted, pooled
from popjax.execution.runner import Progress, Runner
from popjax.inference.diagnostics.chains import bulk_ess
from popjax.model.parameters.space import ParameterSpace
from popjax.model.placing import at_all_sites
from popjax.model.summaries import slope
from popjax.system.binding import bind
from popjax.system.model_system import System
from popjax.system.paths import summaries_of
from popjax.system.simulation import simulate_paths
from popjax.system.surveyed_sites import merged_path

_NUMBERS_AT_ONCE = 2**23
_STAGE = "Summing up all years and sites"


def whole_system(fit: Fitted) -> System:
    return fit.system if fit.survey.everywhere is None else bind(at_all_sites(fit.model), fit.survey.everywhere)


@dataclass(frozen=True)
class _Everywhere:
    """The task that extends one draw's path to all sites. Those that were `kept` in the fit have their own."""

    space: ParameterSpace
    summarise: bool

    @property
    def compile_fast(self) -> bool:
        return not self.space.places

    def __call__(self, shared: tuple[System, Any], point: Array, own: dict[str, Array], seed: Array) -> Any:
        (system, kept), params, path = shared, self.space.constrain(point)[0], own
        if kept is not None:
            simulated = {name: x[..., 0] for name, x in simulate_paths(system, params, seed, 1)[0].items()}
            path = merged_path(system, params, simulated, own, str(system.model.site_dimension), kept)
        return _summed_up(system, params, path) if self.summarise else (params, path)


def _summed_up(system: System, params: Any, path: dict[str, Array]) -> tuple[dict[str, Array], ...]:
    """The derived quantities and summaries that have no sites; and all that has, with the sites on the last axis."""
    summaries, dimension = summaries_of(system, params, path)[0], system.model.site_dimension
    derived = {name: path[name] for name in system.model.derived}
    if dimension is None:
        return {}, summaries, {}
    axis, count = system.classes.axis(dimension) + 1, len(system.classes.labels[dimension])

    def varies(name: str, x: Array) -> bool:
        return getattr(system.model.summaries.get(name), "by", None) is None and x.shape[axis] == count

    totals = jnp.moveaxis(path["n"], axis, -1).reshape(system.steps, -1, count).sum(1)
    derived = {name: x[-1] if name in system.layout.timeless and varies(name, x) else x for name, x in derived.items()}
    by_site = {name: jnp.moveaxis(x, axis, -1) for name, x in (derived | summaries).items() if varies(name, x)}
    for name, x in params.items():
        if dimension in (axes := list(system.coordinates(name))) and name in system.model.priors:
            by_site[name] = jnp.moveaxis(x, axes.index(dimension), -1)
    derived, summaries = ({name: x for name, x in part.items() if name not in by_site} for part in (derived, summaries))
    return derived, summaries | {POPULATION: totals.sum(1)}, by_site | {"n": totals, "n.slope": slope(totals.T)[:, 0]}


def _whole_points(fit: Fitted, whole: System, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The sites that were left out get effects from their priors."""
    if whole.space.size == fit.system.space.size:
        return points
    dimension, own = str(fit.model.site_dimension), fit.system.space.split(points)
    shapes = {name: x.shape[1:] for name, x in whole.space.split(np.zeros((1, whole.space.size))).items()}
    given = {name: x for name, x in own.items() if x.shape[1:] == shapes[name]}
    drawn = whole.space.sample(rng, len(points), given)
    for name, part in whole.space.split(drawn).items():
        if name not in given:
            axis = 1 + list(whole.coordinates(name)).index(dimension)
            np.moveaxis(part, axis, 0)[fit.model.places[dimension].rows] = np.moveaxis(own[name], axis, 0)
    return drawn


def extended(
    fit: Fitted, whole: System, index: np.ndarray, rng: np.random.Generator, summarise: bool = False
) -> Iterator[tuple[np.ndarray, Any]]:
    """For each batch of these draws: their points for the `whole` system, and their parameters and paths there."""
    runner, task, posterior = Runner(), _Everywhere(whole.space, summarise), fit.posterior
    kept = None if fit.survey.everywhere is None else fit.model.places[str(fit.model.site_dimension)].rows
    size = whole.steps * int(np.prod(whole.classes.shape)) + whole.space.size
    batch = runner.batch_for(size, 64)
    most = min(max(_NUMBERS_AT_ONCE // size, 2 * batch), len(index))
    most = -(-len(index) // -(-len(index) // most))  # so that the last is as large as the others, or nearly
    for first in range(0, len(index), most):
        rows = index[first : first + most]
        points = _whole_points(fit, whole, pooled(posterior.sample_stats["point"])[rows], rng)
        paths = {name: pooled(x)[rows] for name, x in posterior.paths.items()}
        seeds = rng.integers(2**32, size=(len(rows), 2), dtype=np.uint32)
        yield points, runner.map(task, (whole, kept), (points, paths, seeds), batch)


def completed(fit: Fitted, rng: np.random.Generator, progress: Progress) -> Fitted:
    """The fit with its summaries, its figures for every site, and any doubt that side data have about it."""
    posterior, (chains, draws) = fit.posterior, fit.posterior.paths["n"].shape[:2]
    rows = np.linspace(0, chains * draws - 1, 64).astype(int)
    doubts = side_doubts(
        fit.system, fit.survey.series, [{n: pooled(x)[i] for n, x in posterior.params.items()} for i in rows]
    )
    posterior = dataclasses.replace(posterior, problems=(*posterior.problems, *doubts))
    if not fit.model.summaries and not fit.model.site_dimension:
        return dataclasses.replace(fit, posterior=posterior)
    parts, moments, done = [], dict[str, np.ndarray](), 0
    progress(_STAGE, 0.0)
    for points, (*small, by_site) in extended(fit, whole_system(fit), np.arange(chains * draws), rng, summarise=True):
        parts.append(small)
        progress(_STAGE, (done := done + len(points)) / (chains * draws))
        for name, x in by_site.items():
            sums = np.stack([x.sum(0, dtype=float), np.einsum("i...,i...->...", x, x, dtype=float)])
            moments[name] = moments.get(name, 0) + sums / (chains * draws)
    derived, summaries = jax.tree.map(lambda *x: np.concatenate(x).reshape(chains, draws, *x[0].shape[1:]), *parts)
    most = posterior.diagnostics.get("weights_ess", np.inf)
    ess = {name: np.minimum(bulk_ess(x), most) for name, x in summaries.items()}
    ess |= {name: np.minimum(bulk_ess(x), most) for name, x in derived.items() if fit.survey.everywhere}
    failed = float(np.isnan(summaries.get(POPULATION, np.zeros((1, 1, 1)))).any(-1).mean())
    reason = f"In {failed:.1%} of the draws, a site met an invalid rate or too large a count. Narrow the priors."
    posterior = dataclasses.replace(
        posterior,
        paths=posterior.paths | derived,
        summaries=summaries,
        ess=posterior.ess | ess,
        by_site={
            name: np.stack([x[0], np.sqrt(np.maximum(x[1] - x[0] ** 2, 0))]).astype(np.float32)
            for name, x in moments.items()
        },
        problems=(*posterior.problems, *([reason] if failed > 0 else [])),
    )
    return dataclasses.replace(fit, posterior=posterior)
