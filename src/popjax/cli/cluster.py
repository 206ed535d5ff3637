"""Join the processes of one job, under SLURM or by hand, and leave it without waiting for them."""

import os
import re
import sys
from collections.abc import Mapping

_SAVING_SECONDS = 24 * 3600
"""How long the others wait at their exit for the first process, which writes the fit and its report."""


def slurm_tasks(environment: Mapping[str, str]) -> int:
    return int(environment.get("SLURM_STEP_NUM_TASKS", 1))


def stays_apart(environment: Mapping[str, str]) -> bool:
    """Whether the user has asked that the tasks of one srun do not join."""
    return environment.get("POPJAX_INDEPENDENT", "0").lower() not in ("", "0", "false", "no")


def take_own_gpus() -> None:
    """Keep a task that joins no other to its share of the node's GPUs."""
    import jax

    if slurm_tasks(os.environ) > 1 and (own := local_gpus(os.environ)):
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, own)))


def _tasks_on_this_node(environment: Mapping[str, str]) -> int:
    """From a list such as "2(x3),1": two tasks on each of three nodes, and one on the fourth."""
    listed = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE", "1")
    counts = [int(n) for n, times in re.findall(r"(\d+)(?:\(x(\d+)\))?", listed) for _ in range(int(times or 1))]
    return counts[min(int(environment.get("SLURM_NODEID", 0)), len(counts) - 1)]


def local_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This SLURM task's GPUs, numbered among those that it can see; None leaves the choice to JAX.

    JAX would take the one GPU of the task's local number. But a task that is bound to its own GPUs sees them numbered
    from 0, and one that is alone on its node should have them all.
    """
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    on_node = int(environment.get("SLURM_GPUS_ON_NODE", 0))
    visible = len(listed.split(",")) if listed else on_node
    if "SLURM_LOCALID" not in environment or "JAX_LOCAL_DEVICE_IDS" in environment or not visible:
        return None
    tasks, mine = _tasks_on_this_node(environment), int(environment["SLURM_LOCALID"])
    each = environment.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]
    if visible < on_node or (each.isdigit() and visible <= int(each)):
        return list(range(visible))
    share = max(visible // tasks, 1)
    return [(mine * share + i) % visible for i in range(share)]


def join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    # That service takes SIGTERM for itself, so a pre-empted job would neither save nor stop.
    import jax

    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator, processes, process_id, local_gpus(os.environ), shutdown_timeout_seconds=_SAVING_SECONDS
    )


def has_joined() -> bool:
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def leave_at_once(status: int) -> None:
    """After a failure or a signal, end without JAX's barrier, which the other processes may never reach."""
    if has_joined():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
