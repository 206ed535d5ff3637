"""Fit one model to many data sets, as simulation studies and power analyses do."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from popjax.analysis.fitted import Fitted
from popjax.analysis.predict_sites import completed
from popjax.api.fitting import finished
from popjax.api.inputs import ModelLike, as_model, check_seed, surveyed
from popjax.api.progress import showing_progress
from popjax.api.result import Fit
from popjax.errors import ConvergenceWarning, InputError, located
from popjax.execution.batched_fits import side_by_side
from popjax.execution.runner import Devices, Runner, chosen_devices
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.sampling import check_options, run_method
from popjax.io.files import frame_as_csv, write_files
from popjax.io.ownership import claim

FILES = ("verdicts.csv", "summaries.csv")


@dataclass(frozen=True, repr=False)
class Fits:
    """`fits` has each data set's fit by its name, and `failures` the reason for any that has none."""

    names: Sequence[str]
    fits: Mapping[str, Fit]
    failures: Mapping[str, str]

    def verdicts(self) -> pd.DataFrame:
        """A row for each data set: whether it converged, its least ESS, its evidence and its problems."""
        rows = {name: {"converged": False, "problems": reason} for name, reason in self.failures.items()}
        for name, fit in self.fits.items():
            found = fit.posterior
            rows[name] = {
                "converged": fit.converged,
                "ess": found.worst_ess,
                "log_evidence": found.log_evidence,
                "log_evidence_error": found.log_evidence_error,
                "problems": " ".join(found.problems),
                "note": "; ".join(fit.labels),
            }
        columns = ["converged", "ess", "log_evidence", "log_evidence_error", "problems", "note"]
        return pd.DataFrame([rows[name] for name in self.names], pd.Index(self.names, name="data_set"), columns)

    def summary(self) -> pd.DataFrame:
        """Every fit's summary, one after another."""
        if not self.fits:
            raise InputError(f"no data set could be fitted: {next(iter(self.failures.values()))}")
        return pd.concat({name: fit.summary() for name, fit in self.fits.items()}, names=["data_set"])

    def save(self, folder: str | Path) -> None:
        """Write `verdicts.csv` and `summaries.csv`.

        Args:
            folder: where to write them.
        """
        claim(Path(folder), FILES)
        tables = zip(FILES, (self.verdicts(), self.summary()), strict=True)
        write_files({Path(folder) / name: frame_as_csv(table.reset_index()) for name, table in tables})

    def __repr__(self) -> str:
        verdicts = self.verdicts()
        lines = [f"{name} has NOT CONVERGED: {text}" for name, text in verdicts.query("~converged")["problems"].items()]
        notes = {label for fit in self.fits.values() for label in fit.labels} - {"NOT CONVERGED"}
        return "\n".join(
            [f"{verdicts['converged'].sum()} of {len(verdicts)} fits passed their checks.", *sorted(notes), *lines]
        )


def fit_many(
    model: ModelLike,
    data_sets: Sequence[Any] | Mapping[str, Any],
    *,
    method: str = "auto",
    seed: int = 0,
    devices: Devices = None,
    progress: bool = True,
    **options: Any,
) -> Fits:
    """Fit each data set. Those of one design share compiled code, and on accelerators each launch.

    Args:
        model: a `Model`, a model file, or a shipped name.
        data_sets: a list of anything that `fit` takes as `data`, or a mapping from names to such.
        method: as for `fit`.
        seed: data set i, counted from 0, is fitted with `seed + i`.
        devices: how many of JAX's devices to spread the work across, "all", or a list of them.
        progress: whether to show it.
        **options: as for `fit`.
    """
    check_options(method, options)
    if isinstance(data_sets, str | Path) or not len(data_sets):
        raise InputError("give a list of data sets, with at least one.")
    named = data_sets if isinstance(data_sets, Mapping) else {str(i): data for i, data in enumerate(data_sets)}
    loaded, chosen, jobs, refusals = as_model(model), chosen_devices(devices), {}, dict[str, InputError]()
    for i, (name, data) in enumerate(named.items()):
        settings = {"seed": check_seed(seed + i), "options": options}
        try:
            with located(f"data set '{name}'"):
                jobs[str(name)] = _job(*surveyed(loaded, data), method, settings, chosen)
        except InputError as error:
            refusals[str(name)] = error
    if not jobs:
        raise next(iter(refusals.values()))
    with showing_progress(progress, {}) as show, threadpool_limits(1, user_api="blas"):
        runner = Runner(chosen, progress=show)
        found = side_by_side(list(jobs.values()), runner, runner.accelerated or len(chosen) > 1)
    outcomes = dict(zip(jobs, found, strict=True)) | {name: str(error) for name, error in refusals.items()}
    results = {str(name): outcomes[str(name)] for name in named}
    fits = {name: result for name, result in results.items() if isinstance(result, Fit)}
    if unsound := len(results) - sum(fit.converged for fit in fits.values()):
        warnings.warn(
            f"{unsound} of these fits have NOT CONVERGED. See `verdicts()`.", ConvergenceWarning, stacklevel=2
        )
    return Fits(list(results), fits, {name: x for name, x in results.items() if isinstance(x, str)})


def _job(system: Any, survey: Any, method: str, settings: Any, devices: list[Any]) -> Callable[[Runner], Fit | str]:
    def run(runner: Runner) -> Fit | str:
        started, seed = time.perf_counter(), settings["seed"]
        try:
            posterior = run_method(Problem(system, system.space, seed, runner), method, settings["options"])
            whole = completed(Fitted(system, survey, posterior), np.random.default_rng([seed, 1]), runner.progress)
            return finished(system, survey, whole.posterior, settings, devices, started, {})
        except NothingFits as error:
            return f"{error}. Fit this data set alone to learn why."
        except InterruptedError:
            raise
        except Exception as error:  # whatever it is, it must not cost the other fits
            return str(error) if isinstance(error, InputError) else f"It failed ({type(error).__name__}: {error})."

    return run
