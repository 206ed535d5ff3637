"""Fit a model, with checkpoints and a record of how it was done."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import math
import platform
import re
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from popjax.analysis.diagnosis import data_notes, explain_failure
from popjax.analysis.fitted import Fitted
from popjax.analysis.predict_sites import completed
from popjax.api.bare_systems import Bare, SystemFit, space_of, with_data
from popjax.api.inputs import ModelLike, check_seed, surveyed
from popjax.api.progress import showing_progress
from popjax.api.result import Fit
from popjax.backend.fast_paths import fast_paths
from popjax.errors import USE_FLOAT64, ConvergenceWarning, InputError
from popjax.execution.agreement import agree
from popjax.execution.runner import Devices, Runner, chosen_devices
from popjax.filters import Filter
from popjax.inference import Posterior
from popjax.inference.methods import smc2
from popjax.inference.problem import NothingFits, Problem
from popjax.inference.sampling import check_options, solve, within
from popjax.io.ownership import working_in
from popjax.io.results.checkpoint import Checkpoint
from popjax.io.results.saved import RUN_RECORD, claim_for_fit, load_fit, save_fit
from popjax.io.survey import input_files
from popjax.model.changes import has_changed
from popjax.model.data import Survey
from popjax.model.model import Model
from popjax.random.numerics import count_limit
from popjax.system.model_system import System
from popjax.system.simulation import behaviour

AnyFit = TypeVar("AnyFit", Fit, SystemFit)

_AS_RELEASED = {
    "duration=None": "duration=1.0",
    ", once=False, noise=None, record=None": "",
    ", steps=None, history=None": "",
    ", interpolate=False": "",
    ", accumulate=False": "",
    ", by=None, first_year=None, inp_group=None": "",
    r", intervals=\(\), met=None": "",
    "pairs=None": "pairs=False",
    ", hidden_zero_inflation=None": "",
    r"(?<=Survival\()(.*?among=[^=]*), into=None": r"\1",
    r"(size=[^=]*), survival=None": r"\1",
}
"""Patterns of arguments that release 0.2.0 lacked. At their defaults, its checkpoints must still resume."""


def fit(
    model: ModelLike | Bare,
    data: Any = None,
    *,
    method: str = "auto",
    seed: int = 0,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    devices: Devices = None,
    progress: bool = True,
    report: bool = True,
    **options: Any,
) -> Any:
    """The posterior of a model, given its data, as a `Fit`. A fit that fails its checks warns, and says why.

    Args:
        model: a `Model`, a model file, or a shipped name. A `FromFunctions` or a panel gives a `SystemFit`.
        data: a folder, or `{table: file or data frame}`. These replace the model's own tables.
        method: "auto" is exact and needs no tuning.
        seed: of all random numbers.
        out: a folder for checkpoints and the results.
        resume: whether to continue an interrupted fit in `out`.
        overwrite: whether to replace a finished fit in `out`.
        devices: how many of JAX's devices to spread the work across, "all", or a list of them.
        progress: whether to show it.
        report: whether to write `report.html` and `fit.png` there too. `Fit.save_report` can make them later.
        **options: those of the method, such as `target_ess`, or `max_seconds`, after which the fit ends with the draws
            that it has.
    """
    started = time.perf_counter()
    folder = None if out is None else Path(out)
    leads = jax.process_index() == 0
    check_options(method, options)
    if isinstance(model, Bare):
        if folder is not None or resume:
            raise InputError("only the fit of a Model can be saved and resumed. Save `fit.to_arviz()` yourself.")
        bare = with_data(model, data)
        agree({"data": bare, "method": [method, options], "seed": seed})
        with showing_progress(progress and leads, {}) as show:
            problem = Problem(bare, space_of(bare), check_seed(seed), Runner(chosen_devices(devices), None, show))
            return _announced(SystemFit(bare, solve(problem, method, options)))
    if resume and folder is None:
        raise InputError("there is nothing to resume without `out`. Give the folder of the interrupted fit.")
    system, survey = surveyed(model, data)
    job = _Job(system, survey, method, {"seed": check_seed(seed), "options": options}, chosen_devices(devices), started)
    if jax.process_count() > 1:
        agree(identity_of(system.model, survey, method, job.settings) | {"options": options, "output": folder is None})
    if folder is None:
        return _announced(job.run(None, progress and leads))
    with working_in(folder) if leads else contextlib.nullcontext():
        return _fit_into(folder, job, resume, overwrite, progress, report)


@dataclasses.dataclass(frozen=True)
class _Job:
    """One fit of a model. `settings` are its seed and options."""

    system: System
    survey: Survey
    method: str
    settings: dict[str, Any]
    devices: list[Any]
    started: float

    def run(self, checkpoint: Checkpoint | None, progress: bool) -> Fit:
        system, survey, seed, stages = self.system, self.survey, self.settings["seed"], dict[str, float]()
        try:
            with showing_progress(progress, stages) as show:
                problem = Problem(system, system.space, seed, Runner(self.devices, checkpoint, show))
                fitted = Fitted(system, survey, solve(problem, self.method, self.settings["options"]))
                posterior = completed(fitted, np.random.default_rng([seed, 1]), show).posterior
        except NothingFits as error:
            if checkpoint:
                checkpoint.remove()
            if error.point is None:
                raise InputError(f"model '{system.model.name}': {error}.") from None
            params = system.space.constrain(jnp.asarray(error.point, dtype=float))[0]
            reason = explain_failure(system, survey.series, params, Filter(), np.zeros(2, np.uint32))
            raise InputError(f"model '{system.model.name}': {error}. At the prior's median, {reason}") from None
        finally:
            if checkpoint:
                checkpoint.flush()
        return finished(system, survey, posterior, self.settings, self.devices, self.started, stages)


def _fit_into(folder: Path, job: _Job, resume: bool, overwrite: bool, progress: bool, report: bool) -> Fit:
    """The fit, with its checkpoints and results in a folder. Of several processes, only the first writes."""
    model, leads = job.system.model, jax.process_index() == 0
    identity = identity_of(model, job.survey, job.method, job.settings)
    if resume and (folder / RUN_RECORD).exists() and not overwrite:
        claim_for_fit(folder, input_files(job.survey), overwrite=True)
        done = load(folder, None if model.source else model)
        if identity_of(done.model, done.survey, done.posterior.method, done.run) == identity:
            if leads and report and not (folder / "report.html").exists():
                done.save_report(folder)
            return done
    claim_for_fit(folder, input_files(job.survey), overwrite, bool(model.site_dimension))
    probed = None if model.source else behaviour(job.system)
    checkpoint = Checkpoint(
        folder, identity, _versions(), resume=resume, overwrite=overwrite, behaviour=probed, writes=leads
    )
    result = _announced(job.run(checkpoint, progress and leads), stacklevel=4)
    if leads:
        claim_for_fit(folder, [], overwrite=True)
        save_fit(result, folder)
        checkpoint.remove()
        if report:
            result.save_report(folder)
    return result


def _announced(fit: AnyFit, stacklevel: int = 3) -> AnyFit:
    if problems := fit.posterior.problems:
        warnings.warn(f"This fit has NOT CONVERGED. {' '.join(problems)}", ConvergenceWarning, stacklevel=stacklevel)
    return fit


def finished(
    system: System,
    survey: Survey,
    posterior: Posterior,
    settings: dict[str, Any],
    devices: list[Any],
    started: float,
    stages: dict[str, float],
) -> Fit:
    """A `Fit` with its record."""
    if system.layout.whole_animals and not posterior.approximation and posterior.paths["n"].max() > count_limit() / 2:
        crowded = f"Counts come near {count_limit():,.0f}, above which they cannot be kept whole. {USE_FLOAT64}"
        posterior = dataclasses.replace(posterior, problems=(*posterior.problems, crowded))
    has_changed(system.model)  # from now on, a change is one since the fit
    posterior = dataclasses.replace(posterior, decisions=(*data_notes(system, survey), *posterior.decisions))
    record = {
        **settings,
        "versions": _versions(),
        "device": {"kind": devices[0].device_kind, "count": len(devices), "float": jnp.result_type(float).name},
        "fast_paths": fast_paths(),
        "timings": {
            "fit_seconds": round(time.perf_counter() - started, 2),
            "stages": {k: round(v, 2) for k, v in stages.items()},
        },
    }
    return Fit(system, survey, posterior, record)


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("popjax", "jax", "numpyro", "numpy", "scipy")}
    return libraries | {"python": platform.python_version()}


def identity_of(model: Model, survey: Survey, method: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """All that makes two runs the same fit."""
    return {
        "model": hashlib.sha256((model.source or _outline(model)).encode()).hexdigest(),
        "data": survey.hashes(),
        "method": [method, {name: value for name, value in settings["options"].items() if name != "max_seconds"}],
        "seed": settings["seed"],
        "float type": jnp.result_type(float).name,
    }


def _outline(model: Model) -> str:
    """What can be compared between runs of a model that was written in Python."""
    parts = [
        getattr(model, field.name)
        for field in dataclasses.fields(model)
        if field.init
        and field.name not in ("data", "priors", "places")
        # Left empty, what release 0.1.0 lacked must not stop its checkpoints from resuming.
        and (field.name not in ("groups", "by_interval", "summaries") or getattr(model, field.name))
        and (field.name not in ("step", "first_step") or getattr(model, field.name) != field.default)
    ]
    priors = jax.tree.map(
        lambda leaf: repr(np.asarray(leaf).tolist()) if hasattr(leaf, "shape") else repr(leaf), dict(model.priors)
    )
    text = re.sub(r" at 0x[0-9a-f]+", "", repr([parts, jax.tree.flatten(priors)]))
    return functools.reduce(lambda text, pair: re.sub(pair[0], pair[1], text), _AS_RELEASED.items(), text)


def load(folder: str | Path, model: Model | None = None) -> Fit:
    """A saved fit.

    Args:
        folder: the one that a fit wrote.
        model: needed if it was written in Python, since code is never saved.
    """
    return Fit(**vars(load_fit(Path(folder), model)))


def update(
    earlier: Fit | str | Path,
    data: Any,
    *,
    seed: int = 0,
    draws: int = 256,
    runs: int = 4,
    max_seconds: float | None = None,
    progress: bool = True,
) -> Fit:
    """Take new years into a fit by SMC2, without starting over.

    Args:
        earlier: a fit, or its folder.
        data: the whole tables, old years and new.
        seed: of all random numbers.
        draws: how many sets of parameters each run carries.
        runs: how many independent runs to make. Their spread gives the Monte Carlo error.
        max_seconds: as for `fit`.
        progress: whether to show it.
    """
    started, old = time.perf_counter(), earlier if isinstance(earlier, Fit) else load(earlier)
    system, survey = surveyed(old.model, data)
    if system.layout.calendar_start != old.system.layout.calendar_start or system.steps < old.system.steps:
        raise InputError(
            f"the new tables must start as the old ones did, and reach at least {old.system.years[-1]}. "
            "Give all the years."
        )
    stages: dict[str, float] = {}
    with showing_progress(progress, stages) as show, np.errstate(all="ignore"):
        problem = Problem(system, system.space, check_seed(seed), Runner(progress=show))
        with within(problem, math.inf if max_seconds is None else max_seconds):
            posterior = smc2.update(problem, Problem(old.system, old.system.space), old.posterior, draws, runs)
        posterior = completed(Fitted(system, survey, posterior), problem.rng, show).posterior
    settings = {"seed": seed, "options": {"draws": draws, "runs": runs}}
    return _announced(finished(system, survey, posterior, settings, jax.devices()[:1], started, stages))
