"""What drove a population: a transient life table response experiment (Koons, Iles, Schaub and Caswell 2016).

Growth is the total of all classes over its value a step before. Its expectation is a function of the *drivers*: the
vital rates, the population's structure and its size. What is left over is demographic chance.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array, lax

from popjax.analysis.fitted import Fitted, statistics
from popjax.analysis.vital_rates import Read, expected_year
from popjax.backend.jit import quick_jit
from popjax.errors import InputError
from popjax.model.classes import Classes
from popjax.model.parameters.space import Params
from popjax.model.processes import Lag
from popjax.random.numerics import by_particle
from popjax.system.model_system import System

STRUCTURE, SIZE, DEMOGRAPHIC, INTERACTIONS = "structure", "population size", "demographic chance", "interactions"
_NEGLIGIBLE, _LONGEST_NAME = 1e-9, 24
_BY_DRIVER = ("draw", "driver")


class _Along(NamedTuple):
    """Along paths, with steps first and draws last."""

    rates: list[Any]
    expected: Any
    """The growth without demographic chance."""
    at_mean_counts: Any
    """The same, had every step begun with the mean counts."""


class _Driver(NamedTuple):
    """A named array of drivers: its `values` as (steps, ..., draws), and the reads that are all this one rate."""

    name: str
    values: np.ndarray
    reads: list[int]


def realised_growth(fit: Fitted, draws: int) -> xr.DataArray:
    """(draw, year): the total over that of the step before. It is NaN after a step with no animals."""
    whole = fit.system.years % 1 == 0
    totals, years = fit.totals(draws)[whole].astype(float), fit.system.years[whole].astype(int)
    with np.errstate(all="ignore"):
        growth = np.where(totals[:-1] > 0, totals[1:] / totals[:-1], np.nan)
    return xr.DataArray(growth.T, {fit.model.step: years[1:]}, ["draw", fit.model.step])


def geometric_mean(growth: xr.DataArray) -> xr.DataArray:
    """Over the steps that began with animals."""
    with np.errstate(all="ignore"):
        return np.exp(np.log(growth).mean(growth.dims[1]))  # type: ignore[call-overload,return-value]


def drivers(fit: Fitted, draws: int = 200) -> xr.Dataset:
    """Realised growth, and what it owes to each driver, for each draw. Its `notes` say what is left out, and why."""
    if fit.model.initial is None or not fit.model.processes:
        raise InputError("the model has no population that changes. Give it `initial` counts and `processes`.")
    growth = realised_growth(fit, draws)
    result = xr.Dataset({"growth": growth, "mean_growth": geometric_mean(growth)})
    populated = np.isfinite(growth.values).all(1)
    if reason := _why_not(fit, growth, populated):
        return result.assign_attrs(notes=[f"What drove growth is left out, because {reason}.", *fit.labels])
    params, paths = jax.tree.map(lambda x: x[..., populated], fit.draws(draws))
    result = result.isel(draw=populated)
    with jax.enable_x64(), np.errstate(all="ignore"):
        parts, notes = _decomposed(fit.system, *jax.tree.map(lambda x: np.asarray(x, float), (params, paths)))
    if not populated.all():
        notes.append(f"{np.mean(~populated):.0%} of the draws are left out, because they have a time with no animals.")
    return result.merge(parts).assign_attrs(notes=[*notes, *fit.labels])


def _why_not(fit: Fitted, growth: xr.DataArray, populated: np.ndarray) -> str:
    step = fit.model.step
    if populated.all() and (growth.std(step) < 1e-6).all():
        return f"growth is the same in every {step}"
    if fit.model.repeats:
        return f"the rates change within a {step}, and so have no one value for it"
    if fit.survey.everywhere:
        return "it would cover just the sites that have data"
    if growth.shape[1] < 3:
        return f"a variance needs at least three {step}s of it"
    if populated.mean() < 0.5:
        return f"in most draws some {step} begins with no animals, and then growth has no value"
    return ""


def _recorded(paths: dict[str, Array]) -> dict[str, Array]:
    """For each step after the first, its own named values and the memory that it starts with."""
    return {name: x[:-1] if name.startswith("memory.") else x[1:] for name, x in paths.items() if name != "n"}


@quick_jit
def _along(system: System, params: Params, paths: dict[str, Array]) -> _Along:
    starts, recorded = paths["n"][:-1], _recorded(paths)
    lags = [process.variable for process in system.model.year.values() if isinstance(process, Lag)]
    mean, usual = starts.mean(0), {name: recorded[name].mean(0) for name in lags}

    def step(inputs: tuple[Array, Array, dict[str, Array]]) -> _Along:
        t, counts, own = inputs
        year = expected_year(system, params, t, counts, own)
        steady = expected_year(system, params, t, mean, own | usual).counts
        return _Along(
            year.values, by_particle(year.counts) / by_particle(counts), by_particle(steady) / by_particle(mean)
        )

    return lax.map(step, (jnp.arange(1, system.steps), starts, recorded))


@quick_jit
def _slopes(system: System, params: Params, paths: dict[str, Array], points: tuple[list[Array], Array, Array]) -> Any:
    """The derivatives of expected growth at several `points`: the rates, the structure and the size."""
    recorded = {name: x.mean(0) for name, x in _recorded(paths).items()}

    def growth(point: tuple[list[Array], Array, Array]) -> Array:
        rates, structure, size = point
        counts = size * structure / by_particle(structure)
        return (by_particle(expected_year(system, params, 1, counts, recorded, rates).counts) / size).sum()

    return lax.map(jax.grad(growth), points)


def _watched(system: System, params: Params, paths: dict[str, Any]) -> tuple[list[Read], bool]:
    """The rates that a step reads, in order; and whether it draws noise that no path holds."""
    found = []

    def trace(params: Params, paths: dict[str, Array]) -> None:
        year = expected_year(system, params, 1, paths["n"][0], {n: x[0] for n, x in _recorded(paths).items()})
        found.append((year.reads, year.unrecorded))

    jax.eval_shape(trace, params, paths)
    return found[0]


def _merged(reads: list[Read], values: list[np.ndarray]) -> list[_Driver]:
    """One driver for each rate, however often it is read. One that changes within the step is named by process too."""
    found: list[_Driver] = []
    for position, (read, value) in enumerate(zip(reads, values, strict=True)):
        namesakes = [driver for driver in found if reads[driver.reads[0]].text == read.text]
        same = [d for d in namesakes if d.values.shape == value.shape and np.allclose(d.values, value, rtol=1e-9)]
        if same:
            same[0].reads.append(position)
        else:
            name = f"{read.text} in {read.process}" if namesakes else read.text
            name = name if len(read.text) <= _LONGEST_NAME else f"rate of {read.process}"
            found.append(_Driver(name + "'" * sum(d.name.rstrip("'") == name for d in found), value, [position]))
    return found


def _cell_names(name: str, shape: tuple[int, ...], classes: Classes) -> list[str]:
    """`phi`, or `phi[adult]` and its fellows. An axis before those of the classes is for the destination."""
    extra = len(shape) - len(classes.shape)
    axes = [[f"to {i + 1}" for i in range(size)] for size in shape[:extra] if size > 1]
    axes += [list(classes.labels[dimension]) for dimension in classes.varying(shape[extra:])]
    return [f"{name}[{','.join(cell)}]" if cell else name for cell in itertools.product(*axes)]


def _drivers_and_slopes(
    system: System, params: Params, paths: dict[str, Any], rates: list[_Driver], every_read: list[np.ndarray]
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names of the drivers that growth depends on; their values, as (draws, steps, drivers); and likewise the
    slopes of growth, first at the means over time and then midway between each step and the next.
    """
    starts = paths["n"][:-1]
    size = starts.reshape(len(starts), -1, starts.shape[-1]).sum(1)
    structure = starts / size.reshape(len(size), *[1] * (starts.ndim - 2), -1)
    points = jax.tree.map(
        lambda x: np.concatenate([x.mean(0, keepdims=True), (x[1:] + x[:-1]) / 2]), (every_read, structure, size)
    )
    by_read, by_structure, by_size = jax.device_get(_slopes(system, params, paths, points))
    arrays: list[Any] = [(rate.name, rate.values, sum(by_read[read] for read in rate.reads)) for rate in rates]
    arrays.append((STRUCTURE, structure, by_structure))
    names = [cell for name, x, _ in arrays for cell in _cell_names(name, x.shape[1:-1], system.classes)] + [SIZE]
    values, slopes = (
        np.moveaxis(np.concatenate([x.reshape(len(x), -1, x.shape[-1]) for x in parts], axis=1), -1, 0)
        for parts in ([*(x for _, x, _ in arrays), size], [*(x for _, _, x in arrays), by_size])
    )
    matters = ~(np.abs(slopes * np.abs(values).max(1, keepdims=True)) < _NEGLIGIBLE).all((0, 1))
    return [name for name, kept in zip(names, matters, strict=True) if kept], values[..., matters], slopes[..., matters]


