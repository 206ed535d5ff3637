"""Find the independent sites of a system, and the moments of its year at which the counts are all that matters."""

import functools
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from popjax.errors import InputError
from popjax.likelihoods.counts.readings import NotEnumerable
from popjax.likelihoods.counts.traced import TracedYear
from popjax.model.parameters.space import Params
from popjax.random import small_count_densities
from popjax.system.independence import are_apart
from popjax.system.model_system import System
from popjax.system.protocol import outline
from popjax.system.surveyed_sites import last_data, params_at, view_at


class Segment(NamedTuple):
    """A run of processes, with the scalar `draws` that it makes at a site and the `surveys` made within it.

    It is `branching` if each animal leaves survivors and young whatever the others do, and `alike` if it then does so
    in the same way at all sites.
    """

    span: range
    draws: int
    surveys: tuple[str, ...]
    branching: bool = False
    alike: bool = False


@dataclass(frozen=True, eq=False)
class Structure:
    """
    Attributes:
        dimension: that of the sites; None if the whole population is one.
        watched: the positions of the sites that have data, if the others can be left out.
        last: for each of those, its last step with data.
        segments: the first year, and then the parts of a later one.
        separable: whether each site reads only its own inputs, so that some can be run alone.
        with_shared: whether the surveys that see no site are part of the sum.
    """

    dimension: str | None
    watched: np.ndarray | None
    last: np.ndarray
    classes: int
    segments: tuple[Segment, ...]
    large_counts: bool
    separable: bool
    with_shared: bool = True

    def view(self, system: System, params: Params) -> tuple[System, Params]:
        system = system.measuring("density" if self.large_counts else "few")
        if self.dimension is None or self.watched is None:
            return system, params
        return view_at(system, self.dimension, self.watched), params_at(system, params, self.dimension, self.watched)

    def axis(self, system: System) -> int | None:
        return None if self.dimension is None else system.classes.axis(self.dimension)

    def work(self, bound: int) -> float:
        """How many pairs of a state and an outcome a site has in a year, or in its first."""
        sizes = [float(bound + 1) ** min((self.classes if i else 0) + s.draws, 50) for i, s in enumerate(self.segments)]
        for i in (i for i, segment in enumerate(self.segments) if segment.branching):
            sizes[i] = (bound + 1) ** 2 * (1 / min(len(self.last), 8) if self.segments[i].alike else 2)
        return max(sizes[0], sum(sizes[1:]))


def example_params(system: System) -> Params:
    return {name: np.ones(p.shape, jnp.result_type(float)) for name, p in system.space.parameters.items()}


def sizes_seen(system: System, dimension: str | None) -> np.ndarray:
    """For each site, about the most animals that its data show: -1 with none, and infinite if they are not counts."""
    layout, model, parts = system.layout, system.model, []
    for name in set(model.surveys) - layout.stateless:
        values = np.asarray(system.values[name])[-system.steps :] if model.requests[name].kind == "count" else np.inf
        parts.append(np.where(system.present[name], values, -1.0))
    for name in layout.each_year:
        values, weights = (np.asarray(x)[..., 0] for x in system.sides[name][:2])
        read = model.requests[name].layout
        sizes = (
            np.where(weights > 0, values, 0).max(1)
            if read["trials"]
            else (weights * values).sum(1) / weights.sum(1).clip(1)
        )
        parts.append(np.where(weights.any(1), sizes if read["kind"] == "count" else np.inf, -1.0))
    count, axis = (len(system.classes.labels[dimension]), system.classes.axis(dimension) + 1) if dimension else (1, 0)
    by_site = [np.moveaxis(x, axis, -1) if dimension else x[..., None] for x in parts]
    return functools.reduce(np.maximum, (x.reshape(-1, x.shape[-1]).max(0) for x in by_site), np.full(count, -1.0))


