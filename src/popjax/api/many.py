"""Fit one model to many data sets, as simulation studies and power analyses do."""

import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from popjax.analysis.fitted import Fitted
from popjax.analysis.predict_sites import completed
from popjax.api.fitting import finished, identity_of
from popjax.api.inputs import ModelLike, as_model, check_seed, surveyed
from popjax.api.progress import showing_progress
from popjax.api.result import Fit
from popjax.errors import ConvergenceWarning, InputError, located
from popjax.execution.batched_fits import side_by_side
from popjax.execution.runner import Devices, Runner, chosen_devices
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.sampling import check_options, run_method
from popjax.io.files import frame_as_csv, write_files
from popjax.io.ownership import claim, working_in
from popjax.io.results.outcomes import Outcome, path_for, read_outcome, remove_outcomes, write_outcome
from popjax.model.data import Survey
from popjax.model.model import Model
from popjax.system.model_system import System
from popjax.system.simulation import behaviour

FILES = ("verdicts.csv", "summaries.csv")


@dataclass(frozen=True, repr=False)
class Fits:
    """`fits` has each data set's fit by its name, and `failures` the reason for any that has none.

    Of one that an earlier run or another process fitted, just the verdict and the summary are at hand.
    """

    names: Sequence[str]
    fits: Mapping[str, Fit]
    failures: Mapping[str, str]
    _outcomes: Mapping[str, Outcome] = field(default_factory=dict)

    def _outcome(self, name: str) -> Outcome:
        return self._outcomes.get(name) or _outcome_of(self.fits.get(name) or self.failures[name])

    def verdicts(self) -> pd.DataFrame:
        """A row for each data set: whether it converged, its least ESS, its evidence and its problems."""
        rows = [self._outcome(name).verdict for name in self.names]
        columns = ["converged", "ess", "log_evidence", "log_evidence_error", "problems", "note"]
        return pd.DataFrame(rows, pd.Index(self.names, name="data_set"), columns).astype({"converged": bool})

    def summary(self) -> pd.DataFrame:
        """Every fit's summary, one after another."""
        tables = {name: table for name in self.names if (table := self._outcome(name).summary) is not None}
        if not tables:
            raise InputError(f"no data set could be fitted: {self.verdicts()['problems'].iloc[0]}")
        return pd.concat(tables, names=["data_set"])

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
        notes = {label for note in verdicts["note"].dropna() for label in note.split("; ")} - {"NOT CONVERGED", ""}
        return "\n".join(
            [f"{verdicts['converged'].sum()} of {len(verdicts)} fits passed their checks.", *sorted(notes), *lines]
        )


def _outcome_of(result: Fit | str) -> Outcome:
    if isinstance(result, str):
        return Outcome({"converged": False, "problems": result}, None)
    found = result.posterior
    verdict = {
        "converged": result.converged,
        "ess": found.worst_ess,
        "log_evidence": found.log_evidence,
        "log_evidence_error": found.log_evidence_error,
        "problems": " ".join(found.problems),
        "note": "; ".join(result.labels),
    }
    return Outcome(verdict, result.summary())


