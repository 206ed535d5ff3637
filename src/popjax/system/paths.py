"""What is read from recorded state paths: surveys, side data, derived quantities and summaries."""

import functools
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import located, one_of
from popjax.model.context import Context
from popjax.model.data import Series
from popjax.model.draws import Draw
from popjax.model.names import Unavailable
from popjax.model.parameters.space import Params
from popjax.model.sides.following import ONE_ANIMAL
from popjax.model.summaries import Summary, over_years, summarised
from popjax.system.pieces import HELD_START
from popjax.system.year import survey_measure

if TYPE_CHECKING:
    from popjax.system.model_system import System


def surveys_on_path(
    system: "System", draw: Draw, params: Params, path: Mapping[str, Array], t: Any, first: bool = False
) -> dict[str, Any]:
    """Each survey's `measure` at step t of recorded paths, which have steps first and particles last."""
    context, measures = system.context(params, t, draw), {}
    context.values.update(
        {name: path[name][t] for name, _ in system.layout.outputs if name not in system.model.derived}
    )
    if not first:
        context.values["start"] = path[HELD_START][t] if system.layout.times else path["n"][t - 1]
    for name in system.model.surveys:
        context.values["n"] = path.get(f"surveyed.{name}", path["n"])[t]
        measures[name] = survey_measure(system, name, context, draw, t, first)
    return measures


def years_context(
    system: "System",
    params: Params,
    path: Mapping[str, Array] | None,
    first: int,
    count: int,
    surveyed: str | None = None,
) -> Context:
    """The context with these years on the last axis. One `path` gives it as much of the state as they all have."""
    step = first - system.layout.first_year
    context = system.context(params, step + np.arange(count))
    if path is None or step < 0:
        return context
    sources = {name: name for name in ("n", *system.outputs) if name not in system.model.derived}
    sources |= {"n": f"surveyed.{surveyed}"} if surveyed else {}
    sources |= {ONE_ANIMAL: f"surveyed.{ONE_ANIMAL}"}
    for name, key in sources.items():
        if key in path and (step or (name in system.layout.named_at_first and not surveyed)):
            context.values[name] = jnp.moveaxis(path[key][step : step + count], 0, -1)
    if step:
        context.values["start"] = jnp.moveaxis(path["n"][step - 1 : step - 1 + count], 0, -1)
    return context


def with_derived(system: "System", params: Params, path: Mapping[str, Array]) -> dict[str, Array]:
    """One path with its derived quantities worked out afresh."""
    first, found = system.layout.first_year, dict(path)
    contexts = (
        years_context(system, params, path, first, 1),
        years_context(system, params, path, first + 1, system.steps - 1),
    )
    for name in system.model.derived:
        try:
            start = jnp.nan if name in system.layout.undefined_at_first else contexts[0].lookup(name)
        except Unavailable:
            start = jnp.nan
        parts = zip((start, contexts[1].lookup(name)), (1, system.steps - 1), strict=True)
        years = [jnp.broadcast_to(x, (*path[name].shape[1:], count)) for x, count in parts]
        found[name] = jnp.moveaxis(jnp.concatenate(years, -1), -1, 0)
    return found


def summaries_of(system: "System", params: Params, path: Mapping[str, Array]) -> tuple[dict[str, Array], Context]:
    """The model's summaries of one path, and the context in which they were read."""
    path = {name: x[-1:] if name in system.layout.timeless else x for name, x in path.items()}
    context = over_years(system.context(params, np.arange(system.steps)), system.years, path)
    found = {}
    for name, given in system.model.summaries.items():
        with located(f"summary '{name}'"), context.noting(name):
            summary, records = given if isinstance(given, Summary) else Summary(given), None
            if summary.by is not None:
                labels = system.groups[one_of("group", summary.by, system.groups)]
                columns = system.places[summary.by].columns if summary.by in system.places else {}
                records = Series(np.ones(len(labels)), None, columns={summary.by: np.array(labels), **columns})
            found[name] = summarised(summary, context, records)
    return found, context


def side_total(system: "System", names: Collection[str], params: Params, path: Mapping[str, Array] | None) -> Array:
    """The log likelihood of the side data that have these names."""
    total, years = jnp.zeros(()), functools.partial(years_context, system, params, path)
    for name, plan in system.layout.sides:
        if name in names:
            with located(f"observation '{name}'"):
                total += system.model.sides[name].total(years, plan, system.sides[name])
    return total
