"""Join a model to its data, and check that each has what the other needs."""

import contextlib
import dataclasses
import functools
import math
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from popjax.errors import USE_FLOAT64, InputError, located
from popjax.model.context import Context
from popjax.model.data import Data, Series
from popjax.model.model import Model
from popjax.model.names import STATE, Unavailable
from popjax.model.parameters.priors import Prior
from popjax.model.parameters.space import ParameterSpace, Params
from popjax.model.placing import placed
from popjax.model.processes import Block, Environment, Let
from popjax.model.readings import Expected
from popjax.model.sides.following import ONE_ANIMAL
from popjax.random.numerics import count_limit
from popjax.system.gaps import check_reads, check_single_years, gaps_in
from popjax.system.layout import Layout
from popjax.system.model_system import System
from popjax.system.paths import summaries_of, years_context
from popjax.system.protocol import outline
from popjax.system.side_binding import SideBinder, on_device
from popjax.system.times import Repeats, cut_times, table_name
from popjax.system.year import first_year, next_year, score_names

MOST_YEARS, MOST_STATES = 20_000, 20_000_000

Labels = tuple[tuple[str, tuple[str, ...]], ...]
Shocks = tuple[tuple[str, tuple[str, ...], int], ...]
"""For each parameter that holds scores: its name, whether it varies by interval, and how many it holds."""


def bind(
    model: Model, data: Data, *, checked_from: int = 0, until: int | None = None, whole_steps: bool = False
) -> System:
    """The system for a model and its variables.

    A forecast runs `until` a later year. It checks just the processes' inputs, from step `checked_from` on, and leaves
    the side data out.
    With `whole_steps`, surveys that fall within a step are left out.
    """
    model = placed(model, data)
    layout = _calendar(model, data, whole_steps, until)
    if layout.steps * math.prod(model.structure.shape) > MOST_STATES:
        raise InputError(f"the limit is {MOST_STATES:,} classes times years. Merge some classes.")
    span = model, layout.calendar_start, layout.last_year + 1, jnp.result_type(float), _groups(model, data)
    years = layout.input_times(model.lookback)
    values, present = {}, {}
    for name in (*model.surveys, *model.covariates):
        request = model.requests[name]
        aligned, cells = request.aligned(data[name], years), model.structure.shape_by(list(request.labels))
        categories = aligned.shape[1:2] if len(request.columns) > 1 else ()
        aligned = aligned.reshape(len(years), *categories, *cells)
        values[name] = np.nan_to_num(aligned, nan=1.0)
        if name in model.surveys:
            present[name] = _present(model, name, data[name], aligned[-layout.steps :], layout)
        for repeat in model.repeats if request.interpolate and name not in layout.constant else ():
            starts = Repeats.of(layout.years, repeat.times).starts()
            within = data[name].between(starts.ravel()).reshape(*starts.shape, *cells)
            values[table_name(name, repeat.times)] = np.nan_to_num(within, nan=1.0)
    system = _surveyed(System(model, _space(*span, ()), layout, *on_device((values, present))), data, checked_from)
    if checked_from:
        return system
    system, named = _with_sides(system, data)
    _check_summaries(system, data)
    shocks = _shocks(system, None if named else model.site_dimension) if named or model.site_dimension else ()
    space = _space(*span, shocks)
    return dataclasses.replace(system, space=space, prior_numbers=on_device(space.numbers))


def in_whole_steps(system: System, data: Data) -> System:
    """The system with no step cut into pieces, for what concerns a whole step, such as a projection matrix."""
    return bind(system.model, data, whole_steps=True) if system.layout.times else system


def _check_summaries(system: System, data: Data) -> None:
    def trace() -> None:
        params = {name: jnp.ones(parameter.shape) for name, parameter in system.space.parameters.items()}
        shapes = {"n": system.classes.shape, **dict(system.layout.outputs)}
        context = summaries_of(system, params, {name: jnp.ones((system.steps, *x)) for name, x in shapes.items()})[1]
        for name, reads in context.noted.items():
            cure = "Read it through a `derived` quantity, which may lack a first year."
            with located(f"summary '{name}'"):
                for read, lag in reads - {STATE}:
                    if gaps_in(system, data, read, system.years - lag).any():
                        raise InputError(f"'{read}' lacks some years. {cure}")

    if system.model.summaries:
        jax.eval_shape(trace)


