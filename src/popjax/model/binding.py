"""Join a model to its data, and check that each has what the other needs."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from popjax.errors import USE_FLOAT64, InputError, located
from popjax.model.context import LONGEST_LAG, STATE, Context, Unavailable
from popjax.model.data import Series
from popjax.model.draws import Expected
from popjax.model.model import Model
from popjax.model.observe.side import Cohorts, Likelihood
from popjax.model.parameters import ParameterSpace, Params
from popjax.model.system import Layout, System
from popjax.random.numerics import count_limit

MOST_YEARS = 20_000

Data = Mapping[str, Series]
Reads = set[tuple[str, int]]


def bind(model: Model, data: Data, *, checked_from: int = 0) -> System:
    """The system for a model and its variables. A forecast checks just the processes' inputs, from step
    `checked_from` on.
    """
    layout = _calendar(model, data)
    space = _space(model, layout.calendar_start, layout.first_year + layout.steps, jnp.result_type(float))
    years = np.arange(layout.calendar_start - LONGEST_LAG, layout.first_year + layout.steps)
    values, present, tallies = {}, {}, {}
    for name, request in model.requests.items():
        if request.kind == "cohorts":
            values[name], present[name] = _square(data[name])
            tallies[name] = model.observations[name].tallied(values[name])  # type: ignore[union-attr]
            continue
        aligned = data[name].on(years)
        categories = aligned.shape[1:2] if len(request.columns) > 1 else ()
        aligned = aligned.reshape(len(years), *categories, *model.structure.shape_by(list(request.labels)))
        values[name] = np.nan_to_num(aligned, nan=1.0)
        if name in model.surveys:
            present[name] = _present(model, name, data[name], aligned[-layout.steps :], layout)
    values, tallies = jax.tree.map(lambda x: np.asarray(x, jnp.result_type(float)), (values, tallies))
    return _surveyed(System(model, space, layout, *jax.device_put((values, present, tallies))), data, checked_from)


def _calendar(model: Model, data: Data) -> Layout:
    rows = [years for name in model.surveys if (years := data[name].years) is not None]
    marked = {name: data[name] for name, part in model.observations.items() if isinstance(part, Cohorts)}
    if not rows:
        raise InputError("the model has no yearly observation, so it has no years. Add one.")
    earliest = min(int(years.min()) for years in rows)
    first = model.first_year if isinstance(model.first_year, int) else earliest - (model.first_year == "before")
    last = max(int(np.max(years)) for years in [*rows, *(series.later_years for series in marked.values())])  # type: ignore[arg-type]
    if not 0 <= last - first < MOST_YEARS:
        raise InputError(f"the years run from {first} to {last}; from 1 to {MOST_YEARS:,} are allowed. Correct them.")
    cohorts = tuple((name, int(np.min(series.years))) for name, series in marked.items())  # type: ignore[arg-type]
    return Layout(first, last - first + 1, min([first, *dict(cohorts).values()]), cohorts)


@functools.lru_cache(maxsize=64)
def _space(model: Model, start: int, end: int, precision: Any) -> ParameterSpace:
    """One space for each model, calendar and `precision`, so that its systems share compiled code."""

    def holds(params: Params) -> Any:
        """Each constraint in each class, and in each year for which its parameters have values."""
        system, results = System(model, space, Layout(start, end - start, start), {}, {}), []
        with located("constraints"):
            for rule in model.constraints:
                context = system.calendar_context(params)
                met = jnp.asarray(context.rate(rule)) > 0
                lacking = [_gaps(system, {}, name, system.years - lag) for name, lag in context.reads]
                results.append(jnp.ravel(met | np.any(lacking, axis=0) if np.any(lacking) else met))
        return jnp.concatenate(results)

    coordinates = {"year": range(start, end), "interval": range(start, end - 1), **model.structure.labels}
    space = ParameterSpace(model.priors, coordinates, holds if model.constraints else None)
    return space


def _square(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Cohorts with a row and a column for every year, and which years were surveyed."""
    assert series.years is not None and series.later_years is not None
    years = np.arange(series.years.min(), series.later_years.max())
    surveyed = np.isin(years + 1, series.later_years)
    counts = np.zeros((len(years), len(years) + 1))
    counts[:, np.append(surveyed, True)] = np.nan_to_num(series.on(years))
    return counts, surveyed


