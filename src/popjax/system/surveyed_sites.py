"""Leave the sites that have no data out of a system, where that provably changes no posterior."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.model.data import Series, Survey
from popjax.model.parameters.space import Params
from popjax.model.placing import at_sites, data_at_sites, year_at_sites
from popjax.model.sides.columns import as_labels
from popjax.system.binding import bind
from popjax.system.independence import are_apart
from popjax.system.model_system import System
from popjax.system.paths import with_derived


def surveyed_only(system: System, survey: Survey) -> tuple[System, Survey]:
    """The system and its data on just the sites that some data read; or both as they are."""
    dimension = system.model.site_dimension
    if dimension is None or not len(positions := np.flatnonzero(_with_data(system, survey.series, dimension))):
        return system, survey
    positions = np.union1d(positions, [0, 1]) if len(positions) < 2 else positions  # one site alone would lose its axis
    if len(positions) >= len(system.classes.labels[dimension]) or not _may_leave_out(system, dimension):
        return system, survey
    series = data_at_sites(system.model, survey.series, dimension, positions)
    try:
        cut = bind(at_sites(system.model, dimension, positions), series)
    except InputError:  # the model names a site, or lists a value for each
        return system, survey
    return cut, dataclasses.replace(survey, series=series, everywhere=survey.series)


def _with_data(system: System, data: Mapping[str, Series], dimension: str) -> np.ndarray:
    labels = np.array(system.classes.labels[dimension])
    found = last_data(system, dimension) >= 0
    for name in (*system.model.sides, *(f"{group}_labels" for group in system.model.groups)):
        if name in data and dimension in data[name].columns:
            found |= np.isin(labels, as_labels(data[name].columns[dimension]))
        elif name in data and data[name].later_years is not None and dimension in system.model.requests[name].labels:
            found |= data[name].values.any((0, 1))
    return found


def last_data(system: System, dimension: str | None) -> np.ndarray:
    """For each site, the last step at which it has a survey, or a row that reads its state; -1 if there is none."""
    count, axis = (len(system.classes.labels[dimension]), system.classes.axis(dimension) + 1) if dimension else (1, 0)
    masks = [np.asarray(x) for x in system.present.values()]
    masks += [np.asarray(system.sides[name].weights)[..., 0] > 0 for name in system.layout.each_year]
    seen = np.zeros((system.steps, count), bool)
    for mask in masks:
        by_site = np.moveaxis(mask, axis, -1) if dimension else mask[..., None]
        if by_site.shape[-1] == count:
            seen |= by_site.reshape(system.steps, -1, count).any(1)
    return np.where(seen, np.arange(system.steps)[:, None], -1).max(0)


def _may_leave_out(system: System, dimension: str) -> bool:
    model, layout = system.model, system.layout
    varying = {name for name in system.space.parameters if dimension in system.coordinates(name)}
    if model.constraints or layout.path_readers or not all(system.space.separates(n, dimension) for n in varying):
        return False
    if varying and any(inspect.isroutine(p.prior.distribution) for p in system.space.parameters.values()):
        return False
    varying |= {name for name in system.values if dimension in model.requests[name].labels}
    for name, reads, pooled in layout.side_reads:
        own = model.sides[name].keeps_to_one_label(dimension, system.classes)
        opaque = any(map(callable, system.definitions.values()))
        if varying.intersection(reads) and (not own or dimension in pooled or opaque):
            return False
    return are_apart(system, dimension)[1]


def params_at(system: System, params: Params, dimension: str, positions: np.ndarray) -> Params:
    """Parameters with only these positions of a dimension."""
    axes = {name: list(system.coordinates(name)) for name in params}
    return {n: x.take(positions, axes[n].index(dimension)) if dimension in axes[n] else x for n, x in params.items()}


def view_at(system: System, dimension: str, positions: np.ndarray) -> System:
    """The year and its surveys on some of the sites, for use with `params_at`. It may be traced."""
    axis, count = system.classes.axis(dimension), len(system.classes.labels[dimension])

    def cut(tree: Any, axis: int) -> Any:
        return jax.tree.map(lambda x: x.take(positions, axis) if x.shape[axis] == count else x, tree)

    outputs = tuple(
        (name, tuple(len(positions) if i == len(shape) + axis + 1 and n == count else n for i, n in enumerate(shape)))
        for name, shape in system.layout.outputs
        if name not in system.model.derived
    )
    return dataclasses.replace(
        system,
        model=year_at_sites(system.model, dimension, positions),
        layout=dataclasses.replace(system.layout, outputs=outputs),
        values=cut(system.values, axis + 1),
        present=cut(system.present, axis + 1),
        sides={name: cut(system.sides[name], axis) for name in system.layout.each_year},
    )


def merged_path(
    system: System, params: Params, path: dict[str, Array], own: dict[str, Array], dimension: str, positions: Any
) -> dict[str, Array]:
    """A path at all sites, in which some have their `own` in place, and the derived quantities follow."""
    axis = system.classes.axis(dimension) + 1
    index = (..., positions, *[slice(None)] * (-axis - 1))
    replaced = {name: path[name].at[index].set(x) if path[name].shape[axis] > 1 else x for name, x in own.items()}
    return with_derived(system, params, path | replaced)
