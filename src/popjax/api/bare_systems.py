"""Fit and simulate systems that have no `Model`: those from functions, and panels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array, lax

from popjax.analysis.fitted import STATISTICS, short, table_of, verdict_lines
from popjax.backend.jit import quick_jit
from popjax.backend.stamps import restamped
from popjax.errors import InputError
from popjax.inference import Posterior, Problem
from popjax.inference.diagnostics.chains import r_hat
from popjax.inference.maximum_likelihood.profiles import profile_table
from popjax.inference.posterior import by_path
from popjax.model.parameters.space import ParameterSpace, cell_names
from popjax.model.readings import Random
from popjax.system.functions import FromFunctions, as_arrays
from popjax.system.model_system import System
from popjax.system.panel import Panel
from popjax.system.protocol import State, closes_over_tracers, joined

Bare = FromFunctions | Panel


def with_data(system: Bare, data: Any) -> Bare:
    """The system, with other data if any are given."""
    if data is None:
        return restamped(system)
    if isinstance(system, Panel):
        raise InputError("a panel has its data already. Make another with `popjax.panel`.")
    return restamped(system.with_data(data))


def space_of(system: Bare | System) -> ParameterSpace:
    if system.space is None:
        raise InputError(
            "the system has no priors. Give them where you make it, as in FromFunctions(..., priors={...})."
        )
    return system.space


def read_values(system: Bare, params: Any) -> Any:
    """Parameters as arrays, checked against the priors' names and shapes if there are any."""
    return as_arrays(params) if system.space is None else system.space.read(params)


@dataclass(frozen=True, repr=False)
class SystemFit:
    """The fit of a `FromFunctions` or a panel. `posterior` holds the draws, the evidence and the checks."""

    system: Bare
    posterior: Posterior

    @property
    def converged(self) -> bool:
        return self.posterior.converged

    def summary(self) -> pd.DataFrame:
        """The parameters, with their effective sample sizes, Monte Carlo errors and R-hat."""
        space, found = space_of(self.system), self.posterior
        parts = [
            table_of(found.params[name], found.ess[name]).assign(r_hat=np.ravel(r_hat(found.params[name])))
            for name in space.parameters
        ]
        table = pd.concat(parts).set_axis(pd.Index(space.names, name="name"))
        return self._noted(
            table.assign(estimate=found.diagnostics["estimate"]) if "estimate" in found.diagnostics else table
        )

    def states(self) -> pd.DataFrame:
        """The smoothed states, with a row for each time and cell."""
        parts = []
        for name, array in self._paths().items():
            cells = cell_names(name, {str(d): list(array[d].values) for d in array.dims[3:]})
            index = pd.MultiIndex.from_product([self.system.years, cells], names=["time", "name"])
            parts.append(table_of(array.values, self.posterior.ess[name]).set_axis(index).reset_index())
        return self._noted(pd.concat(parts, ignore_index=True)[["name", "time", *STATISTICS, "ess", "mcse"]])

    def profile(self, name: str, points: Any = 15, *, level: float = 0.95, seed: int = 0) -> pd.DataFrame:
        """The profile log likelihood of one parameter, as `Fit.profile` gives it.

        Args:
            name: the parameter, as the summary names it.
            points: at how many values; or a list of the values.
            level: that of the interval.
            seed: of all random numbers.
        """
        return profile_table(Problem(self.system, space_of(self.system), seed), self.posterior, name, points, level)

    def to_arviz(self) -> xr.DataTree:
        """The draws of the parameters and the states, as ArviZ's `posterior` group."""
        arrays = {
            name: xr.DataArray(
                self.posterior.params[name],
                {d: list(x) for d, x in p.coordinates.items()},
                ["chain", "draw", *p.coordinates],
            )
            for name, p in space_of(self.system).parameters.items()
        }
        return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays | self._paths())})

    def _paths(self) -> dict[str, xr.DataArray]:
        known: dict[str, Any] = {"time": self.system.years}
        known |= {"unit": list(self.system.labels)} if isinstance(self.system, Panel) else {}
        arrays = {}
        for name, x in self.posterior.paths.items():
            axes = known | {f"{name}_dim_{i}": np.arange(size) for i, size in enumerate(x.shape[2 + len(known) :])}
            arrays[name] = xr.DataArray(x, axes, ["chain", "draw", *axes])
        return arrays

    def _noted(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(note="; ".join(self.posterior.labels)) if self.posterior.labels else table

    def __repr__(self) -> str:
        table = self.summary().drop(columns=["note", "mcse"], errors="ignore").rename_axis(None)
        return "\n".join(
            [*verdict_lines(self.posterior, "the system"), "", table.to_string(float_format=short, max_rows=70)]
        )


@dataclass(frozen=True)
class SystemSimulation:
    """A simulated history of a `FromFunctions`. Its `data` are None if the model has no `sample` function."""

    params: Any
    states: dict[str, np.ndarray]
    data: Any
    seed: int


def simulated_system(system: Bare, params: Any, seed: int) -> SystemSimulation:
    """One history, with the gaps that the system's own data have."""
    if isinstance(system, Panel):
        raise InputError("simulate each unit of a panel from its own model.")
    rng = np.random.default_rng(seed)
    if params is None:
        problem = Problem(system, space_of(system), int(rng.integers(2**62)))
        params = {name: value[0] for name, value in problem.params(problem.from_prior(1)).items()}
    closes_over_tracers(system, params := read_values(system, params))
    states, drawn = jax.device_get(_history(system, params, rng.integers(2**32, size=2, dtype=np.uint32)))
    if drawn is not None:
        if jax.tree.map(np.shape, drawn) != jax.tree.map(np.shape, system.data):
            raise InputError("`sample` must return an observation like a row of the data, with particles last.")
        blank = all(np.isnan(x).all() for x in jax.tree.leaves(system.data))
        drawn = jax.tree.map(lambda new, old: np.where(np.isnan(old) & (not blank), np.nan, new), drawn, system.data)
    return SystemSimulation(params, by_path(states), drawn, seed)


@quick_jit
def _history(system: FromFunctions, params: Any, seed: Array) -> tuple[Mapping[str, Array], Any]:
    def observed(state: State, draw: Random, t: Any) -> tuple[State, Any]:
        return state, (system.recorded(state), system.sampled(draw, params, state, t))

    def step(state: State, t: Array) -> tuple[State, Any]:
        return observed(system.step(draw := Random(seed, t, jnp.arange(1)), params, state, t), draw, t)

    state, first = observed(system.initial(draw := Random(seed, 0, jnp.arange(1)), params), draw, 0)
    return jax.tree.map(lambda x: x[..., 0], joined(first, lax.scan(step, state, jnp.arange(1, system.steps))[1]))