def _present(model: Model, name: str, series: Series, aligned: np.ndarray, layout: Layout) -> np.ndarray:
    observation, present = model.surveys[name], ~np.isnan(aligned)
    present[0] &= not observation.skip_first
    assert series.years is not None
    early = series.years[
        (series.years < layout.first_year) & ~np.isnan(series.values).reshape(len(series.years), -1).all(1)
    ]
    if len(early):
        raise InputError(
            f"{series.source} has data for {early[0]}, before `first_year`. Remove them, or start earlier."
        )
    if observation.kind == "count" and np.nanmax(aligned, initial=0) >= count_limit():
        raise InputError(f"{series.source} has counts too large for float32 to hold. {USE_FLOAT64}")
    flat = present.reshape(len(present), -1)
    for step in np.flatnonzero(flat.any(1) & ~flat.all(1) & observation.joint):
        place = series.place(layout.first_year + int(step), int(flat[step].argmin()))
        raise InputError(f"{place}: a composition needs all of a year's cells, or none. Write 0 for an empty class.")
    return present


def _surveyed(system: System, data: Data, checked_from: int) -> System:
    """Trace the model once, to learn what each part reads and makes."""
    model, found = system.model, dict[Any, Any]()
    likelihoods = {name: part for name, part in model.observations.items() if isinstance(part, Likelihood)}

    def trace() -> None:
        params = {name: jnp.ones(parameter.shape) for name, parameter in system.space.parameters.items()}
        if system.space.allowed:
            system.space.allowed(params)
        draw = Expected(2)
        first, later = system.context(params, 0, draw), system.context(params, jnp.ones((), int), draw)
        state = system.next_year(later, draw, system.first_year(first, draw), 1)
        found.update(first=first, later=later, outputs=tuple((n, x.shape[:-1]) for n, x in state.outputs.items()))
        for name in model.derived:
            with later.noting(name):
                later.lookup(name)
            with first.noting(name), contextlib.suppress(Unavailable):
                first.lookup(name)
        for name, part in likelihoods.items():
            found["likelihood", name] = context = system.calendar_context(params)
            with located(f"observation '{name}'"):
                context.rate(part.log_likelihood)
        found["whole"] = draw.drew_counts
        system.side_log_likelihood(params)
        for name, _ in system.layout.cohorts:
            found[name, "cohort"] = context = system.cohort_context(name, params)
            model.observations[name].chances(context, system.present[name])  # type: ignore[union-attr]

    jax.eval_shape(trace)
    first, later = found["first"], found["later"]
    timed = {"year", STATE[0], *model.requests}
    timed |= {name for name, p in system.space.parameters.items() if p.timed}
    layout = dataclasses.replace(
        system.layout,
        outputs=found["outputs"],
        stateless=frozenset(name for name in model.surveys if STATE not in later.noted[name]),
        unseen_at_first=frozenset(name for name in model.surveys if not np.asarray(system.present[name])[0].any()),
        survey_reads=tuple((name, tuple(sorted({read for read, _ in later.noted[name]}))) for name in model.surveys),
        timeless=frozenset(name for name in model.derived if not timed & {read for read, _ in later.noted[name]}),
        undefined_at_first=frozenset(
            name
            for name in model.derived
            if any(_gaps(system, data, read, system.years[:1] - lag).any() for read, lag in first.noted[name])
        ),
        process_reads=tuple(sorted(later.reads)),
        likelihood_reads=frozenset(read for name in likelihoods for read, _ in found["likelihood", name].reads),
        heavy_tailed=bool(later.heavy_tailed),
        whole_animals=found["whole"],
    )
    counted = {
        name: _counted_years(system, data, name, found["likelihood", name].reads)
        for name in likelihoods
        if any(_is_yearly(system, data, read) for read, _ in found["likelihood", name].reads)
    }
    if checked_from == 0:
        _check_first_year(system, data, first)
        for name in model.surveys:
            _check_reads(system, data, later.noted[name], system.years, f"'{name}'", np.asarray(system.present[name]))
        for name, released in layout.cohorts:
            years = released + 1 + np.arange(len(system.present[name]))
            _check_reads(system, data, found[name, "cohort"].reads, years, f"'{name}'")
    years = system.years[max(checked_from, 1) :]
    if checked_from:
        cure = "Give its future values under `covariates` in a scenario; `popjax forecast --scenarios FILE` reads them."
        _check_reads(system, data, later.reads, years, "a forecast", cure=cure)
    else:
        _check_reads(system, data, later.reads, years, "the model")
    return dataclasses.replace(system, layout=layout, counted_years=jax.device_put(counted))