def spans(model: Model, data: Data) -> dict[str, tuple[int, int]]:
    """The first and last year of each observation that has years."""
    found = {name: side.span(data[name]) for name, side in model.sides.items() if name in data}
    found |= {
        name: (math.floor(y[0]), math.ceil(y[-1])) for name in model.surveys if (y := data[name].years) is not None
    }
    return {name: span for name, span in found.items() if span}


def _calendar(model: Model, data: Data, whole_steps: bool, until: int | None) -> Layout:
    if not model.observations:
        raise InputError("the model has no observation, so it has no years. Add one.")
    covered = spans(model, data)
    undated = [name for name in covered if (times := data[name].occasions) is not None and times[0, 0] < 0]
    if undated and (len(undated) < len(covered) or any(data[name].years is not None for name in model.covariates)):
        raise InputError(
            f"{data[undated[0]].source} does not say in which years its occasions fall. Give `first_year`."
        )
    for length, words in gaps_between(model, data):
        if length > 200 and model.step == "year":
            raise InputError(f"{words} Give both in calendar years, and not as occasions or two digits.")
    earliest = min((covered[name][0] for name in model.surveys or covered), default=1)
    first = model.first_time if isinstance(model.first_time, int) else earliest - (model.first_time == "before")
    last = max([end for _, end in covered.values()] + ([] if model.surveys else [first + 1]))
    last = last if until is None else max(last, until)
    start = min([first, *(covered[name][0] for name in model.sides if name in covered)])
    if last < first or last - start >= MOST_YEARS:
        raise InputError(
            f"the {model.step}s run from {first} to {last}; from 1 to {MOST_YEARS:,} are allowed. Correct them."
        )
    cuts = () if whole_steps else cut_times(model, data, first, last)
    constant = frozenset(name for name in model.covariates if data[name].years is None)
    layout = Layout(first, len(cuts) or last - first + 1, start, constant, times=cuts)
    rows = {name: np.flatnonzero(np.isin(layout.years, data[name].years)) for name in model.totals}  # type: ignore[arg-type]
    return dataclasses.replace(layout, rows=tuple((name, tuple(steps.tolist())) for name, steps in rows.items()))


def gaps_between(model: Model, data: Data) -> list[tuple[int, str]]:
    """Each stretch of years that parts some of the tables from the others: its length, and the fact in words."""
    ordered, found = sorted((*span, name) for name, span in spans(model, data).items()), []
    for i, (start, end, name) in enumerate(ordered[1:], 1):
        first, last, other = max(ordered[:i], key=lambda span: span[1])
        words = f"The years of {data[other].source} ({first} to {last}) and {data[name].source} ({start} to {end})"
        found += [(start - last, f"{words} do not overlap.")] if start > last else []
    return found


def _groups(model: Model, data: Data) -> Labels:
    """Each group's labels: as declared, or else all that the tables hold, with numbers in their own order."""
    found = dict(model.group_labels)
    for group in (group for group in model.group_names if group not in found):
        held = set().union(*(side.labels(data[name], group) for name, side in model.sides.items() if name in data))
        if held:
            found[group] = tuple(sorted(held, key=lambda label: re.sub(r"\d+", lambda m: m[0].zfill(20), label)))
    return tuple(found.items())


