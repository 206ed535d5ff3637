"""`Fitted`: a posterior together with the model and data that give it meaning, and tables of it."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from popjax.backend.jit import quick_jit
from popjax.errors import InputError
from popjax.inference import Posterior
from popjax.inference.diagnostics.chains import r_hat
from popjax.model.data import Survey
from popjax.model.model import Model
from popjax.model.parameters.space import cell_names
from popjax.model.readings import Random
from popjax.system.model_system import System
from popjax.system.paths import surveys_on_path
from popjax.system.protocol import joined

POPULATION = "n.total"
"""Among the summaries of a model with a table of sites: the sum of all counts at all sites, by year."""

_MOST_LISTED = 60
STATISTICS = ["mean", "sd", "q2.5", "q50", "q97.5"]


def statistics(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The usual summaries of draws on the first axis, for each cell in storage order."""
    rows = np.array(draws.reshape(len(draws), -1).T, order="C")
    rows.sort(axis=1)  # which is quicker than the selection that `quantile` would make
    rows = rows.astype(float)
    with np.errstate(invalid="ignore"):
        values = [rows.mean(1), rows.std(1, ddof=1), *np.quantile(rows, [0.025, 0.5, 0.975], axis=1)]
    return dict(zip(STATISTICS, values, strict=True))


def pooled(values: np.ndarray) -> np.ndarray:
    """(chains, draws, ...) as (draws, ...)."""
    return values.reshape(-1, *values.shape[2:])


def labelled(system: System, values: np.ndarray, leading: Mapping[str, Any]) -> xr.DataArray:
    """An array of shape (*leading, *classes) with named axes, less those along which it does not vary."""
    varying = system.classes.varying(values.shape[len(leading) :])
    coordinates = {**leading, **{system.axis_names[name]: list(system.classes.labels[name]) for name in varying}}
    shaped = values.reshape([len(labels) for labels in coordinates.values()])
    array = xr.DataArray(shaped, coordinates, list(coordinates))
    step = system.calendar.step
    return array.assign_coords(system.calendar.coordinates(leading[step])) if step in leading else array


