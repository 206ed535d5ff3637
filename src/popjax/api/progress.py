"""Progress on standard error: a bar in a terminal, and a line for each stage in a log."""

from collections.abc import Iterator
from contextlib import contextmanager

from popjax.inference.runner import Progress


@contextmanager
def showing_progress(wanted: bool) -> Iterator[Progress | None]:
    if not wanted:
        yield None
        return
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
        task = bar.add_task("Compiling")

        def show(stage: str, share: float) -> None:
            if not live and stage != bar.tasks[0].description:
                console.print(f"[{bar.tasks[0].elapsed or 0:4.0f} s] {stage}", markup=False)
            bar.update(task, description=stage, completed=min(100 * share, 99))

        yield show