def fit_many(
    model: ModelLike,
    data_sets: Sequence[Any] | Mapping[str, Any],
    *,
    method: str = "auto",
    seed: int = 0,
    devices: Devices = None,
    progress: bool = True,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    share: tuple[int, int] = (0, 1),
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
        out: a folder for `verdicts.csv` and `summaries.csv`. Until they are written, it keeps each fit's rows.
        resume: whether to keep the fits that an interrupted run finished there.
        overwrite: whether to replace finished tables there.
        share: this process's number, and how many share `out` and the work. The last to end writes the tables.
        **options: as for `fit`.
    """
    check_options(method, options)
    if isinstance(data_sets, str | Path) or not len(data_sets):
        raise InputError("give a list of data sets, with at least one.")
    if not 0 <= share[0] < share[1] or (out is None and (resume or share[1] > 1)):
        raise InputError("resuming, or sharing the work, needs `out`; and a process's number is below their count.")
    if out is not None:
        claim(Path(out), FILES)
    named = data_sets if isinstance(data_sets, Mapping) else dict(enumerate(data_sets))
    loaded, chosen = as_model(model), chosen_devices(devices)
    jobs = [
        _Job.of(loaded, str(name), data, method, {"seed": check_seed(seed + i), "options": options}, chosen)
        for i, (name, data) in enumerate(named.items())
    ]
    if all(isinstance(job.bound, InputError) for job in jobs):
        raise jobs[0].bound  # type: ignore[misc]
    fits = (
        _run(jobs, chosen, progress) if out is None else _run_into(Path(out), jobs, resume, overwrite, share, progress)
    )
    if unsound := (~fits.verdicts()["converged"]).sum():
        warnings.warn(
            f"{unsound} of these fits have NOT CONVERGED. See `verdicts()`.", ConvergenceWarning, stacklevel=2
        )
    return fits


@dataclass(frozen=True)
class _Job:
    """The fit of one data set. `bound` is its system and survey, or why it has none. Its outcome goes to `path`."""

    name: str
    bound: tuple[System, Survey] | InputError
    method: str
    settings: dict[str, Any]
    devices: list[Any]
    path: Path | None = None

    @staticmethod
    def of(model: Model, name: str, data: Any, *rest: Any) -> "_Job":
        try:
            with located(f"data set '{name}'"):
                return _Job(name, surveyed(model, data), *rest)
        except InputError as error:
            return _Job(name, error, *rest)

    def identity(self) -> dict[str, Any]:
        if isinstance(self.bound, InputError):
            return {"name": self.name, "refusal": str(self.bound)}
        system, survey = self.bound
        code = None if system.model.source else np.round(behaviour(system), 3)
        return {"name": self.name, "code": code, **identity_of(system.model, survey, self.method, self.settings)}

    def __call__(self, runner: Runner) -> tuple[Fit | str, Outcome]:
        result = self._result(runner)
        outcome = _outcome_of(result)
        if self.path:
            write_outcome(self.path, outcome)
        return result, outcome

    def _result(self, runner: Runner) -> Fit | str:
        if isinstance(self.bound, InputError):
            return str(self.bound)
        (system, survey), started, seed = self.bound, time.perf_counter(), self.settings["seed"]
        try:
            posterior = run_method(Problem(system, system.space, seed, runner), self.method, self.settings["options"])
            whole = completed(Fitted(system, survey, posterior), np.random.default_rng([seed, 1]), runner.progress)
            return finished(system, survey, whole.posterior, self.settings, self.devices, started, {})
        except NothingFits as error:
            return f"{error}. Fit this data set alone to learn why."
        except InterruptedError:
            raise
        except Exception as error:  # whatever it is, it must not cost the other fits
            return str(error) if isinstance(error, InputError) else f"It failed ({type(error).__name__}: {error})."


def _run(jobs: Sequence[_Job], devices: list[Any], progress: bool) -> Fits:
    with showing_progress(progress, {}) as show, threadpool_limits(1, user_api="blas"):
        runner = Runner(devices, progress=show)
        found = side_by_side(jobs, runner, runner.accelerated or len(devices) > 1) if jobs else []
    results = {job.name: result for job, (result, _) in zip(jobs, found, strict=True)}
    return Fits(
        list(results),
        {name: result for name, result in results.items() if isinstance(result, Fit)},
        {name: result for name, result in results.items() if isinstance(result, str)},
        {job.name: outcome for job, (_, outcome) in zip(jobs, found, strict=True)},
    )


def _run_into(
    out: Path, jobs: Sequence[_Job], resume: bool, overwrite: bool, share: tuple[int, int], progress: bool
) -> Fits:
    """This process's share of the fits, with all the others that have ended."""
    paths = {job.name: path_for(out, job.identity()) for job in jobs}
    with working_in(out, task=share[0]):
        if (out / FILES[0]).exists() and not overwrite:
            raise InputError(f"{out} already holds such results. Choose another folder, or pass --overwrite.")
        own = [replace(job, path=paths[job.name]) for job in jobs[share[0] :: share[1]]]
        fits = _run([job for job in own if not (resume and read_outcome(paths[job.name]))], jobs[0].devices, progress)
        ended = {
            name: found for name, path in paths.items() if (found := fits._outcomes.get(name) or read_outcome(path))
        }
        fits = replace(fits, names=list(ended), _outcomes=ended)
        if len(ended) == len(jobs):
            fits.save(out)
            remove_outcomes(paths.values())
    return fits