@dataclass(frozen=True, repr=False)
class Fitted:
    system: System
    survey: Survey
    posterior: Posterior
    run: Mapping[str, Any] = field(default_factory=dict)
    """How the fit was made: its seed, options, versions, device and timings."""

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def converged(self) -> bool:
        return self.posterior.converged

    @property
    def labels(self) -> list[str]:
        """What must be said wherever these results are shown."""
        return self.posterior.labels + self.survey.labels

    def quantities(self) -> Iterator[tuple[str, xr.DataArray, np.ndarray]]:
        """Each parameter, then the counts `n` and each named value: its draws, and the ESS of its cells."""
        step, titles = self.model.step, self.system.axis_names | {"year": self.model.step}
        for name, values in self.posterior.params.items():
            axes = self.system.space.parameters[name].coordinates
            coordinates = {titles.get(d, d): list(labels) for d, labels in axes.items()}
            array = xr.DataArray(values, coordinates, ["chain", "draw", *coordinates])
            yield name, array, self.posterior.ess[name]
        for name in ["n", *dict(self.system.layout.outputs)]:
            values, ess = self.posterior.paths[name], self.posterior.ess[name]
            leading = {
                "chain": np.arange(values.shape[0]),
                "draw": np.arange(values.shape[1]),
                step: self.system.years,
            }
            array = labelled(self.system, values, leading)
            if name in self.system.layout.timeless:
                yield name, array.isel({step: -1}, drop=True), ess[-1]
            elif name in self.model.by_interval:
                later = array.isel({step: slice(1, None)}).reset_coords(drop=True).rename({step: "interval"})
                yield name, later.assign_coords(interval=self.system.years[:-1]), ess[1:]
            else:
                yield name, array, ess
        for name in (name for name in self.model.summaries if name in self.posterior.summaries):
            values, group = self.posterior.summaries[name], getattr(self.model.summaries[name], "by", None)
            leading = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
            own: Any = leading | {self.system.axis_names[group]: list(self.system.groups[group])} if group else {}
            array = xr.DataArray(values, own, list(own)) if group else labelled(self.system, values, leading)
            yield name, array, self.posterior.ess[name]

    def varies_by_site(self, array: xr.DataArray) -> bool:
        """Whether a quantity has a value for each of many sites of a table, and so belongs with `sites`."""
        dimension = self.model.site_dimension
        return dimension is not None and array.sizes.get(self.system.axis_names[dimension], 0) > _MOST_LISTED

    def totals(self, most: int | None = None) -> np.ndarray:
        """(years, draws): the sum of all the counts, at all sites."""
        values = pooled(self.posterior.summaries.get(POPULATION, self.posterior.paths["n"]))
        values = values[np.linspace(0, len(values) - 1, min(most or len(values), len(values))).astype(int)]
        return values.reshape(*values.shape[:2], -1).sum(2).T

    def sites(self) -> pd.DataFrame:
        """A row for each site of the table, with data or not, and the mean and SD of all that varies by site.

        `n[year]` is the sum of the site's classes, and `n.slope` its trend in animals a year.
        """
        if (dimension := self.model.site_dimension) is None:
            raise InputError("the model has no sites from a table. Use `states`.")
        places, system = self.model.places[dimension], self.system
        columns: dict[str, Any] = dict(zip(places.sites.coordinates, places.everywhere.T, strict=True))
        for name, values in sorted(self.posterior.by_site.items(), key=lambda pair: pair[0] == "n"):
            if name in system.space.parameters:
                axes = {d: labels for d, labels in system.coordinates(name).items() if d != dimension}
            else:
                others = {d: labels for d, labels in system.classes.labels.items() if d != dimension}
                sizes = values.shape[-1 - len(others) : -1] if name not in ("n", "n.slope") else ()
                axes = {"year": system.years.tolist()} if values.ndim > 2 + len(sizes) else {}
                axes |= {d: labels for (d, labels), size in zip(others.items(), sizes, strict=False) if size > 1}
            for cell, (mean, sd) in zip(
                cell_names(name, axes), np.moveaxis(values.reshape(2, -1, len(places.everywhere)), 1, 0), strict=True
            ):
                columns |= {f"{cell}.mean": mean, f"{cell}.sd": sd}
        return self._noted(pd.DataFrame(columns, pd.Index(places.columns[dimension], name=dimension)))

    def summary(self) -> pd.DataFrame:
        """The parameters and derived quantities, with their effective sample sizes, Monte Carlo errors and R-hat."""
        return self._summary.copy()

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        order = [*self.model.priors, *self.model.derived, *self.model.summaries]
        tables = {
            name: table_of(array.values, ess)
            .assign(r_hat=np.ravel(r_hat(array.values)))
            .set_axis(cell_names(name, {str(d): list(array[d].values) for d in array.dims[2:]}))
            for name, array, ess in self.quantities()
            if name in order and not self.varies_by_site(array)
        }
        table = pd.concat([tables[name] for name in order if name in tables]).dropna(subset="mean").rename_axis("name")
        if "estimate" in self.posterior.diagnostics:
            table["estimate"] = pd.Series(self.posterior.diagnostics["estimate"], self.system.space.names)
        return self._noted(table)

    def states(self) -> pd.DataFrame:
        """The smoothed counts `n` and named values, with a row for each year and class."""
        tables = []
        for name, array, ess in self.quantities():
            if name not in self.posterior.params and self.model.step in array.dims:
                cells = pd.MultiIndex.from_product([array[d].values for d in array.dims[2:]], names=array.dims[2:])
                tables.append(table_of(array.values, ess).set_axis(cells).reset_index().assign(name=name))
        table = pd.concat(tables, ignore_index=True).dropna(subset="mean")
        table = table[table["name"] != "n"] if self.model.initial is None else table
        times = [self.model.step]
        if self.model.calendar.origin:
            table["date"] = self.model.calendar.dates(table[self.model.step].to_numpy())
            times.append("date")
        front = ["name", *times, *(d for d in self.system.axis_names.values() if d in table)]
        return self._noted(table[[*front, *STATISTICS, "ess", "mcse"]])

    def _noted(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(note="; ".join(self.labels)) if self.labels else table

    def draws(self, most: int | None = None) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Parameters and paths, evenly thinned to `most` draws, with the draws as particles on the last axis."""
        count = len(pooled(next(iter(self.posterior.params.values()))))
        index = np.linspace(0, count - 1, min(most or count, count)).astype(int)
        return jax.tree.map(
            lambda x: np.moveaxis(pooled(x)[index], 0, -1), (self.posterior.params, self.posterior.paths)
        )

    def typical_params(self) -> dict[str, np.ndarray]:
        """The posterior median of each parameter."""
        return {name: np.median(value, axis=(0, 1)) for name, value in self.posterior.params.items()}

    def surveys(self, measure: str, most: int = 1000, seed: int = 0) -> dict[str, np.ndarray]:
        """Each survey's "mean", or a replicate "sample", along each path: (steps, cells, draws)."""
        system, (params, paths) = self.system.measuring(measure), self.draws(most)
        columns = np.arange(paths["n"].shape[-1], dtype=np.int32)
        words = np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)

        measured = _surveys_along(system, params, paths, words, columns)
        return {name: np.asarray(x).reshape(system.steps, -1, len(columns)) for name, x in measured.items()}