@functools.lru_cache(maxsize=64)
def _space(model: Model, start: int, end: int, precision: Any, groups: Labels, shocks: Shocks) -> ParameterSpace:
    """One space for each model, calendar and `precision`, so that its systems share compiled code."""

    def holds(params: Params) -> Any:
        """Each constraint in each class, and in each year for which its parameters have values."""
        system, results = System(model, space, Layout(start, end - start, start), {}, {}), []
        with located("constraints"):
            for rule in model.constraints:
                context = years_context(system, params, None, start, end - start)
                met = jnp.asarray(context.rate(rule)) > 0
                lacking = [gaps_in(system, {}, name, system.years - lag) for name, lag in context.reads]
                results.append(jnp.ravel(met | np.any(lacking, axis=0) if np.any(lacking) else met))
        return jnp.concatenate(results)

    coordinates = {
        "year": range(start, end),
        "interval": range(start, end - 1),
        **model.structure.labels,
        **dict(groups),
    }
    coordinates |= {f"{name}_number": range(count) for name, _, count in shocks}
    scores = {name: Prior("Normal(0, 1)", by=[*by, f"{name}_number"]) for name, by, _ in shocks}
    allowed = holds if model.constraints else None
    space = ParameterSpace({**model.priors, **scores}, coordinates, allowed, list(scores), model.places)
    return space


def _with_sides(system: System, data: Data) -> tuple[System, bool]:
    """The system with its side data, and whether those that read a whole path read more of it than the counts."""
    binders, bound = {name: SideBinder(system, data, name) for name in system.model.sides}, {}
    for name, side in system.model.sides.items():
        with located(f"observation '{name}'"):
            bound[name] = side.bound(binders[name])
    readers = {name: binder.named for name, binder in binders.items() if binder.named and not bound[name].each_year}
    layout = dataclasses.replace(
        system.layout,
        sides=tuple((name, part.plan) for name, part in bound.items()),
        side_reads=tuple((name, frozenset(x.inputs), frozenset(x.pooled)) for name, x in binders.items()),
        each_year=frozenset(name for name, part in bound.items() if part.each_year),
        path_readers=frozenset(readers),
        follows_one_animal=any(ONE_ANIMAL in named for named in readers.values()),
        likelihood_reads=frozenset().union(*(binder.summed_over_years for binder in binders.values())),
    )
    system = dataclasses.replace(system, layout=layout, sides=on_device({name: x.arrays for name, x in bound.items()}))
    if layout.each_year or layout.follows_one_animal:  # so that any error in reading them within the year comes now
        outline(system, {name: jax.ShapeDtypeStruct(p.shape, float) for name, p in system.space.parameters.items()})
    return system, any(named - {"n", "start"} for named in readers.values())


def _shocks(system: System, shared_along: str | None) -> Shocks:
    """The normal scores of the model's environment, as parameters: all, or those that a dimension's sites share.

    Marked animals may say far more of a year's weather than the counts do, which a filter cannot allow for. As
    parameters, the scores are sampled with all the data in view. And given them, sites may be independent. The model
    is the same.
    """
    found: list[tuple[str, tuple[str, ...], int]] = []

    def trace() -> None:
        params = {name: jnp.ones(parameter.shape) for name, parameter in system.space.parameters.items()}
        first, later = system.context(params, 0, Expected()), system.context(params, 1, Expected())
        first.values["n"] = later.values["n"] = later.values["start"] = jnp.ones((*system.classes.shape, 1))
        for name, process in system.model.year.items():
            draws = Expected(), Expected()
            if isinstance(process, Block):
                process.begin(draws[0], first)
            later.memory.update(first.memory)
            process(draws[1], later.n, later)
            own = isinstance(process, Environment | Let) and shared_along in system.classes.ordered(process.by)
            if isinstance(process, Environment | Let) and not draws[1].drew_counts and not own:
                keys = zip(score_names(name), ((), ("interval",)), draws, strict=True)
                found.extend((key, by, draw.used) for key, by, draw in keys if draw.used)

    jax.eval_shape(trace)
    return tuple(found)


def _first_key(model: Model) -> str:
    return "first_year" if model.calendar.is_plain and model.first_step is None else "first_step"