def _is_yearly(system: System, data: Data, name: str) -> bool:
    if name in system.values:
        return data[name].years is not None
    return name == "year" or (name in system.space.parameters and system.space.parameters[name].timed)


def _gaps(system: System, data: Data, name: str, years: np.ndarray) -> np.ndarray:
    """Where an input has no value: (years,), and then the classes for a table."""
    if name in system.values:
        return np.isnan(data[name].on(years)).reshape(len(years), *system.values[name].shape[1:])
    coordinates = system.space.parameters[name].coordinates if name in system.space.parameters else {}
    covered = [*coordinates.get("year", ()), *(year + 1 for year in coordinates.get("interval", ()))]
    return ~np.isin(years, covered) & bool(covered)


def _counted_years(system: System, data: Data, name: str, reads: Reads) -> np.ndarray:
    """The years in which a `Likelihood` has all its inputs. It may lack all of a year's cells, but not just some."""
    years = np.arange(system.layout.calendar_start, system.years[-1] + 1)
    gaps = {read: _gaps(system, data, read[0], years - read[1]).reshape(len(years), -1) for read in reads}
    cells = [gaps[read] for read in reads if read[0] in system.values and _is_yearly(system, data, read[0])]
    given = ~np.hstack(cells).all(1) if cells else ~np.hstack(list(gaps.values())).any(1)
    cure = "Fill in the gap, or leave all that it reads blank for that year."
    _check_reads(system, data, reads, years[given], f"'{name}'", cure=cure)
    return np.asarray(given)


def _check_first_year(system: System, data: Data, first: Context) -> None:
    _check_reads(system, data, first.reads, system.years[:1], "the initial state")
    for name in first.unavailable:
        if np.asarray(system.present[name])[0].any():
            raise InputError(
                f"observation '{name}' is made during a year, but {system.years[0]} holds only the initial state. "
                "Set first_year='before' to start a year earlier, or skip_first=true to leave that survey out."
            )


def _check_reads(
    system: System,
    data: Data,
    reads: Reads,
    years: np.ndarray,
    reader: str,
    present: np.ndarray | None = None,
    cure: str = "Fill in the gap.",
) -> None:
    """Refuse a gap in anything that is read in `years`, in the cells that are `present`."""
    for name, lag in sorted(reads):
        gaps = _gaps(system, data, name, years - lag)
        if present is not None:
            needed: Any = present.any(
                tuple(range(1, 1 + present.ndim - gaps.ndim)) if gaps.ndim > 1 else tuple(range(1, present.ndim))
            )
            gaps = gaps & needed.any(
                tuple(axis for axis in range(1, gaps.ndim) if gaps.shape[axis] == 1), keepdims=True
            )
        for step, cell in np.argwhere(gaps.reshape(len(years), -1) if len(years) else np.zeros((0, 0))):
            year = int(years[step]) - lag
            if name in system.values:
                raise InputError(f"{reader} needs '{name}' for {year}. {cure}", data[name].place(year, cell))
            raise InputError(
                f"{reader} needs the parameter '{name}' for {year}, which it lacks. Check its `by` and lag."
            )
