"""Simulate a population and its surveys."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from popjax.analysis.diagnosis import check_rates
from popjax.analysis.fitted import labelled
from popjax.api.bare_systems import Bare, simulated_system, with_data
from popjax.api.inputs import (
    ModelLike,
    ParamsLike,
    as_model,
    check_seed,
    prepared,
    read_params,
)
from popjax.errors import InputError
from popjax.inference.problem import Problem
from popjax.io.files import frame_as_csv
from popjax.io.simulated import blank_tables, write_survey
from popjax.model.data import Survey
from popjax.model.model import Model
from popjax.system.simulation import simulate_survey


@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated history. Pass `data` to `fit`, or `save` it as tables."""

    model: Model
    params: dict[str, Any]
    states: xr.Dataset
    data: Survey
    seed: int
    inputs: tuple[Path, ...] = ()
    """Files that it was made from, besides the tables."""

    def save(self, folder: str | Path, *, true_states: bool = False) -> list[Path]:
        """Write the tables, and `simulation.json`, which labels them as simulated and holds the parameters.

        Args:
            folder: where to write them. Only an earlier simulation's files are replaced.
            true_states: whether to write the counts too, as `true_states.csv`.
        """
        about = {"model": self.model.name, "seed": self.seed, "params": self.params}
        counts = frame_as_csv(self.states["n"].to_dataframe("simulated_count").reset_index()) if true_states else None
        return write_survey(self.model, self.data, Path(folder), about, self.inputs, counts)

    def __repr__(self) -> str:
        return f"Simulated survey of '{self.model.name}', with the true states\n{self.states}"


def simulate(
    model: ModelLike | Bare, params: ParamsLike | None = None, data: Any = None, *, years: Any = None, seed: int = 0
) -> Any:
    """A `Simulation` of the population and its surveys.

    Args:
        model: a `Model`, a model file, or a shipped name. A `FromFunctions` gives `params`, `states` and `data`.
        params: their values by name, or a JSON file of them; by default, a draw from the prior.
        data: tables that give the years, covariates, sample sizes and gaps; by default, the model's own.
        years: when to make the observations that have no table: a range, or a number of years counted from 1.
        seed: of all random numbers.
    """
    if isinstance(model, Bare):
        if years is not None:
            raise InputError("a FromFunctions is simulated for the rows of its data. Give data that are all NaN.")
        return simulated_system(with_data(model, data), params, check_seed(seed))
    if years is not None:
        model = as_model(model)
        blank = blank_tables(model, range(1, years + 1) if isinstance(years, int) else years)
        data = [blank, *([] if data is None else data if isinstance(data, list) else [data])]
    system, survey = prepared(model, data)
    rng = np.random.default_rng(check_seed(seed))
    if params is None and system.space.size:
        problem = Problem(system, system.space, int(rng.integers(2**62)))
        params = {name: value[0] for name, value in problem.params(problem.from_prior(1)).items()}
    values = read_params(system, params or {})
    states, series = simulate_survey(system, survey.series, values, rng)
    if not np.isfinite(states["n"]).all():
        check_rates(system, values, seed)
        raise InputError(
            "the simulation met an invalid rate or too large a count. Keep the rates in range, or use float64."
        )
    tables = {system.model.requests[name].table for name in system.model.observations if name in series}
    simulated = tuple(table for table in system.model.tables if table in (*tables, *survey.simulated))
    named = {
        name: labelled(system, states[name], {system.model.step: system.years})
        for name in ["n", *dict(system.layout.outputs)]
    }
    made = dataclasses.replace(survey, series=series, simulated=simulated)
    inputs = (Path(params),) if isinstance(params, str | Path) else ()
    truth = xr.Dataset(named, attrs={"note": "simulated"})
    return Simulation(system.model, system.space.write(values), truth, made, seed, inputs)
