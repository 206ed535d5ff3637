"""Arguments that several commands share, and the process-wide settings that they ask for."""

import contextlib
import os
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from popjax.cli import cluster
from popjax.errors import InputError

ModelName = Annotated[str, Argument(metavar="MODEL", help="A model file, or a name from `popjax models`.")]
Data = Annotated[
    list[str] | None, Option(help="NAME=FILE, or a folder of files that replace the model's own. Repeatable.")
]
Seed = Annotated[int, Option(min=0, max=2**63 - 1, help="The seed of all random numbers.")]
LeaveOut = Annotated[str, Option(help="For cross-validation: one observation at a time, or the future.")]
Refits = Annotated[int | None, Option(min=0, help="The most new fits of a model that cross-validation may make.")]
Float64 = Annotated[bool, Option("--float64", help="Use float64, as counts above 16 million need.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results in the folder.")]
Devices = Annotated[str | None, Option(help="How many devices to use, or 'all'. A CPU is split into that many.")]
Coordinator = Annotated[str | None, Option(help="HOST:PORT of process 0, to join several processes without SLURM.")]
Processes = Annotated[int | None, Option(min=1, help="How many processes there are, with --coordinator.")]
ProcessId = Annotated[int | None, Option(min=0, help="This process's number from 0, with --coordinator.")]
Independent = Annotated[bool, Option("--independent", help="Do not join the other tasks of an srun.")]


def tables(data: list[str] | None) -> list[Any]:
    parts = [(item, *item.partition("=")) for item in data or []]
    return [{name: file} if equals and not Path(item).exists() else item for item, name, equals, file in parts]


def given(**options: Any) -> dict[str, Any]:
    """The options that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def set_up(
    float64: bool = False,
    devices: str | None = None,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    independent: bool = False,
) -> None:
    """Apply the settings that must come before JAX starts a backend."""
    import jax

    jax.config.update("jax_traceback_in_locations_limit", 0)  # recording where each operation came from slows tracing
    if float64:
        jax.config.update("jax_enable_x64", True)
    explicit = given(coordinator=coordinator, processes=processes, process_id=process_id)
    if len(explicit) not in (0, 3) or (process_id or 0) >= (processes or 1):
        raise InputError("give --coordinator, --processes and a lower --process-id together, or none of them.")
    if explicit or (cluster.slurm_tasks(os.environ) > 1 and not independent and not cluster.stays_apart(os.environ)):
        cluster.join(coordinator, processes, process_id)
        return
    cluster.take_own_gpus()
    if (
        devices
        and devices.isdigit()
        and 1 < int(devices) <= 256
        and "device_count" not in os.environ.get("XLA_FLAGS", "")
    ):
        with contextlib.suppress(RuntimeError):  # a backend that has started keeps its devices
            jax.config.update("jax_num_cpu_devices", int(devices))


def say(text: object, err: bool = False) -> None:
    """Print, from the first process only."""
    import jax

    if jax.process_index() == 0:
        typer.echo(text, err=err)
