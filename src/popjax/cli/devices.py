"""The command that shows the devices, and checks them."""

import json
import os
import subprocess
import sys
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from popjax.cli.options import Coordinator, Processes, ProcessId, say, set_up

if TYPE_CHECKING:
    from popjax.api.self_check import Check

_ON_THE_CPU = "import json; from popjax.api.self_check import self_check; print(json.dumps(self_check()))"


def devices(
    check: Annotated[
        bool, Option("--check", help="Test the samplers, a filter and a fit against known answers, and time them.")
    ] = False,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
) -> None:
    """Show the devices and processes that JAX finds, and which fast paths are on."""
    import jax

    from popjax.api.self_check import self_check
    from popjax.backend.fast_paths import fast_paths
    from popjax.backend.fusion import tuned_for_cpu
    from popjax.backend.native import available

    set_up(False, None, coordinator, processes, process_id)
    say(
        f"JAX {jax.__version__}: "
        f"{jax.device_count()} {jax.default_backend()} device(s) in {jax.process_count()} process(es)"
    )
    for device in jax.devices():
        say(f"  {device.id}: {device.device_kind}, process {device.process_index}")
    if tuned_for_cpu():
        available()
    say("Fast paths:\n" + "\n".join(f"  {name}: {state}" for name, state in fast_paths().items()))
    if check:
        checks = self_check()
        say(f"\n{_table(checks, checks if tuned_for_cpu() else _on_the_cpu())}")
        if not all(each.passed for each in checks):
            say("\nSome checks FAILED. Do not trust results from this device, and please send us this table.", err=True)
            raise typer.Exit(1)


def _on_the_cpu() -> "list[Check] | None":
    """The same checks, in a process that sees no accelerator; None if that fails."""
    from popjax.api.self_check import Check

    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", _ON_THE_CPU], env=environment, capture_output=True, check=False)
    return None if run.returncode else [Check(*row) for row in json.loads(run.stdout.splitlines()[-1])]


def _table(checks: "list[Check]", on_the_cpu: "list[Check] | None") -> str:
    """In Markdown, to paste into a message."""
    import jax

    lines = [f"| Check | Error | Limit | Verdict | Seconds on {jax.devices()[0].device_kind} | On the CPU |"]
    lines.append("|---" * 6 + "|")
    for i, (name, error, limit, seconds) in enumerate(checks):
        verdict, beside = "right" if checks[i].passed else "WRONG", f"{on_the_cpu[i].seconds:.3f}" if on_the_cpu else ""
        lines.append(f"| {name} | {error:.2g} | {limit:g} | {verdict} | {seconds:.3f} | {beside} |")
    return "\n".join(lines)
