"""Commands that run filters."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import popjax
from popjax.cli import cluster
from popjax.cli.options import (
    Coordinator,
    Data,
    Devices,
    Float64,
    Independent,
    ModelName,
    Overwrite,
    Processes,
    ProcessId,
    Seed,
    given,
    say,
    set_up,
    tables,
)
from popjax.errors import InputError

METHODS = "One of auto, sis, pmmh, gibbs, smc2, kalman, mle, if2."

MaxSeconds = Annotated[
    float | None, Option(help="After about this long, end with the draws so far, and judge them as usual.")
]


def loglik(
    model: ModelName,
    params: Annotated[Path, Option(help="A JSON file of parameters.")],
    data: Data = None,
    filter: Annotated[
        str, Option(help="bootstrap, auxiliary, local, guided, grouped, enumerated or kalman (approximate).")
    ] = "bootstrap",
    particles: Annotated[int, Option(min=1)] = 1024,
    replicates: Annotated[int, Option(min=1, max=10**7)] = 1,
    resampler: Annotated[
        str | None, Option(help="systematic (the default), stratified, residual or multinomial.")
    ] = None,
    threshold: Annotated[float | None, Option(help="Resample below this share of effective particles (0.5).")] = None,
    exact: Annotated[bool, Option("--exact", help="Use the slow, exact count samplers.")] = False,
    bound: Annotated[int | None, Option(min=1, help="The largest count, for enumerated; by default, chosen.")] = None,
    seed: Seed = 0,
    float64: Float64 = False,
    devices: Devices = None,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
    independent: Independent = False,
) -> None:
    """Estimate the log likelihood at given parameters, and print it as JSON."""
    from popjax.io.results.saved import as_json

    with _native_output_aside():
        set_up(float64, devices, coordinator, processes, process_id, independent)
        options = given(resampler=resampler, threshold=threshold, exact=exact, bound=bound)
        result = popjax.loglik(
            model,
            params,
            tables(data),
            filter=filter,
            particles=particles,
            replicates=replicates,
            seed=seed,
            devices=devices,
            **options,
        )
    for note in result.notes:
        say(f"Note: {note}", err=True)
    # JSON has no infinity, but every parser reads this number as one.
    values = ["-1e999" if value == float("-inf") else value for value in result.log_likelihood]
    say(as_json(result._asdict() | {"log_likelihood": values}).replace('"-1e999"', "-1e999").rstrip())


@contextlib.contextmanager
def _native_output_aside() -> Iterator[None]:
    """Send what native libraries print to standard error, so that standard output holds only the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def fit(
    model: ModelName,
    out: Annotated[Path, Option(help="The folder for checkpoints and results.")],
    data: Data = None,
    method: Annotated[str, Option(help=METHODS)] = "auto",
    target_ess: Annotated[
        float | None, Option(help="Run until every parameter has this effective sample size (400).")
    ] = None,
    max_seconds: MaxSeconds = None,
    particles: Annotated[
        int | None, Option(min=1, help="Particles in each filter, or in all of SIS's runs; by default, chosen for you.")
    ] = None,
    filter: Annotated[
        str | None,
        Option(help="bootstrap, auxiliary, local, guided, grouped or enumerated; by default, chosen for you."),
    ] = None,
    chains: Annotated[int | None, Option(help="Parallel chains, for pmmh and gibbs.")] = None,
    correlation: Annotated[
        float | None, Option(help="Between successive filters' scores, for correlated pmmh; try 0.99.")
    ] = None,
    delayed: Annotated[bool, Option("--delayed", help="Screen pmmh's proposals with the Kalman filter.")] = False,
    runs: Annotated[int | None, Option(help="Independent runs, for sis and smc2 (4).")] = None,
    smoothing: Annotated[
        float | None, Option(help="The relative SD of the parameters' jitter, for sis (0.15).")
    ] = None,
    look_ahead: Annotated[bool, Option("--look-ahead", help="Steer sis by all the later data.")] = False,
    use_prior: Annotated[bool, Option("--use-prior", help="With mle, find the MAP estimate.")] = False,
    start: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A starting value, for mle and if2. Repeatable.")
    ] = None,
    fixed: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A parameter to hold, for mle and if2. Repeatable.")
    ] = None,
    starts: Annotated[int | None, Option(help="Runs side by side, for if2 (8).")] = None,
    sweeps: Annotated[int | None, Option(help="Passes through the data, for if2; by default, chosen for you.")] = None,
    seed: Seed = 0,
    report: Annotated[bool, Option(help="Write report.html. `popjax report` can make it later.")] = True,
    resume: Annotated[bool, Option("--resume", help="Continue an interrupted fit in the folder.")] = False,
    overwrite: Overwrite = False,
    float64: Float64 = False,
    devices: Devices = None,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
    independent: Independent = False,
) -> None:
    """Fit a model to its data, and write the posterior and a report."""
    options = given(
        target_ess=target_ess,
        max_seconds=max_seconds,
        particles=particles,
        filter=filter,
        chains=chains,
        correlation=correlation,
        delayed=delayed or None,
        runs=runs,
        use_prior=use_prior or None,
        smoothing=smoothing,
        look_ahead=look_ahead or None,
        start=_values(start),
        fixed=_values(fixed),
        starts=starts,
        sweeps=sweeps,
    )
    with _native_output_aside():
        set_up(float64, devices, coordinator, processes, process_id, independent)
        with _getting_code_ready("fit", model, method, float64):
            result = popjax.fit(
                model,
                tables(data),
                method=method,
                seed=seed,
                out=out,
                resume=resume,
                report=report,
                overwrite=overwrite,
                devices=devices,
                **options,
            )
    _announce(result, out)


