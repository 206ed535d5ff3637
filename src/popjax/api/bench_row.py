"""Run one cell of a bench, and judge its result. The bench starts this module as a process."""

import json
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import psutil

from popjax.api.bare_systems import Bare, space_of
from popjax.api.inputs import prepared
from popjax.api.likelihood import loglik
from popjax.errors import InputError, one_of
from popjax.inference import Posterior, sample
from popjax.inference.diagnostics.chains import mixing
from popjax.inference.problem import Problem
from popjax.io.benchfile import Bench, Case, Cell, load_bench
from popjax.model.parameters.space import ParameterSpace

_FEWEST_DRAWS = 8


def figures_of(config: Bench, cell: Cell) -> dict[str, Any]:
    """The times, memory and errors of one run."""
    case = config.models[cell.model]
    options = (config.filters if cell.kind == "filter" else config.methods)[cell.method]
    options = options | ({"particles": cell.particles} if cell.particles else {})
    if cell.kind == "filter":
        return _filter_figures(case, options, cell.seed, config.replicates)
    return _fit_figures(case, options, cell.seed)


def _filter_figures(case: Case, options: dict[str, Any], seed: int, replicates: int) -> dict[str, Any]:
    with _watched() as costs:
        result = loglik(case.model, case.params or {}, case.data, replicates=replicates, seed=seed, **options)
    estimate = result.pooled()[0]
    variance = result.log_likelihood.var(ddof=1)
    seconds = float(np.median(result.seconds))
    return costs | {
        "log_likelihood": estimate,
        "variance": variance,
        "seconds_per_filter": seconds,
        "variance_times_cost": variance * seconds,
        "error": abs(estimate - case.log_likelihood),
        "note": "; ".join([*case.labels, *result.notes]),
    }


def _fit_figures(case: Case, options: dict[str, Any], seed: int) -> dict[str, Any]:
    method = options.pop("method")
    with _watched() as costs:
        system, survey = (case.model, None) if isinstance(case.model, Bare) else prepared(case.model, case.data)
        space = space_of(system)
        if callable(method):
            posterior = method(Problem(system, space, seed), **options)
        else:
            posterior = sample(system, space, method, seed=seed, **options)
    draws = _side_by_side(posterior, space)
    ess, r_hat = measured_mixing(draws)
    verdict = ["NOT CONVERGED"] * (not posterior.converged) + ["approximate"] * bool(posterior.approximation)
    return costs | {
        "ess": ess,
        "ess_per_second": ess / costs["seconds"],
        "claimed_ess": posterior.worst_ess,
        "r_hat": r_hat,
        "log_evidence": posterior.log_evidence,
        "evidence_error": abs(posterior.log_evidence - case.log_evidence),
        **_errors(pd.DataFrame(np.concatenate(draws), columns=space.names), case.posterior),
        "note": "; ".join(verdict + case.labels + (survey.labels if survey else [])),
    }


def _side_by_side(posterior: Posterior, space: ParameterSpace) -> np.ndarray:
    """The draws as (chains, draws, scalar parameters)."""
    parts = [np.asarray(posterior.params[name], float) for name in space.parameters]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


def measured_mixing(draws: np.ndarray) -> tuple[float, float]:
    """The least ESS, in the bulk or the tails, and the worst R-hat, of (chains, draws, parameters).

    Copies of one draw count once wherever they lie, since shuffled copies show no autocorrelation.
    """
    copies = np.unique(np.concatenate(draws), axis=0, return_counts=True)[1]
    distinct = float(copies.sum() ** 2 / (copies @ copies))
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.nan, np.nan
    found = mixing(draws)
    return float(np.nanmin([distinct, *found.bulk_ess, *found.tail_ess])), float(found.r_hat.max())


def _errors(draws: pd.DataFrame, reference: pd.DataFrame | None) -> dict[str, float]:
    """The worst error of a mean, and of an SD, in reference SDs. The reference may hold other quantities too."""
    if reference is None:
        return {"error": np.nan, "sd_error": np.nan}
    if not reference.index.isin(draws.columns).any():
        one_of("parameter in the reference posterior", reference.index[0], draws.columns)
    return {
        "error": ((draws.mean() - reference["mean"]) / reference["sd"]).abs().max(),
        "sd_error": (draws.std() / reference["sd"] - 1).abs().max(),
    }


@contextmanager
def _watched() -> Iterator[dict[str, float]]:
    """The wall time, the time that JAX spends compiling, and the peak resident memory."""
    figures = {"compile_seconds": 0.0, "peak_memory_mb": 0.0}
    done = threading.Event()
    process = psutil.Process()

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            figures["compile_seconds"] += duration_secs

    def watch() -> None:
        while not done.wait(0.02):
            figures["peak_memory_mb"] = max(figures["peak_memory_mb"], process.memory_info().rss / 2**20)

    jax.monitoring.register_event_duration_secs_listener(listen)
    threading.Thread(target=watch, daemon=True).start()
    started = time.perf_counter()
    try:
        yield figures
    finally:
        figures["seconds"] = time.perf_counter() - started
        done.set()
        jax.monitoring.unregister_event_duration_listener(listen)


def main(config: str, cell: str, result: str) -> None:
    try:
        figures = figures_of(load_bench(Path(config)), Cell(*json.loads(cell)))
    except InputError as error:
        figures = {"refused": str(error)}
    Path(result).write_text(json.dumps(figures, default=float))


if __name__ == "__main__":
    main(*sys.argv[1:])
