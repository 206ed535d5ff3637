"""The likelihood at given parameters."""

import dataclasses
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from popjax.analysis.diagnosis import data_notes, explain_failure, side_doubts
from popjax.api.bare_systems import Bare, read_values, with_data
from popjax.api.inputs import (
    ModelLike,
    ParamsLike,
    check_seed,
    prepared,
    read_params,
)
from popjax.backend.jit import fast_compiling_jit, tuned_jit
from popjax.errors import InputError, one_of
from popjax.execution.agreement import agree
from popjax.execution.memory import check_memory
from popjax.execution.runner import Devices, chosen_devices
from popjax.filters import Filter, Status
from popjax.inference.diagnostics.second_opinion import shortfall
from popjax.inference.diagnostics.weights import log_mean
from popjax.likelihoods import base
from popjax.likelihoods.counts.bounds import settled_sum
from popjax.likelihoods.counts.enumerated import ENUMERATED
from popjax.likelihoods.gaussian.likelihood import Kalman
from popjax.likelihoods.particle.filter import KINDS
from popjax.likelihoods.scores.likelihood import needs_no_filter
from popjax.model.calendar import Calendar
from popjax.model.data import Survey
from popjax.model.parameters.space import Params
from popjax.system.model_system import System
from popjax.system.surveyed_sites import params_at, surveyed_only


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
    likelihood: base.Likelihood

    def __call__(self, shared: tuple[System, Params], seed: Array) -> dict[str, Array]:
        value, status, extras = self.likelihood.without_path(seed, *shared)
        return {"value": value, "status": status, **extras}


