"""Say where and why a likelihood failed, and which data it leaves out."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.backend.jit import quick_jit, tuned_jit
from popjax.errors import USE_FLOAT64, InputError, located
from popjax.filters import Filter
from popjax.likelihoods.particle.loop import Generation
from popjax.likelihoods.scores.likelihood import expected_path
from popjax.model.data import Series, Survey
from popjax.model.draws import Shape
from popjax.model.laws import Law
from popjax.model.parameters.fields import Process
from popjax.model.parameters.space import Params
from popjax.model.readings import Random
from popjax.random.numerics import count_limit
from popjax.system.binding import gaps_between
from popjax.system.model_system import System
from popjax.system.side_binding import SideBinder


class _Watchful(Random):
    """Draws outside `jit`, where every rate is a known number and so is checked."""

    def sample(self, law: Law, *arguments: Any, shape: Shape = ()) -> Array:
        value = super().sample(law, *arguments, shape=shape)
        if (
            np.isnan(value).any()
            and max(np.nanmax(np.abs(a), initial=0) for a in (0, *arguments)) > 0.99 * count_limit()
        ):
            raise InputError(
                f"counts reach {count_limit():,.0f}, above which {value.dtype} cannot keep them whole. {USE_FLOAT64}"
            )
        return value

    def repeat(self, times: int, step: Any, state: Any) -> Any:
        for index in jnp.arange(times):
            state = step(self._within(index, None), index, state)
        self._absorb(times, self, None)
        return state

    def finish(self, before: Array, after: Array) -> Array:
        if not np.isfinite(after).all():
            raise InputError(
                "it gives counts that are not finite numbers. Look for a division by zero or a negative log."
            )
        return after


def data_notes(system: System, survey: Survey) -> list[str]:
    """What may have been misread, tables that lie years apart, and covariates of which some years play no part."""
    data, first = survey.series, system.layout.first_year
    apart = gaps_between(system.model, data)
    notes = [*survey.cautions, *(words for length, words in apart if length > 10 and system.model.step == "year")]
    dated_by_sides = system.model.initial is not None and not system.model.surveys and system.model.first_time is None
    for name, side in system.model.sides.items():
        if name in data:
            notes += side.notes(name, data[name], dated_by_sides and (side.span(data[name]) or [None])[0] == first)
    for name in system.model.surveys:
        years = data[name].years
        if years is not None and np.isfinite(data[name].values[years < first]).any():
            notes.append(f"The likelihood leaves out '{name}' up to {system.calendar.words(first)}, by `skip_first`.")
    for name, (form, places) in system.space.fields.items():
        if isinstance(form, Process):
            notes.append(
                f"The prior of '{name}' is an approximate Gaussian process, true to lengths from about "
                "{:.3g} to {:.3g}. For shorter ones, give it more `functions`.".format(*form.lengths(places))
            )
    for name in system.model.covariates:
        series, lags = data[name], [lag for read, lag in system.layout.process_reads if read == name]
        if series.years is None or system.model.requests[name].interpolate:
            continue
        years = series.years[~np.isnan(series.values).reshape(len(series.years), -1).all(1)]
        if lags and len(early := years[years < min(first, first + 1 - max(lags))]):
            notes.append(
                f"The values of '{name}' for {early[0]} to {early[-1]} play no part in the population, which starts in "
                f"{first}. If they should, as past catches do, set an earlier `first_year`."
            )
        outside = years[(years < system.layout.calendar_start) | (years > system.years[-1])]
        if name in system.layout.likelihood_reads and len(outside):
            notes.append(
                f"A Likelihood leaves out '{name}' for {', '.join(map(str, outside[:8]))}, beyond the model's years. "
                "Set an earlier `first_year`, or add blank rows to a survey."
            )
    return notes


def side_doubts(system: System, data: Mapping[str, Series], draws: Sequence[Params]) -> list[str]:
    """Why the likelihood of some side data may be wrong at these sets of parameters."""
    doubts = (side.doubt(SideBinder(system, data, name), draws) for name, side in system.model.sides.items())
    return [doubt for doubt in doubts if doubt]


def check_rates(system: System, params: Params, seed: int = 0) -> None:
    """Run a few particles year by year, and raise at the first invalid rate or count."""
    words, columns = jnp.array([seed % 2**32, 0], jnp.uint32), jnp.arange(64)
    system.side_log_likelihood(params)
    with located(f"in {system.calendar.words(system.years[0])}"):
        draw = _Watchful(words, 0, columns)
        state = system.initial(draw, params)
        with located("initial"):
            draw.finish(state.counts, state.counts)
    for t in range(1, system.steps):
        with located(f"in {system.calendar.words(system.years[t])}"):
            state = system.step(_Watchful(words, t, columns), params, state, jnp.asarray(t))


def check_records(system: System, data: Mapping[str, Series], params: Params, along_path: bool = False) -> None:
    """Refuse the first record that is impossible at these parameters; with `along_path`, or at the expected counts."""
    for name, side in system.model.sides.items():
        reads_state = name in system.layout.each_year | system.layout.path_readers
        if name in data and (along_path or not reads_state):
            path = quick_jit(expected_path)(system, params) if reads_state else None
            if fault := side.fault(SideBinder(system, data, name), params, path):
                raise InputError(f"{fault} Correct it, or the model.")


def explain_failure(
    system: System, data: Mapping[str, Series], params: Params, filter: Filter, seed: Array | np.ndarray
) -> str:
    """Why this filter, run from this seed, found the data impossible or met invalid numbers."""

    def best_by_cell(t: Array, generation: Generation) -> dict[str, Array]:
        return {name: jnp.nanmax(density, axis=-1) for name, density in generation.state.measures.items()}

    result = jax.device_get(tuned_jit(lambda s, p: filter.run(jnp.asarray(seed), s, p, best_by_cell))(system, params))
    side = float(system.side_log_likelihood(params))
    try:
        check_records(system, data, params, along_path=bool(np.isfinite(result.increments).all()))
    except InputError as error:
        return str(error)
    if result.invalid.any() or np.isnan(side):
        try:
            check_rates(system, params)
        except InputError as error:
            return str(error)
        year = system.calendar.words(system.years[np.argmax(result.invalid > 0)])
        return f"in {year}, some particles met an invalid rate or too large a count. Keep the rates in range."
    if side == -np.inf:
        names = " or ".join(name for name in system.model.observations if name not in system.model.surveys)
        return f"the data of '{names}' are impossible at these parameters. Check for a rate of exactly 0 or 1."
    if np.isfinite(result.increments).all():
        return "the filter can explain the data at these parameters, though its Gaussian approximation cannot."
    step = int(np.argmax(result.increments == -np.inf))
    year, cure = (
        system.calendar.words(system.years[step]),
        "Check that value and the parameters, or use more particles.",
    )
    for name, best in result.history.items():
        for cell in np.flatnonzero(best[step] == -np.inf)[:1]:
            if name in system.model.sides:
                return f"no particle could explain the rows of '{name}' for {year} ({data[name].source}). {cure}"
            by = system.classes.ordered(system.model.surveys[name].by)
            label = f" [{system.classes.flat_labels(by)[cell]}]" if by and best[step].size > 1 else ""
            return (
                f"no particle could explain the series '{name}'{label} in {year} "
                f"({data[name].place(system.years[step], cell)}). {cure}"
            )
    names = ", ".join(
        f"'{name}'" for name in result.history if np.asarray(system.present.get(name, [True] * (step + 1)))[step].any()
    )
    return f"no one particle could explain all of {names} in {year}. {cure}"