def structure_of(system: System, most_classes: int) -> Structure:
    if system.reads_path():
        raise NotEnumerable("marked animals or a Likelihood read its hidden state")
    if system.steps < 2:
        raise NotEnumerable("it has just one year")
    dimension, separable, segments = _sites(system, most_classes)
    last = last_data(system, dimension)
    counts = [system.values[name] for name in system.model.surveys]
    counts += [system.sides[name].values for name in system.layout.each_year]
    large = max((np.asarray(x).max() for x in counts), default=0) > small_count_densities.MOST
    whole = Structure(dimension, None, last, math.prod(system.classes.shape) // len(last), segments, large, separable)
    narrow = narrowed(system, whole, last >= 0) if (last < 0).any() else None
    return whole if narrow is None else replace(narrow, with_shared=True)


def _sites(system: System, most_classes: int) -> tuple[str | None, bool, tuple[Segment, ...]]:
    """The longest dimension whose sites are independent, whether they read only their own inputs, and the segments."""
    sizes, total = dict(zip(system.classes.names, system.classes.shape, strict=True)), math.prod(system.classes.shape)
    for dimension in sorted(sizes, key=sizes.__getitem__, reverse=True):
        if 1 < sizes[dimension] >= total / most_classes:
            apart, separable = are_apart(system, dimension)
            if apart:
                return dimension, separable, _segments(system, dimension, sizes[dimension])
    if total > most_classes:
        raise NotEnumerable(f"it has no independent sites of up to {most_classes} classes each")
    return None, False, _segments(system, None, 1)


def narrowed(system: System, structure: Structure, chosen: np.ndarray) -> Structure | None:
    """The structure of just the `chosen` sites, with no survey that they share; None if they cannot be run alone."""
    if not structure.separable:
        return None
    last = np.where(chosen, last_data(system, structure.dimension), -1)
    own, idle = np.flatnonzero(last >= 0), np.flatnonzero(last < 0)
    # Idle sites keep the axis of one site alone, and fill a CPU's last vector, which would otherwise go one by one.
    watched = np.union1d(own, idle[: -len(own) % 16 if len(own) > 16 else max(2 - len(own), 0)])
    parts = [part for part in (watched, np.flatnonzero(~chosen)) if len(part)]
    if not all(_can_view(system, structure.dimension, part) for part in parts):
        return None
    return replace(structure, watched=watched, last=last[watched], with_shared=False)


def _can_view(system: System, dimension: Any, watched: np.ndarray) -> bool:
    try:
        outline(view_at(system, dimension, watched), params_at(system, example_params(system), dimension, watched))
    except InputError:  # the model names a site
        return False
    return True


def _segments(system: System, dimension: str | None, sites: int) -> tuple[Segment, ...]:
    """The year is cut wherever nothing later reads an earlier count or draw, except through the counts."""
    year, names = TracedYear(system, dimension, sites), list(system.model.year)
    if year.depends(year.memory, [*year.counts, *year.marks]):
        raise NotEnumerable("it remembers counts or draws from earlier years")
    after = {name: system.model.observations[name].after for name in year.measures}
    moments = {name: len(names) if process is None else names.index(process) + 1 for name, process in after.items()}
    cuts = [0]
    for i in range(1, len(names) + 1):
        later = year.reads[i:], [x for name, x in year.measures.items() if moments[name] > i]
        earlier = [*year.counts[:i], *year.marks[:i]]
        if (i == len(names) or year.draws[i]) and not year.depends(later, earlier):
            cuts.append(i)
            moments |= {n: i - 1 for n, x in year.measures.items() if moments[n] == i and year.depends(x, earlier)}
    segments = [Segment(range(1), year.first_draws, tuple(year.measures))]
    for start, end in itertools.pairwise([*cuts, len(names) + 1]):
        span, draws = range(start, min(end, len(names))), sum(year.draws[start:end])
        surveys = tuple(name for name, moment in moments.items() if start <= moment < end)
        branching = math.prod(system.classes.shape) == sites and draws == 2 and not surveys and year.is_branching(span)
        segments.append(Segment(span, draws, surveys, branching, branching and year.is_alike(span)))
    return tuple(segments)
