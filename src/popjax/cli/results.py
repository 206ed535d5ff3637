"""Commands that work from saved fits."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

import popjax
from popjax.cli.options import Float64, LeaveOut, Refits, Seed, set_up
from popjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def _table(table: "pd.DataFrame", labels: list[str]) -> bytes:
    from popjax.io.files import frame_as_csv

    return frame_as_csv(table.reset_index().assign(**{"note": "; ".join(labels)} if labels else {}))


def report(
    fit: Annotated[Path, Argument(help="The folder of a saved fit.")],
    figures: Annotated[Path | None, Option(help="A folder for its figures, as files for print.")] = None,
    format: Annotated[str, Option(help="That of those files: pdf, svg or png.")] = "pdf",
    float64: Float64 = False,
) -> None:
    """Write report.html and fit.png beside a saved fit."""
    set_up(float64)
    folder, result = fit.parent if fit.suffix == ".nc" else fit, popjax.load(fit)
    result.save_report(folder)
    typer.echo(f"Wrote {folder / 'report.html'}")
    if figures:
        typer.echo(f"Wrote {len(result.save_figures(figures, format=format))} figures to {figures}")


def draws(
    fit: Annotated[Path, Argument(help="A saved fit.")],
    states: Annotated[bool, Option("--states", help="Add the counts and the named values of every year.")] = False,
) -> None:
    """Print a saved fit's draws as CSV, with a column for each row of its summary."""
    from popjax.analysis.fitted import draws_table
    from popjax.io.files import frame_as_csv

    result = popjax.load(fit)
    for label in result.labels:
        typer.echo(f"Note: {label}", err=True)
    typer.echo(frame_as_csv(draws_table(result, states)), nl=False)


def forecast(
    fits: Annotated[
        list[Path], Argument(metavar="FIT...", help="A saved fit, or several to average by their evidence.")
    ],
    years: Annotated[int, Option("--years", "--steps", help="How far ahead, in the model's steps.")] = 10,
    scenarios: Annotated[Path | None, Option(help="A TOML file with a table for each scenario.")] = None,
    of: Annotated[
        str, Option(help="The quantity to summarise: population, a derived quantity or a survey.")
    ] = "population",
    threshold: Annotated[float | None, Option(help="The size that counts as quasi-extinction.")] = None,
    target: Annotated[float | None, Option(help="A size to have reached in the last year.")] = None,
    draws: Annotated[int, Option(max=10**6)] = 2000,
    out: Annotated[Path | None, Option(help="A folder for the tables and the plot.")] = None,
    seed: Seed = 0,
    float64: Float64 = False,
) -> None:
    """Forecast from a saved fit, and compare management scenarios."""
    from popjax.analysis.fitted import short
    from popjax.api.result import Forecast
    from popjax.io.files import write_files
    from popjax.io.ownership import claim
    from popjax.io.scenarios import load_scenarios

    set_up(float64)
    if out:
        claim(
            out, ["forecast.csv", "risk.csv", "forecast.png", *([] if threshold is None else ["quasi_extinction.csv"])]
        )
    source = popjax.load(fits[0]) if len(fits) == 1 else popjax.compare(fits)
    result: Forecast = source.forecast(years, load_scenarios(scenarios) if scenarios else None, draws=draws, seed=seed)
    risk = result.risk(threshold=threshold, target=target, of=of)
    typer.echo(
        "\n".join(
            [
                f"{of} in {result.calendar.words(result.times[-1])}",
                risk.to_string(float_format=short),
                *result.labels,
                *result.notes,
            ]
        )
    )
    if out:
        from popjax.report.figures import as_png

        tables = {"forecast.csv": result.summary(of), "risk.csv": risk}
        if threshold is not None:
            tables["quasi_extinction.csv"] = result.quasi_extinction(threshold, of)
        contents = {out / name: _table(table, result.labels) for name, table in tables.items()}
        write_files(contents | {out / "forecast.png": as_png(result.plot(of, threshold))})