@quick_jit
def _surveys_along(system: System, params: Any, paths: Any, seed: Any, columns: Any) -> dict[str, Any]:
    def at(t: Any, first: bool = False) -> dict[str, Any]:
        return surveys_on_path(system, Random(seed, t, columns), params, paths, t, first)

    return joined(at(0, first=True), jax.lax.map(at, jnp.arange(1, system.steps)))


def observed(system: System, survey: Survey, name: str) -> tuple[np.ndarray, list[str]]:
    """A survey's data as (steps, cells), and the cells' labels."""
    request = system.model.requests[name]
    labels = system.classes.flat_labels(list(request.labels))
    if len(request.columns) > 1:
        labels = [f"{column},{label}" if label else column for column in request.columns for label in labels]
    return survey.series[name].on(system.years).reshape(system.steps, -1), labels


def draws_table(fit: Fitted, states: bool) -> pd.DataFrame:
    """A row for each draw, numbered as R's `posterior` package expects, and a column for each row of the summary."""
    reported = [*fit.model.priors, *fit.model.derived, *fit.model.summaries]
    columns: dict[str, np.ndarray] = {}
    for name, array, _ in fit.quantities():
        if states or (name in reported and not fit.varies_by_site(array)):
            cells = cell_names(name, {str(d): list(array[d].values) for d in array.dims[2:]})
            columns |= dict(zip(cells, pooled(array.values).reshape(-1, len(cells)).T.astype(float), strict=True))
    chain, iteration = np.indices(next(iter(fit.posterior.params.values())).shape[:2]).reshape(2, -1) + 1
    return pd.DataFrame({".chain": chain, ".iteration": iteration} | columns).dropna(axis=1, how="all")


def verdict_lines(posterior: Posterior, subject: str, simulated: Sequence[str] = ()) -> list[str]:
    """What a reader must know of a fit before its figures."""
    verdict = f"passed its checks, with an ESS of at least {posterior.worst_ess:.0f}"
    evidence = f"Log evidence: {posterior.log_evidence:.2f} +/- {posterior.log_evidence_error:.2f}"
    return [
        f"The {posterior.method} fit of {subject} {verdict if posterior.converged else 'has NOT CONVERGED'}.",
        *posterior.problems,
        *([f"APPROXIMATE: {posterior.approximation}"] if posterior.approximation else []),
        *([f"SIMULATED DATA, not real: {', '.join(simulated)}."] if simulated else []),
        *posterior.decisions,
        *([evidence] if "nan" not in evidence else []),
    ]


def table_of(draws: np.ndarray, ess: np.ndarray) -> pd.DataFrame:
    """A row of statistics for each cell of (chains, draws, ...)."""
    table = pd.DataFrame(statistics(pooled(draws))).assign(ess=np.ravel(ess))
    return table.assign(mcse=table["sd"] / np.sqrt(table["ess"]))


def short(value: float) -> str:
    """A number for people to read."""
    if abs(value) >= 100 or value % 1 == 0:
        return f"{value:,.0f}"
    return f"{value:.3g}" if abs(value) < 0.1 else f"{value:#.3g}"
