"""Commands about a model before it is fitted."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import popjax
from popjax.cli.options import Data, Float64, ModelName, Overwrite, Seed, set_up, tables
from popjax.errors import InputError


def models(
    name: Annotated[str | None, typer.Argument(help="Print this model's file, to start your own from.")] = None,
) -> None:
    """List the shipped models. Each comes with a simulated survey."""
    from popjax.io.modelfile import shipped_models

    if name:
        typer.echo(popjax.load_model(name).source, nl=False)
        return
    for shipped in shipped_models():
        typer.echo(f"{shipped:20}{popjax.load_model(shipped).description}")


def check(
    model: ModelName,
    data: Data = None,
    params: Annotated[Path | None, Option(help="A JSON file of parameters; by default, the prior's median.")] = None,
    out: Annotated[Path | None, Option(help="The folder for the figures; by default, MODEL-check.")] = None,
    seed: Seed = 0,
    float64: Float64 = False,
) -> None:
    """Validate a model against its data; show its year, its projection matrix and its prior predictions."""
    from popjax.io.files import write_file
    from popjax.io.ownership import claim
    from popjax.report.figures import as_png

    set_up(float64)
    folder = out or Path(f"{Path(model).stem}-check")
    claim(folder, ["diagram.png", "prior_predictive.png"])
    result = popjax.check(model, tables(data), params=params, seed=seed)
    typer.echo(result)
    write_file(folder / "diagram.png", as_png(result.diagram()))
    write_file(folder / "prior_predictive.png", as_png(result.prior_predictive()))
    typer.echo(f"Drew {folder / 'diagram.png'} and {folder / 'prior_predictive.png'}")


def simulate(
    model: ModelName,
    out: Annotated[Path, Option(help="The folder for the tables, which `--data` can then read.")],
    params: Annotated[Path | None, Option(help="A JSON file of parameters; by default, a draw from the prior.")] = None,
    data: Data = None,
    years: Annotated[
        int | None, Option(min=1, max=10_000, help="Survey this many years, in place of those of the tables.")
    ] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    float64: Float64 = False,
) -> None:
    """Simulate a population and its surveys, in the layout of the model's tables."""
    from popjax.io.ownership import claim
    from popjax.io.simulated import TRUE_STATES
    from popjax.io.survey import SIMULATION_RECORD

    set_up(float64)
    claim(out, [SIMULATION_RECORD, TRUE_STATES], [params] if params else [])
    if out.is_dir() and any(out.glob("*.csv")) and not overwrite:
        cure = ", or pass --overwrite to replace the simulated ones" if (out / SIMULATION_RECORD).exists() else ""
        raise InputError(f"{out} already holds tables. Choose another folder{cure}.")
    paths = popjax.simulate(model, params, tables(data), years=years, seed=seed).save(out, true_states=True)
    typer.echo(f"Wrote simulated data: {', '.join(map(str, paths))}, with simulation.json and true_states.csv")
