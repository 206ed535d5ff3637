"""Progress on standard error: a bar in a terminal; in a log, a line for each stage, updated at most once a minute."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from popjax.inference.runner import Progress

_QUIET_SECONDS = 60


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


@contextmanager
def _display() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, highlight=False)
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    live = console.is_terminal or console.is_jupyter
    with progress.Progress(*columns, console=console, transient=True, disable=not live) as bar:
        task, logged = bar.add_task("Compiling"), 0.0

        def show(stage: str, share: float) -> None:
            nonlocal logged
            now, same = bar.tasks[0].elapsed or 0.0, stage == bar.tasks[0].description
            if not live and (not same or now - logged >= _QUIET_SECONDS):
                console.print(f"[{now:4.0f} s] {stage}" + f": {share:.0%}" * same, markup=False)
                logged = now
            bar.update(task, description=stage, completed=min(100 * share, 99))

        yield show
