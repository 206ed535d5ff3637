"""Forecasts that carry parameter, process and observation uncertainty forward, under scenarios."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array, lax

from popjax.analysis.fitted import Fitted, labelled, observed, pooled, short, statistics
from popjax.analysis.predict_sites import extended, whole_system
from popjax.analysis.projection import state_at
from popjax.analysis.scenario import Scenario
from popjax.backend.jit import quick_jit, tuned_jit
from popjax.errors import USE_FLOAT64, InputError, located, one_of
from popjax.model.calendar import Calendar, rounded
from popjax.model.data import Data
from popjax.model.model import Model
from popjax.model.parameters.space import Params
from popjax.model.processes import Harvest
from popjax.model.readings import Random
from popjax.system.binding import bind
from popjax.system.model_system import System
from popjax.system.paths import surveys_on_path
from popjax.system.year import Year, fill_memory, next_year

_MOST_REDRAWS, _MOST_KEPT = 1000, 2e7
_SOURCES = {True: "are drawn from their hierarchical priors", False: "are those of fitted years, picked at random"}


@dataclass(frozen=True, repr=False)
class Futures:
    """Simulated futures. `draws` has the axes (scenario, draw, year, ...), and starts at the last fitted year.

    It holds the counts `n`, their sum `population`, the harvest `yield`, named values, and future surveys.
    Draw i of every scenario has the same parameters, starting state and random numbers.
    """

    draws: xr.Dataset
    labels: list[str]
    """What must be said wherever the results are shown."""
    notes: list[str]
    calendar: Calendar = dataclasses.field(default_factory=Calendar)

    @property
    def times(self) -> np.ndarray:
        return self.draws[self.calendar.step].values

    def series(self, of: str = "population") -> xr.DataArray:
        """A quantity summed over its classes: (scenario, draw, year).

        Args:
            of: "population", a derived quantity or a survey.
        """
        array = self.draws[one_of("quantity", of, map(str, self.draws.data_vars))]
        return array.sum([d for d in array.dims if d not in ("scenario", "draw", self.calendar.step)], skipna=False)

    def summary(self, of: str = "population") -> pd.DataFrame:
        """The mean, SD and 95% interval for each scenario and year.

        Args:
            of: "population", a derived quantity or a survey.
        """
        array, step = self.series(of), self.calendar.step
        index = pd.MultiIndex.from_product([array["scenario"].values, self.times], names=["scenario", step])
        table = pd.DataFrame(statistics(array.transpose("draw", "scenario", step).values), index)
        return table.assign(date=np.resize(array["date"].values, len(table))) if self.calendar.origin else table

    def quasi_extinction(self, threshold: float, of: str = "population") -> pd.DataFrame:
        """The chance of having fallen to `threshold` or below by each year (rows), in each scenario.

        Args:
            threshold: the size that counts as quasi-extinction.
            of: "population", a derived quantity or a survey.
        """
        return ((self.series(of) <= threshold).cumsum(self.calendar.step) > 0).mean("draw").to_pandas().T

    def risk(
        self, *, threshold: float | None = None, target: float | None = None, of: str = "population"
    ) -> pd.DataFrame:
        """For each scenario: the final size, the yield, and the chances of decline, quasi-extinction and the target.

        Args:
            threshold: the size that counts as quasi-extinction.
            target: a size to have reached in the last year.
            of: "population", a derived quantity or a survey.
        """
        array, step = self.series(of), self.calendar.step
        final = array.isel({step: -1}, drop=True)
        harvest = self.draws["yield"].isel({step: slice(1, None)}).mean(step)
        table = pd.DataFrame(statistics(final.values.T), final["scenario"].to_index()).drop(columns="sd")
        table["p_decline"] = (final < array.isel({step: 0}, drop=True)).mean("draw")
        if threshold is not None:
            table["p_quasi_extinction"] = self.quasi_extinction(threshold, of).iloc[-1]
        if target is not None:
            table["p_target"] = (final >= target).mean("draw")
        if len(table) > 1:
            differences = statistics((final - final.isel(scenario=0, drop=True)).values.T)
            table["difference"], table["difference_sd"] = differences["mean"], differences["sd"]
        return table.assign(**{"yearly_yield" if step == "year" else f"yield_per_{step}": harvest.mean("draw")})

    def __repr__(self) -> str:
        first, last = map(self.calendar.words, self.times[[0, -1]])
        return "\n".join(
            [
                f"Population in {last}, forecast from {first}",
                self.risk().to_string(float_format=short),
                *self.labels,
                *self.notes,
            ]
        )


def forecast(fit: Fitted, years: int, scenarios: Mapping[str, Scenario], draws: int, seed: int) -> Futures:
    if not 1 <= years <= 10_000 or draws < 2 or not scenarios:
        raise InputError("a forecast needs from 1 to 10,000 years, at least 2 draws, and at least one scenario.")
    if fit.model.initial is None:
        raise InputError("the model has no population to forecast. Give it `initial` counts and `processes`.")
    future, rng = fit.system.layout.last_year + np.arange(1, years + 1), np.random.default_rng(seed)
    index = np.linspace(0, len(pooled(fit.posterior.paths["n"])) - 1, draws).astype(int)
    whole, systems, notes = whole_system(fit), {}, []
    for name, scenario in scenarios.items():
        with located(f"scenario '{name}'"):
            model = scenario.applied_to(whole.model)
            data = scenario.extended(model, fit.survey.whole.series, future)
            system = _longer(whole, model, data, int(future[-1]))
        known = {c: np.isfinite(model.requests[c].aligned(data[c], future)).all() for c in model.covariates}
        idle = {s for s, reads in system.layout.survey_reads if not all(known.get(read, True) for read in reads)}
        overrides = tuple((key, rate) for key, rate in scenario.rates.items() if key in model.priors)
        systems[name] = (
            dataclasses.replace(system, overrides=overrides),
            tuple(s for s in model.surveys if s not in idle),
        )
        notes += [f"The survey '{s}' is left out, for want of its future covariates." for s in sorted(idle)]
    pooling = fit.model.site_dimension if np.prod(whole.classes.shape) * draws * years > _MOST_KEPT else None
    if pooling:
        notes.append(f"The results are summed over '{pooling}'. Ask for fewer draws to keep its sites apart.")
    real = {name: observed(whole, fit.survey.whole, name)[0][-1] for name in fit.model.surveys}
    batches: dict[str, list[xr.Dataset]] = {name: [] for name in scenarios}
    for points, paths in _starts(fit, whole, index, rng):
        words, params = rng.integers(2**32, size=2, dtype=np.uint32), None
        for name, (system, surveys) in systems.items():
            with located(f"scenario '{name}'"):
                params = _continued(whole, system, points, rng) if params is None else params
                found = _futures(whole, system, params, paths, words, {s: real[s] for s in surveys})
            batches[name].append(_summed_over(found, whole.axis_names[pooling]) if pooling else found)
    results = [xr.concat(parts, "draw").assign_coords(draw=np.arange(draws)) for parts in batches.values()]
    for hierarchical, source in _SOURCES.items():
        timed = [name for name, p in system.space.parameters.items() if p.timed and p.hierarchical == hierarchical]
        if timed:
            notes.append(f"Future values of {', '.join(timed)} {source}.")
    shared = [
        name
        for name in results[0]
        if all(name in result and result[name].dims == results[0][name].dims for result in results)
    ]
    joined = xr.concat([result[shared] for result in results], pd.Index(list(scenarios), name="scenario"))
    return Futures(joined, fit.labels, list(dict.fromkeys(notes)), fit.model.calendar)


def _longer(fitted: System, model: Model, data: Data, until: int) -> System:
    """The system of a scenario's model, up to the last year of the forecast."""
    try:
        return bind(model, data, checked_from=fitted.steps, until=until).measuring("sample")
    except InputError as error:
        timed = [name for name, parameter in fitted.space.parameters.items() if parameter.timed]
        for name in (name for name in timed if f"the prior of '{name}'" in error.places):
            raise InputError(
                f"the prior of '{name}' lists a value for each fitted {model.step}, and has none for later ones. Give "
                "it one value for all, and scale the parameter by a covariate where it is used."
            ) from None
        raise


