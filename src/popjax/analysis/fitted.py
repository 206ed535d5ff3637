"""`Fitted`: a posterior together with the model and data that give it meaning, and tables of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from popjax.compiling.kernels import quick_jit
from popjax.inference import Posterior
from popjax.model.data import Survey
from popjax.model.draws import Random
from popjax.model.model import Model
from popjax.model.parameters import cell_names
from popjax.model.statespace import joined
from popjax.model.system import System

STATISTICS = ["mean", "sd", "q2.5", "q50", "q97.5"]


def statistics(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The usual summaries of draws on the first axis, for each cell in storage order."""
    flat = draws.reshape(len(draws), -1).astype(float)
    with np.errstate(invalid="ignore"):
        values = [flat.mean(0), flat.std(0, ddof=1), *np.quantile(flat, [0.025, 0.5, 0.975], axis=0)]
    return dict(zip(STATISTICS, values, strict=True))


def pooled(values: np.ndarray) -> np.ndarray:
    """(chains, draws, ...) as (draws, ...)."""
    return values.reshape(-1, *values.shape[2:])


def labelled(system: System, values: np.ndarray, leading: Mapping[str, Any]) -> xr.DataArray:
    """An array of shape (*leading, *classes) with named axes, less those along which it does not vary."""
    varying = system.classes.varying(values.shape[len(leading) :])
    coordinates = {**leading, **{name: list(system.classes.labels[name]) for name in varying}}
    return xr.DataArray(
        values.reshape([len(labels) for labels in coordinates.values()]), coordinates, list(coordinates)
    )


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
        approximate = [f"approximate ({self.posterior.method})"] * bool(self.posterior.approximation)
        return ["NOT CONVERGED"] * (not self.converged) + approximate + self.survey.labels

    def quantities(self) -> Iterator[tuple[str, xr.DataArray, np.ndarray]]:
        """Each parameter, then the counts `n` and each named value: its draws, and the ESS of its cells."""
        for name, values in self.posterior.params.items():
            coordinates = self.system.space.parameters[name].coordinates
            array = xr.DataArray(values, {d: list(v) for d, v in coordinates.items()}, ["chain", "draw", *coordinates])
            yield name, array, self.posterior.ess[name]
        for name in ["n", *dict(self.system.layout.outputs)]:
            values, ess = self.posterior.paths[name], self.posterior.ess[name]
            leading = {
                "chain": np.arange(values.shape[0]),
                "draw": np.arange(values.shape[1]),
                "year": self.system.years,
            }
            array = labelled(self.system, values, leading)
            yield (
                (name, array.isel(year=-1, drop=True), ess[-1])
                if name in self.system.layout.timeless
                else (name, array, ess)
            )

    def summary(self) -> pd.DataFrame:
        """The parameters and derived quantities, with their effective sample sizes and Monte Carlo errors."""
        order = [*self.model.priors, *self.model.derived]
        tables = {
            name: _table(array, ess).set_axis(cell_names(name, {str(d): list(array[d].values) for d in array.dims[2:]}))
            for name, array, ess in self.quantities()
            if name in order
        }
        table = pd.concat([tables[name] for name in order]).dropna(subset="mean").rename_axis("name")
        if "estimate" in self.posterior.diagnostics:
            table["estimate"] = pd.Series(self.posterior.diagnostics["estimate"], self.system.space.names)
        return self._noted(table)

    def states(self) -> pd.DataFrame:
        """The smoothed counts `n` and named values, with a row for each year and class."""
        tables = []
        for name, array, ess in self.quantities():
            if name not in self.model.priors and "year" in array.dims:
                cells = pd.MultiIndex.from_product([array[d].values for d in array.dims[2:]], names=array.dims[2:])
                tables.append(_table(array, ess).set_axis(cells).reset_index().assign(name=name))
        table = pd.concat(tables, ignore_index=True).dropna(subset="mean")
        front = ["name", "year", *(d for d in self.system.classes.names if d in table)]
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
        columns = jnp.arange(paths["n"].shape[-1])
        words = np.random.default_rng(seed).integers(2**32, size=2, dtype=np.uint32)

        measured = _surveys_along(system, params, paths, words, columns)
        return {name: np.asarray(x).reshape(system.steps, -1, len(columns)) for name, x in measured.items()}


@quick_jit
def _surveys_along(system: System, params: Any, paths: Any, seed: Any, columns: Any) -> dict[str, Any]:
    def at(t: Any, first: bool = False) -> dict[str, Any]:
        return system.surveys_on_path(Random(seed, t, columns), params, paths, t, first)

    return joined(at(0, first=True), jax.lax.map(at, jnp.arange(1, system.steps)))


def observed(system: System, survey: Survey, name: str) -> tuple[np.ndarray, list[str]]:
    """A survey's data as (steps, cells), and the cells' labels."""
    request = system.model.requests[name]
    labels = list(request.columns) if len(request.columns) > 1 else system.classes.flat_labels(list(request.labels))
    return survey.series[name].on(system.years).reshape(system.steps, -1), labels


def _table(array: xr.DataArray, ess: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(statistics(pooled(array.values))).assign(ess=np.ravel(ess))
    return table.assign(mcse=table["sd"] / np.sqrt(table["ess"]))


def short(value: float) -> str:
    """A number for people to read."""
    if abs(value) >= 100 or value % 1 == 0:
        return f"{value:,.0f}"
    return f"{value:.3g}" if abs(value) < 0.1 else f"{value:#.3g}"
