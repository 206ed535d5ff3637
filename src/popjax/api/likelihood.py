"""The likelihood at given parameters, and simulation from them."""

import dataclasses
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from popjax.analysis.diagnosis import check_rates, explain_failure, unused_data
from popjax.analysis.fitted import labelled
from popjax.api.inputs import (
    ModelLike,
    ParamsLike,
    as_model,
    check_seed,
    prepared,
    read_params,
)
from popjax.compiling.kernels import lean_jit, tuned_jit
from popjax.errors import InputError, one_of
from popjax.filters import Filter, Status, kalman_filter
from popjax.filters.exact import needs_no_filter
from popjax.filters.particle import KINDS
from popjax.inference.diagnostics.second_opinion import WITNESS, is_steered, shortfall
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.memory import check_memory
from popjax.inference.problem import Problem
from popjax.inference.runner import Devices, chosen_devices
from popjax.io.survey import blank_tables, write_survey
from popjax.model.data import Survey
from popjax.model.model import Model
from popjax.model.parameters import Params
from popjax.model.simulation import simulate_survey
from popjax.model.statespace import outline
from popjax.model.system import System


class Likelihood(NamedTuple):
    """Independent estimates of the log likelihood, with the warm time of each."""

    log_likelihood: np.ndarray
    seconds: np.ndarray
    compile_seconds: float
    notes: list[str]
    """Labels for simulated data or an approximation, data that play no part, and reasons to doubt the estimates."""

    def pooled(self) -> tuple[float, float]:
        """The log of the mean likelihood, and its standard error."""
        return log_mean(self.log_likelihood)


@dataclass(frozen=True)
class _Estimate:
    how: Filter | None

    def __call__(self, shared: tuple[System, Params], seed: Array) -> dict[str, Array]:
        if self.how is None:
            value = kalman_filter(*shared).log_likelihood
            return {
                "value": value,
                "status": jnp.where(jnp.isnan(value), Status.INVALID, Status.OK),
                "ess": jnp.ones(1),
            }
        result = self.how.run(seed, *shared)
        return {"value": result.log_likelihood, "status": result.status, "ess": result.ess}


def loglik(
    model: ModelLike,
    params: ParamsLike,
    data: Any = None,
    *,
    filter: str = "bootstrap",
    particles: int = 1024,
    replicates: int = 1,
    seed: int = 0,
    devices: Devices = None,
    **options: Any,
) -> Likelihood:
    """Estimate the log likelihood. `filter` may also be "kalman"; `options` are those of `Filter`.

    With several `devices`, each filter's particles are spread across them.
    """
    system, survey = prepared(model, data)
    shared, chosen = (system, read_params(system, params)), chosen_devices(devices)
    if replicates < 1:
        raise InputError("ask for at least one replicate.")
    how = None if one_of("filter", filter, [*KINDS, "kalman"]) == "kalman" else Filter(filter, particles, **options)
    if how:
        check_memory(particles // len(chosen), 3 * (outline(*shared).size + 4))
        how = dataclasses.replace(how, devices=tuple(chosen)) if len(chosen) > 1 else how
    seeds = np.random.default_rng(check_seed(seed)).integers(2**32, size=(replicates, 2), dtype=np.uint32)
    started = time.perf_counter()
    inputs = jax.device_get(shared)  # from the host, every process gives the same values to its devices
    estimate = tuned_jit(_Estimate(how)).lower(inputs, seeds[0]).compile()
    compile_seconds, results, seconds = time.perf_counter() - started, [], []
    for words in seeds:
        started = time.perf_counter()
        results.append(jax.device_get(estimate(inputs, words)))
        seconds.append(time.perf_counter() - started)
    values, statuses = (np.array([result[name] for result in results]) for name in ("value", "status"))
    notes = survey.labels + ["approximate (kalman)"] * (not how) + unused_data(system, survey.series)
    if how and not needs_no_filter(*shared):
        notes += _doubts(how, inputs, values, np.array([result["ess"] for result in results]), seeds[0])
    if statuses.any():
        reason = explain_failure(
            system,
            survey.series,
            shared[1],
            dataclasses.replace(how, devices=()) if how else Filter(),
            seeds[statuses.argmax()],
        )
        if statuses.max() == Status.INVALID:
            raise InputError(f"model '{system.model.name}': {reason}")
        notes.append(
            f"The log likelihood is minus infinity in {np.count_nonzero(statuses)} of {replicates} runs: {reason}"
        )
    return Likelihood(values.astype(float), np.array(seconds), compile_seconds, notes)


def _doubts(
    how: Filter, shared: tuple[System, Params], values: np.ndarray, ess: np.ndarray, seed: np.ndarray
) -> list[str]:
    """Notes on estimates that may be steady and yet wrong. `ess` is (replicates, steps)."""
    notes, finite = [], np.isfinite(values)
    least = np.median(ess[finite], axis=0) if finite.any() else np.full(1, np.inf)
    if how.kind == "bootstrap" and least.min() < min(2, how.particles / 16):
        notes.append(
            f"In {shared[0].years[least.argmin()]} the weight fell on about one particle, so the estimate may be far "
            "too low however steady it is. Use more particles, or another filter."
        )
    if is_steered(how) and finite.sum() > 1 and (scatter := values[finite].std(ddof=1)) > 2:
        notes.append(
            f"These estimates scatter with an SD of {scatter:.1f}, so most are too low. Use more particles, or the "
            "filter 'bootstrap'."
        )
    if is_steered(how) and finite.any():
        words = np.random.default_rng(seed).integers(2**32, size=(32, 2), dtype=np.uint32)
        witness = lean_jit(_Estimate(WITNESS))
        witnessed = np.array([witness(shared, pair)["value"] for pair in words], float)
        excess = shortfall(np.full(len(words), log_mean(values)[0]), witnessed)
        if excess > (1 if len(values) > 7 else 3):  # few runs may fall a little short by chance
            notes.append(
                f"These estimates are too low: bootstrap filters give {log_mean(witnessed)[0]:.2f}. The guide is "
                "misled by this model, so use the filter 'bootstrap'."
            )
    return notes


@dataclass(frozen=True, repr=False)
class Simulation:
    """A simulated history. Pass `data` to `fit`, or `save` it as tables."""

    model: Model
    params: dict[str, Any]
    states: xr.Dataset
    data: Survey
    seed: int

    def save(self, folder: str | Path) -> list[Path]:
        """Write the tables, and `simulation.json`, which labels them as simulated and holds the parameters."""
        return write_survey(
            self.model, self.data, Path(folder), {"model": self.model.name, "seed": self.seed, "params": self.params}
        )

    def __repr__(self) -> str:
        return f"Simulated survey of '{self.model.name}', with the true states\n{self.states}"


def simulate(
    model: ModelLike, params: ParamsLike | None = None, data: Any = None, *, years: Any = None, seed: int = 0
) -> Simulation:
    """Simulate the population and its surveys, from `params` or else from a draw of the prior.

    The tables give the years, covariates, sample sizes and gaps. Observations with no table are made in
    each of `years`: a range, or a number of years counted from 1.
    """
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
        name: labelled(system, states[name], {"year": system.years}) for name in ["n", *dict(system.layout.outputs)]
    }
    made = dataclasses.replace(survey, series=series, simulated=simulated)
    return Simulation(
        system.model, system.space.write(values), xr.Dataset(named, attrs={"note": "simulated"}), made, seed
    )