def _present(model: Model, name: str, series: Series, aligned: np.ndarray, layout: Layout) -> np.ndarray:
    observation, present = model.surveys[name], ~np.isnan(aligned)
    present[0] &= not observation.skip_first
    assert series.years is not None
    early = series.years[
        (series.years < layout.first_year) & ~np.isnan(series.values).reshape(len(series.years), -1).all(1)
    ]
    if len(early) and not observation.skip_first:
        raise InputError(
            f"{series.source} has data for {model.calendar.words(early[0])}, before `{_first_key(model)}`. Remove "
            "them, start earlier, or set `skip_first`."
        )
    if observation.kind == "count" and np.nanmax(aligned, initial=0) >= count_limit():
        raise InputError(f"{series.source} has counts too large for float32 to hold. {USE_FLOAT64}")
    flat = present.reshape(len(present), -1)
    for step in np.flatnonzero(flat.any(1) & ~flat.all(1) & observation.joint):
        place = series.place(layout.years[step], int(flat[step].argmin()))
        raise InputError(f"{place}: '{name}' needs all of a year's cells, or none. Write 0 for an empty one.")
    return present


def _surveyed(system: System, data: Data, checked_from: int) -> System:
    """Trace the model once, to learn what each part reads and makes."""
    model, found = system.model, dict[Any, Any]()

    def trace() -> None:
        params = {name: jnp.ones(parameter.shape) for name, parameter in system.space.parameters.items()}
        if system.space.allowed:
            system.space.allowed(params)
        draw = Expected(2)
        first, later = system.context(params, 0, draw), system.context(params, jnp.ones((), int), draw)
        state = next_year(system, later, draw, first_year(system, first, draw), 1)
        found.update(first=first, later=later, outputs=tuple((n, x.shape[:-1]) for n, x in state.outputs.items()))
        for name in model.derived:
            with later.noting(name):
                later.lookup(name)
            with first.noting(name), contextlib.suppress(Unavailable):
                first.lookup(name)
        found["whole"] = draw.drew_counts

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
            if any(gaps_in(system, data, read, system.years[:1] - lag).any() for read, lag in first.noted[name])
        ),
        process_reads=tuple(sorted(later.reads)),
        named_at_first=frozenset(first.values),
        heavy_tailed=bool(later.heavy_tailed),
        whole_animals=found["whole"],
    )
    check_single_years(system, data, first.reads_of_one_year | later.reads_of_one_year)
    if checked_from == 0:
        _check_first_year(system, data, first)
        for name in model.surveys:
            check_reads(system, data, later.noted[name], system.years, f"'{name}'", np.asarray(system.present[name]))
    years = system.years[max(checked_from, 1) :]
    if checked_from:
        cure = "Give its future values under `covariates` in a scenario; `popjax forecast --scenarios FILE` reads them."
        check_reads(system, data, later.reads, years, "a forecast", cure=cure)
    else:
        check_reads(system, data, later.reads, years, "the model")
    _check_within_steps(system, data, later, checked_from)
    return dataclasses.replace(system, layout=layout)


def _check_within_steps(system: System, data: Data, later: Context, checked_from: int) -> None:
    """Refuse what would be read wrongly in a Repeat, or in a step that is cut into pieces."""
    model = system.model
    interpolated = {name for name in model.covariates if model.requests[name].interpolate}
    for name in sorted(interpolated & later._clocked):  # the first repeat reads the end of the step before
        check_reads(system, data, {(name, 0)}, system.years[max(checked_from - 1, 0) :], "the model")
    if not system.layout.times:
        return
    repeat = model.repeats[0]
    if "dt" not in later._clocked and not np.allclose(
        Repeats.of(system.years, repeat.times).dt * repeat.times, 1, 0.02
    ):
        raise InputError(
            "some surveys fall between two repeats, which must then be shorter, but no rate reads `dt`. Write the "
            "rates with `dt`, or round the times."
        )
    for name, lag in later.reads.union(*later.noted.values()):
        if lag and name in (*interpolated, *model.surveys):
            raise InputError(f"surveys fall within a step, so '{name}' has no lag(). Shift the times of a copy of it.")


def _check_first_year(system: System, data: Data, first: Context) -> None:
    check_reads(system, data, first.reads, system.years[:1], "the initial state")
    step = system.model.step
    for name in first.unavailable:
        if np.asarray(system.present[name])[0].any():
            raise InputError(
                f"observation '{name}' is made during a {step}, but {system.calendar.words(system.years[0])} holds "
                f"only the initial state. Set {_first_key(system.model)}='before' to start a {step} earlier, or "
                "skip_first=true to leave that survey out."
            )