def _starts(
    fit: Fitted, whole: System, index: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, Any]]:
    """The points and paths of these draws; with a table of sites, at them all and a batch at a time."""
    if fit.model.site_dimension:
        batches = ((points, found[1]) for points, found in extended(fit, whole, index, rng))
    else:
        batches = iter(
            [jax.tree.map(lambda x: pooled(x)[index], (fit.posterior.sample_stats["point"], fit.posterior.paths))]
        )  # type: ignore[assignment]
    return ((points, {name: np.moveaxis(x, 0, -1) for name, x in paths.items()}) for points, paths in batches)


def _summed_over(futures: xr.Dataset, dimension: str) -> xr.Dataset:
    """With the counts added up along a dimension, and without anything else that varies along it."""
    return futures.drop_dims(dimension).assign(n=futures["n"].sum(dimension, skipna=False))


def _continued(fitted: System, longer: System, points: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The fitted parameters, with values for the future years.

    A prior that is not hierarchical has learnt nothing from the fitted years, so it is no guide to later ones.
    """
    given, ahead = fitted.space.split(points), longer.steps - fitted.steps
    params, pending = None, np.arange(len(points))
    for _ in range(_MOST_REDRAWS):
        # The picked years go in before the effects that depend on them are drawn.
        years_back, known = (
            rng.integers(max(fitted.layout.last_year - fitted.layout.first_year, 1), size=(len(pending), ahead)),
            {},
        )
        for name, parameter in longer.space.parameters.items():
            known[name] = part = given[name][pending]
            if parameter.timed and not parameter.hierarchical:
                picked = part[np.arange(len(pending))[:, None], part.shape[1] - 1 - years_back]
                known[name] = np.concatenate([part, picked], axis=1)
        drawn = longer.space.at(longer.space.sample(rng, len(pending), given=known))
        params = params or drawn.params
        for name, value in drawn.params.items():
            params[name][pending] = value
        if not len(pending := pending[drawn.broken > 0]):
            return {name: np.moveaxis(value, 0, -1) for name, value in params.items()}
    raise InputError(
        "the future year effects of some draws hardly ever meet the constraints. Forecast fewer years, or build the "
        "constraints into the priors."
    )


def _run(fitted: System, system: System, params: Params, paths: dict[str, Array], seed: Array, real: Any) -> Any:
    """The surveys of the last fitted year, which are `real` where they were made; and all the later years."""
    last, columns = fitted.steps - 1, jnp.arange(paths["n"].shape[-1])
    own = {name: value[tuple(map(slice, fitted.space.parameters[name].shape))] for name, value in params.items()}
    drawn = surveys_on_path(fitted.measuring("sample"), Random(seed, last, columns), own, paths, last)
    made = {name: x.reshape(*drawn[name].shape[:-1], 1) for name, x in real.items()}
    latest, state = {name: jnp.where(jnp.isnan(x), drawn[name], x) for name, x in made.items()}, state_at(paths, last)
    context = system.context(params, last, draw := Random(seed, last, columns))
    context.values["n"] = state.counts
    fill_memory(system, context, draw)  # a process that the scenario adds has no memory yet
    state = state._replace(memory={name: state.memory.get(name, value) for name, value in context.memory.items()})

    def year(carry: tuple[Year, dict[str, Array]], t: Array) -> Any:
        draw = Random(seed, t, columns)
        context = system.context(params, t, draw)
        context.values.update(carry[1])
        state = next_year(system, context, draw, carry[0], t)
        surveys = {name: state.measures[name] for name in real}
        return (system.carried(state), surveys), {"n": state.counts, **state.outputs}

    return latest, lax.scan(year, (state, latest), jnp.arange(last + 1, system.steps))[1]


_RUN_ONCE, _RUN_LONG = quick_jit(_run), tuned_jit(_run)


def _futures(
    fitted: System, system: System, params: Any, paths: dict[str, np.ndarray], seed: np.ndarray, real: Any
) -> xr.Dataset:
    last, columns = fitted.steps - 1, range(paths["n"].shape[-1])
    run = _RUN_ONCE if paths["n"][0].size * (system.steps - last) <= 10**6 else _RUN_LONG
    latest, later = jax.device_get(run(fitted, system, params, paths, seed, real))
    if not np.isfinite(later["n"]).all():
        year = system.years[last + 1 + np.isfinite(later["n"]).reshape(len(later["n"]), -1).all(1).argmin()]
        raise InputError(
            f"by {system.calendar.words(year)} some futures meet an invalid rate or too large a count. "
            f"Keep rates in range, or: {USE_FLOAT64}"
        )
    leading, variables = {"draw": np.arange(len(columns)), system.model.step: rounded(system.years[last:])}, {}
    for name, values in later.items():
        if values.ndim == later["n"].ndim:
            first = latest[name] if name in latest else paths[name][last] if name in paths else np.nan
            first = (
                np.broadcast_to(first, values.shape[1:])
                if np.size(first) in (1, values[0].size)
                else values[0] * np.nan
            )
            variables[name] = labelled(system, np.moveaxis(np.concatenate([first[None], values]), -1, 0), leading)
    classes = [name for name in system.axis_names.values() if name in variables["n"].dims]
    taken = [
        variables[str(p.record)].sum(classes, skipna=False)
        for p in system.model.all_processes.values()
        if isinstance(p, Harvest)
    ]
    population = variables["n"].sum(classes)
    return xr.Dataset(
        {name: x for name, x in variables.items() if not name.startswith("yield_")}
        | {"population": population, "yield": sum(taken, 0 * population)}
    )