def _getting_code_ready(*command: object) -> contextlib.AbstractContextManager[None]:
    """A context in which the C twins are built, and kept programs are loaded, while the rest is imported."""
    from popjax.backend import executables, native

    native.build_ahead()
    return executables.loading_ahead(*command)


def _values(pairs: list[str] | None) -> dict[str, float] | None:
    """The numbers by name, from texts such as "phi=0.8"."""
    try:
        return {name.strip(): float(value) for name, _, value in (p.rpartition("=") for p in pairs)} if pairs else None
    except ValueError:
        raise InputError(f"write each value as NAME=NUMBER, and not as in: {' '.join(pairs or ())}") from None


def _announce(result: "popjax.Fit", out: Path) -> None:
    page = out / "report.html"
    say(f"{result}\n\nWrote {page if page.exists() else out / 'summary.csv'}, with the tables and draws beside it.")
    if not result.converged:
        say(f"\nWARNING: this fit has NOT CONVERGED. {' '.join(result.posterior.problems)}", err=True)


def fit_many(
    model: ModelName,
    folders: Annotated[list[Path], Argument(metavar="FOLDER...", help="A folder of tables for each data set.")],
    out: Annotated[Path, Option(help="The folder for verdicts.csv and summaries.csv.")],
    method: Annotated[str, Option(help=METHODS)] = "auto",
    target_ess: Annotated[
        float | None, Option(help="The effective sample size that each fit must reach (400).")
    ] = None,
    max_seconds: Annotated[float | None, Option(help="About the longest that any one fit may take.")] = None,
    seed: Seed = 0,
    resume: Annotated[bool, Option("--resume", help="Keep the fits that an interrupted run finished.")] = False,
    overwrite: Overwrite = False,
    float64: Float64 = False,
    devices: Devices = None,
    processes: Annotated[int | None, Option(min=1, help="How many processes share the work, without SLURM.")] = None,
    process_id: Annotated[int, Option(min=0, help="This process's number from 0, with --processes.")] = 0,
    independent: Independent = False,
) -> None:
    """Fit one model to many data sets, with a verdict for each. The tasks of an srun share them out."""
    set_up(float64, devices, independent=True)
    if processes is None and not independent and not cluster.stays_apart(os.environ):
        processes = cluster.slurm_tasks(os.environ)
        process_id = int(os.environ.get("SLURM_PROCID", 0)) if processes > 1 else 0
    with _getting_code_ready("fit-many", model, method, float64):
        from popjax.api import many

        result = many.fit_many(
            model,
            {str(path): path for path in folders},
            method=method,
            seed=seed,
            devices=devices,
            out=out,
            resume=resume,
            overwrite=overwrite,
            share=(process_id, processes or 1),
            **given(target_ess=target_ess, max_seconds=max_seconds),
        )
    files = " and ".join(str(out / name) for name in many.FILES)
    ending = f"Wrote {files}" if len(result.names) == len(set(folders)) else f"The last process to end writes {files}"
    say(f"{result}\n\n{ending}")


def update(
    fit: Annotated[Path, Argument(help="A saved fit.")],
    out: Annotated[Path, Option(help="The folder for the updated fit.")],
    data: Data = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    float64: Float64 = False,
    max_seconds: MaxSeconds = None,
) -> None:
    """Take new years of data into a saved fit, without starting over."""
    from popjax.io.ownership import working_in
    from popjax.io.results.saved import DRAWS, claim_for_fit

    set_up(float64)
    with working_in(out):
        claim_for_fit(out, [fit, fit / DRAWS], overwrite)
        result = popjax.update(fit, tables(data), seed=seed, max_seconds=max_seconds)
        result.save(out, overwrite=overwrite)
    _announce(result, out)
