"""Progress: a bar in a terminal or a notebook; in a log, a line for each stage, updated at most once a minute."""

import html
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from popjax.execution.runner import Progress

_QUIET_SECONDS, _NOTEBOOK_SECONDS = 60, 0.25


@contextmanager
def showing_progress(wanted: bool, seconds: dict[str, float]) -> Iterator[Progress]:
    """Show progress if it is `wanted`, and add up the `seconds` of each stage."""
    current, since = "Compiling", time.perf_counter()
    with _display() if wanted else nullcontext(lambda stage, share: None) as show:

        def progress(stage: str, share: float) -> None:
            nonlocal current, since
            now = time.perf_counter()
            seconds[current] = seconds.get(current, 0.0) + now - since
            current, since = stage, now
            show(stage, share)

        yield progress
    seconds[current] = seconds.get(current, 0.0) + time.perf_counter() - since


def _display() -> AbstractContextManager[Progress]:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return _in_notebook() if hasattr(shell, "kernel") else _on_standard_error()


@contextmanager
def _in_notebook() -> Iterator[Progress]:
    """Plain HTML, which every front end shows with no widgets installed."""
    from IPython.display import HTML, display

    handle, started = display(HTML("<progress></progress> Compiling"), display_id=True), time.perf_counter()
    shown = "", 0.0

    def show(stage: str, share: float) -> None:
        nonlocal shown
        now = time.perf_counter() - started
        if stage != shown[0] or now - shown[1] > _NOTEBOOK_SECONDS:
            handle.update(HTML(f'<progress value="{share:.2f}"></progress> {html.escape(stage)}, {now:.0f} s'))
            shown = stage, now

    try:
        yield show
    finally:
        handle.update(HTML(""))


@contextmanager
def _on_standard_error() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, highlight=False)
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    live = console.is_terminal
    with progress.Progress(*columns, console=console, transient=True, disable=not live) as bar:
        task, logged = bar.add_task("Compiling"), 0.0

        def show(stage: str, share: float) -> None:
            nonlocal logged
            now, same = bar.tasks[0].elapsed or 0.0, stage == bar.tasks[0].description
            if not live and (not same or now - logged >= _QUIET_SECONDS):
                console.print(f"[{now:4.0f} s] {stage}" + (f": {share:.0%}" if same else ""), markup=False)
                logged = now
            bar.update(task, description=stage, completed=min(100 * share, 99))

        yield show