def _decomposed(system: System, params: Params, paths: dict[str, Any]) -> tuple[xr.Dataset, list[str]]:
    step, (reads, unrecorded) = system.model.step, _watched(system, params, paths)
    along = jax.device_get(_along(system, params, paths))
    names, values, slopes = _drivers_and_slopes(system, params, paths, _merged(reads, along.rates), along.rates)
    totals = paths["n"].reshape(system.steps, -1, paths["n"].shape[-1]).sum(1).T
    growth, sensitivity = totals[:, 1:] / totals[:, :-1], slopes[:, 0]
    chance, variance = growth - along.expected.T, growth.var(1, ddof=1)

    # A driver's part of the variance is the covariance of its own effect on growth with that of all the drivers.
    deviations = values - values.mean(1, keepdims=True)
    effects = deviations * sensitivity[:, None]
    of_variance = np.column_stack(
        [(effects * effects.sum(2, keepdims=True)).sum(1) / (growth.shape[1] - 1), chance.var(1, ddof=1)]
    )
    of_change = np.dstack([np.diff(values, axis=1) * slopes[:, 1:], np.diff(chance)])
    of_variance = np.column_stack([of_variance, variance - of_variance.sum(1)])
    of_change = np.dstack([of_change, np.diff(growth) - of_change.sum(2)])

    varies = deviations.std(1) > _NEGLIGIBLE * np.abs(values).max(1)
    together = (deviations * (growth - growth.mean(1, keepdims=True))[..., None]).mean(1)
    variables: dict[str, Any] = {
        "expected_growth": (("draw", step), along.expected.T),
        "value": (("draw", step, "driver"), values),
        "sensitivity": (_BY_DRIVER, sensitivity),
        "elasticity": (_BY_DRIVER, sensitivity * values.mean(1) / growth.mean(1, keepdims=True)),
        "correlation": (_BY_DRIVER, np.where(varies, together / deviations.std(1) / growth.std(1)[:, None], np.nan)),
        "variance": ("draw", variance),
        "variance_share": (("draw", "source"), of_variance / variance[:, None]),
        "change": (("draw", step, "source"), np.pad(of_change, [(0, 0), (1, 0), (0, 0)], constant_values=np.nan)),
    }
    notes = []
    if unrecorded:
        notes.append(
            "A process draws noise that has no name, so environmental and demographic chance cannot be told apart. "
            "Draw it in an Environment or a Let."
        )
    else:
        variables["environmental_share"] = "draw", along.at_mean_counts.var(0, ddof=1) / variance
        variables["demographic_share"] = "draw", chance.var(1, ddof=1) / variance
    sources = [*names, "chance" if unrecorded else DEMOGRAPHIC, INTERACTIONS]
    return xr.Dataset(variables, {"driver": names, "source": sources}), notes


def pooled_structure(shares: xr.DataArray) -> xr.DataArray:
    """Parts by `source`, with those of the classes added up, since each alone means little."""
    names = [STRUCTURE if str(name).startswith(f"{STRUCTURE}[") else str(name) for name in shares["source"].values]
    summed = shares.groupby(xr.DataArray(names, dims="source", name="part")).sum(skipna=False)
    return summed.sel(part=list(dict.fromkeys(names))).rename(part="source")


def as_table(result: xr.Dataset) -> pd.DataFrame:
    """A row of summaries over the draws for each measure, driver and time."""
    tables = []
    for measure, array in result.data_vars.items():
        array = array.rename(source="driver") if "source" in array.dims else array
        cells = pd.DataFrame(itertools.product(*(array[d].values for d in array.dims[1:])), columns=array.dims[1:])
        tables.append(cells.assign(measure=measure, **statistics(array.values)))
    table = pd.concat(tables, ignore_index=True).dropna(subset="mean")
    keys = [key for key in ("measure", "driver", result["growth"].dims[1]) if key in table]
    table = table.astype({keys[-1]: "Int64"})
    return table[[*keys, *table.columns.drop(keys)]].reset_index(drop=True)