def loglik(
    model: ModelLike | Bare,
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
    """Estimate the log likelihood at given parameters.

    Args:
        model: a `Model`, a model file, a shipped name, a `FromFunctions` or a panel.
        params: their values by name, or a JSON file of them.
        data: a folder, or `{table: file or data frame}`. These replace the model's own tables.
        filter: a kind of `Filter`; "kalman", which is approximate; or "enumerated", the exact sum over small counts.
        particles: how many each filter has.
        replicates: how many independent estimates to make.
        seed: of all random numbers.
        devices: how many of JAX's devices to spread each filter's particles across, "all", or a list of them.
        **options: those of `Filter`; or for "enumerated", a `bound` on the counts.
    """
    system, given, survey = _bound(model, params, data)
    shared, chosen, notes = (system, given), chosen_devices(devices), survey.labels if survey else []
    settings = [filter, particles, replicates, options]
    agree(
        {"model": getattr(survey and system.model, "source", None), "data": system, "parameters": given}
        | {"options": settings, "seed": seed}
    )
    if replicates < 1:
        raise InputError("ask for at least one replicate.")
    bound, summed = options.pop("bound", None), None
    estimator = (
        Filter(filter, particles, **options)
        if one_of("filter", filter, [*KINDS, "kalman", ENUMERATED]) in KINDS
        else None
    )
    if filter == ENUMERATED:
        if not survey:
            raise InputError("only the counts of a Model can be summed over. Use another filter.")
        summed, at_bound = settled_sum(system, given, bound)
        if at_bound > 1e-3:
            cure = "Give a higher one." if bound else "A higher one would cost too much: use the filter 'bootstrap'."
            notes.append(f"Counts reach the bound of {summed.bound}, so this is too low. {cure}")
    elif bound is not None:
        raise InputError("a `bound` is for the filter 'enumerated'. Remove it.")
    if estimator:
        estimator = dataclasses.replace(estimator, devices=tuple(chosen)) if len(chosen) > 1 else estimator
        check_memory(particles // len(chosen), estimator.floats_each(*shared, with_path=system.reads_path()))
    seeds = np.random.default_rng(check_seed(seed)).integers(2**32, size=(replicates, 2), dtype=np.uint32)
    started = time.perf_counter()
    inputs = jax.device_get(shared)  # from the host, every process gives the same values to its devices
    estimate = (
        tuned_jit(_Estimate(estimator or summed or Kalman(by_group=False)))
        .lower(inputs, seeds[0], keep=len(chosen) == 1)
        .compile()
    )
    compile_seconds, results, seconds = time.perf_counter() - started, [], []
    for words in seeds:
        started = time.perf_counter()
        results.append(jax.device_get(estimate(inputs, words)))
        seconds.append(time.perf_counter() - started)
    values, statuses = (np.array([result[name] for result in results]) for name in ("value", "status"))
    notes += ["approximate (kalman)"] if filter == "kalman" else []
    notes += data_notes(system, survey) + side_doubts(system, survey.series, shared[1:]) if survey else []
    if estimator and not needs_no_filter(*shared):
        notes += _doubts(estimator, inputs, values, np.array([result["ess"] for result in results]), seeds[0])
    if statuses.any():
        invalid = statuses.max() == Status.INVALID
        reason = "a state or a log density was NaN." if invalid else "at some step no particle could explain the data."
        if survey:
            again = dataclasses.replace(estimator, devices=()) if estimator else Filter()
            reason = explain_failure(system, survey.series, given, again, seeds[statuses.argmax()])
        if invalid:
            raise InputError(f"model '{system.model.name}': {reason}" if survey else reason)
        notes.append(
            f"The log likelihood is minus infinity in {np.count_nonzero(statuses)} of {replicates} runs: {reason}"
        )
    return Likelihood(values.astype(float), np.array(seconds), compile_seconds, notes)


def _bound(model: ModelLike | Bare, params: ParamsLike, data: Any) -> tuple[Any, Any, Survey | None]:
    """The system, its parameters, and the survey if it has tables. Sites with no data are left out."""
    if isinstance(model, Bare):
        return with_data(model, data), read_values(model, params), None
    whole, survey = prepared(model, data)
    given, (system, survey) = read_params(whole, params), surveyed_only(whole, survey)
    if system is not whole and (dimension := system.model.site_dimension):
        given = params_at(whole, given, dimension, system.places[dimension].rows)
    return system, given, survey


def _doubts(
    estimator: Filter, shared: tuple[System, Params], values: np.ndarray, ess: np.ndarray, seed: np.ndarray
) -> list[str]:
    """Notes on estimates that may be steady and yet wrong. `ess` is (replicates, steps)."""
    notes, finite, other = [], np.isfinite(values), estimator.second_opinion()
    least = np.median(ess[finite], axis=0) if finite.any() else np.full(1, np.inf)
    if estimator.kind == "bootstrap" and least.min() < min(2, estimator.particles / 16):
        when = getattr(shared[0], "calendar", Calendar("step")).words(shared[0].years[least.argmin()])
        notes.append(
            f"In {when} the weight fell on about one particle, so the estimate may be far "
            "too low however steady it is. Use more particles, or another filter."
        )
    elif shared[0].reads_path() and least[-1] < 8:
        notes.append("Few paths suit the marked animals, so the estimate may be far too low. Use more particles.")
    if other and finite.sum() > 1 and (scatter := values[finite].std(ddof=1)) > 2:
        notes.append(
            f"These estimates scatter with an SD of {scatter:.1f}, so most are too low. Use more particles, or the "
            "filter 'bootstrap'."
        )
    if other and finite.any():
        words = np.random.default_rng(seed).integers(2**32, size=(32, 2), dtype=np.uint32)
        run = fast_compiling_jit(_Estimate(other))
        checked = np.array([run(shared, pair)["value"] for pair in words], float)
        excess = shortfall(np.full(len(words), log_mean(values)[0]), checked)
        if excess > (1 if len(values) > 7 else 3):  # few runs may fall a little short by chance
            notes.append(
                f"These estimates are too low: bootstrap filters give {log_mean(checked)[0]:.2f}. The guide is "
                "misled by this model, so use the filter 'bootstrap'."
            )
    return notes
