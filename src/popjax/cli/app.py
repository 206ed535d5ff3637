"""The `popjax` command, and how it ends."""

import gc
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence

import typer

from popjax.backend import cache
from popjax.cli import analyses, cluster, devices, fitting, models, results
from popjax.errors import ConvergenceWarning, InputError

app = typer.Typer(
    help="Bayesian fits, forecasts and comparisons of wildlife population models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    models.models,
    models.check,
    models.simulate,
    fitting.loglik,
    fitting.fit,
    fitting.fit_many,
    fitting.update,
    results.report,
    results.draws,
    results.compare,
    results.bench,
    results.forecast,
    results.demography,
    analyses.analyse,
    devices.devices,
):
    app.command()(command)


def _unwind(number: int, frame: object) -> None:
    """Leave as after Ctrl-C, so that the checkpoint is flushed. A second signal could hang that, so is ignored."""
    signal.signal(number, lambda *_: None)
    sys.exit(128 + number)


def main(arguments: Sequence[str] | None = None) -> None:
    signal.signal(signal.SIGTERM, _unwind)  # as a scheduler sends
    # Importing and tracing make millions of small objects. Sweeping them less often saves a fifth of their time.
    gc.freeze()
    gc.set_threshold(100_000)
    cache.default_folder = cache.user_folder()
    try:
        _run(arguments)
    except SystemExit as ending:
        if ending.code:
            cluster.leave_at_once(ending.code if isinstance(ending.code, int) else 1)
        raise
    except Exception:
        if cluster.has_joined():
            traceback.print_exc()
            cluster.leave_at_once(1)
        raise
    finally:
        cache.default_folder = None
        gc.freeze()  # or the interpreter would sweep them all several times as it ends


def _run(arguments: Sequence[str] | None) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the commands print it themselves
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"Note: {message}", err=True)
        try:
            app(arguments, prog_name="popjax")
        except InputError as error:
            typer.echo(f"Error: {error}", err=True)
            sys.exit(2)
