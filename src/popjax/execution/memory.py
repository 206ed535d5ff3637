"""Whether a run fits in its device's memory."""

from pathlib import Path

import jax
import jax.numpy as jnp
import psutil

from popjax.backend.fusion import tuned_for_cpu
from popjax.errors import InputError


def host_memory(root: Path = Path("/")) -> int:
    """The machine's memory in bytes, or the lowest limit of the control groups that SLURM and containers set."""
    limits = [psutil.virtual_memory().total]
    if hasattr(psutil, "RLIMIT_AS"):
        limits += [limit for limit in psutil.Process().rlimit(psutil.RLIMIT_AS) if limit > 0]
    membership = root / "proc/self/cgroup"
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        base, name = (
            ("sys/fs/cgroup/memory", "memory.limit_in_bytes") if controllers else ("sys/fs/cgroup", "memory.max")
        )
        relative = Path(group.lstrip("/"))
        files = [root / base / folder / name for folder in (relative, *relative.parents)]
        limits += [int(text) for file in files if file.is_file() and (text := file.read_text().strip()).isdigit()]
    return min(limits)


def device_memory() -> int:
    """The bytes that one device may use."""
    stats = None if tuned_for_cpu() else jax.local_devices()[0].memory_stats()
    return stats["bytes_limit"] if stats and "bytes_limit" in stats else host_memory()


def device_cores() -> int:
    """An accelerator's multiprocessors, each of which keeps some 2,000 numbers in flight."""
    return getattr(jax.local_devices()[0], "core_count", 8)


def check_memory(particles: int, floats_each: int, batch: int = 1) -> int:
    """How many runs, up to `batch`, fit side by side. Refuse at once if one cannot, and say what would."""
    each = floats_each * jnp.result_type(float).itemsize
    room = device_memory()
    if particles * each > room:
        raise InputError(
            f"{particles:,} particles need about {particles * each / 1e9:,.1f} GB, "
            f"and this device has {room / 1e9:.1f} GB. "
            f"Use at most {int(0.8 * room / each):,} particles."
        )
    while batch > 1 and 2 * batch * particles * each > room:
        batch //= 2
    return batch