def demography(
    source: Annotated[
        Path, Argument(metavar="FIT|MATRIX", help="A saved fit, or a table holding a projection matrix.")
    ],
    year: Annotated[int | None, Option(help="For a fit, the year whose rates to use; by default, the last.")] = None,
    json: Annotated[bool, Option("--json", help="Print JSON. For a fit, the values are posterior means.")] = False,
    births: Annotated[
        str | None, Option(help="For a matrix, its births: ROWS, or ROWS:COLUMNS as in 1,2:3,4, or a table of them.")
    ] = None,
) -> None:
    """Growth rate, stable structure, reproductive value, sensitivities and transients."""
    import pandas as pd

    from popjax.analysis.demography import tabulate
    from popjax.analysis.fitted import short
    from popjax.io.results.saved import as_json

    if source.is_dir() or source.suffix == ".nc":
        if births is not None:
            raise InputError("--births is for a bare matrix; a model has its Birth processes. Remove it.")
        draws = popjax.load(source).demography(year)
        result = draws.mean("draw", keep_attrs=True)
        text = tabulate(draws).to_string(float_format=short)
    else:
        result = popjax.demography(source, births)
        scalars = pd.Series({name: float(x) for name, x in result.items() if not x.ndim})
        tables = (
            scalars,
            result[["stable_distribution", "reproductive_value"]].to_pandas(),
            result["elasticity"].to_pandas().rename_axis(columns="elasticity"),
        )
        text = "\n\n".join(table.to_string(float_format="{:.6g}".format) for table in tables)
    if json:
        values = {str(name): x.values.tolist() for name, x in result.variables.items() if name not in ("to", "from")}
        typer.echo(as_json(values | {"notes": result.attrs["notes"]}), nl=False)
    else:
        typer.echo("\n".join([text, "", *result.attrs["notes"]]))


def compare(
    fits: Annotated[list[Path], Argument(metavar="FIT...", help="Saved fits of the same data.")],
    weight: Annotated[
        list[float] | None, Option(help="A prior weight, once for each fit; by default they are equal.")
    ] = None,
    route: Annotated[
        str, Option(help="evidence, sis (a label on the particles) or pmmh (jumps between models).")
    ] = "evidence",
    aic: Annotated[bool, Option(help="Maximise each likelihood, for Akaike's criterion.")] = True,
    leave_out: LeaveOut = "one",
    refits: Refits = None,
    out: Annotated[Path | None, Option(help="A folder for the table and the model-averaged states.")] = None,
    seed: Seed = 0,
    float64: Float64 = False,
) -> None:
    """Compare models by evidence, posterior probability, cross-validation and AIC."""
    import pandas as pd

    from popjax.analysis.fitted import statistics
    from popjax.io.files import write_file
    from popjax.io.ownership import claim

    set_up(float64)
    if out:
        claim(out, ["comparison.csv", "averaged_population.csv"])
    result = popjax.compare(fits, weight, route=route, aic=aic, leave_out=leave_out, refits=refits, seed=seed)
    typer.echo(result)
    if out:
        write_file(out / "comparison.csv", _table(result.table, result.labels))
        draws = result.states()["population"]
        averaged = pd.DataFrame(statistics(draws.values), draws[draws.dims[1]].to_index())
        write_file(out / "averaged_population.csv", _table(averaged, result.labels))


def bench(
    config: Annotated[
        Path,
        Argument(help="A TOML file of models, filters and methods, which may name Python code to run; or `suite`."),
    ],
    out: Annotated[Path, Option(help="The folder for bench.csv and bench.png.")] = Path("bench"),
) -> None:
    """Run a grid of models, methods, particle counts and seeds."""
    import pandas as pd

    from popjax.api.bench import rows
    from popjax.io.benchfile import load_bench
    from popjax.io.files import frame_as_csv, write_file
    from popjax.io.ownership import claim
    from popjax.report.bench import bench_figure
    from popjax.report.figures import as_png

    claim(out, ["bench.csv", "bench.png"])
    done = []
    for row in rows(load_bench(config)):
        typer.echo(f"{row['model']}, {row['method']}, seed {row['seed']}: {row['seconds']:.1f} s {row['note']}")
        done.append(row)
        write_file(out / "bench.csv", frame_as_csv(pd.DataFrame(done)))
    write_file(out / "bench.png", as_png(bench_figure(pd.DataFrame(done))))
    typer.echo(f"Wrote {out / 'bench.csv'} and {out / 'bench.png'}")
