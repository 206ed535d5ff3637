"""A test bench: a grid of models, methods, particle counts and seeds, as one tidy table."""

import itertools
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

from popjax.analysis.checks import parameter_table
from popjax.analysis.fitted import pooled
from popjax.api.inputs import prepared
from popjax.api.likelihood import loglik
from popjax.errors import located
from popjax.inference import sample
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.problem import Problem
from popjax.io.benchfile import Bench, Case, load_bench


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


def _filter_row(case: Case, options: dict[str, Any], seed: int, replicates: int) -> dict[str, Any]:
    result = loglik(case.model, case.params or {}, case.data, replicates=replicates, seed=seed, **options)
    estimate = log_mean(result.log_likelihood)[0]
    variance = result.log_likelihood.var(ddof=1)
    seconds = float(np.median(result.seconds))
    figures = {
        "log_likelihood": estimate,
        "variance": variance,
        "seconds_per_filter": seconds,
        "variance_times_cost": variance * seconds,
    }
    return figures | {
        "error": abs(estimate - (np.nan if case.log_likelihood is None else case.log_likelihood)),
        "note": "; ".join(result.notes),
    }


def _fit_row(case: Case, options: dict[str, Any], seed: int) -> dict[str, Any]:
    (system, survey), options = prepared(case.model, case.data), dict(options)
    method = options.pop("method")
    posterior = (
        method(Problem(system, system.space, seed), **options)
        if callable(method)
        else sample(system, system.space, method, seed=seed, **options)
    )
    means = parameter_table(system, {name: pooled(value) for name, value in posterior.params.items()}).mean()
    error = np.nan if case.posterior is None else ((means - case.posterior["mean"]) / case.posterior["sd"]).abs().max()
    labels = (
        (["NOT CONVERGED"] if not posterior.converged else [])
        + (["approximate"] if posterior.approximation else [])
        + survey.labels
    )
    return {
        "ess": posterior.worst_ess,
        "log_evidence": posterior.log_evidence,
        "error": error,
        "note": "; ".join(labels),
    }


def rows(config: Bench) -> Iterator[dict[str, Any]]:
    """Run each cell of the grid. A model's later cells reuse compiled code, so see `compile_seconds`."""
    entries = [("filter", *entry) for entry in config.filters.items()] + [
        ("fit", *entry) for entry in config.methods.items()
    ]
    for (name, case), (kind, label, options), seed in itertools.product(config.models.items(), entries, config.seeds):
        for particles in np.atleast_1d(options.get("particles", 0)).tolist():
            chosen = options | ({"particles": particles} if particles else {})
            with located(f"'{label}' on '{name}'"), _watched() as figures:
                row = (
                    _filter_row(case, chosen, seed, config.replicates)
                    if kind == "filter"
                    else _fit_row(case, chosen, seed)
                )
            speed = {"ess_per_second": row["ess"] / figures["seconds"]} if kind == "fit" else {}
            yield {
                "model": name,
                "kind": kind,
                "method": label,
                "particles": particles or np.nan,
                "seed": seed,
                **figures,
                **speed,
                **row,
            }


def bench(config: str | Path) -> pd.DataFrame:
    """Run a grid of models, methods and seeds, and give a row for each run.

    Args:
        config: a bench file. Unlike a model file, it may name Python code, which is then run.
    """
    return pd.DataFrame(rows(load_bench(Path(config))))
