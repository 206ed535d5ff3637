"""Whether a run fits in its device's memory."""

import jax
import jax.numpy as jnp
import psutil

from popjax.compiling.kernels import tuned_for_cpu
from popjax.errors import InputError


def check_memory(particles: int, floats_each: int) -> None:
    """Refuse at once a run that cannot fit, and say what would."""
    each = floats_each * jnp.result_type(float).itemsize
    stats = None if tuned_for_cpu() else jax.local_devices()[0].memory_stats()
    room = stats["bytes_limit"] if stats and "bytes_limit" in stats else psutil.virtual_memory().total
    if particles * each > room:
        raise InputError(
            f"{particles:,} particles need about {particles * each / 1e9:,.1f} GB, "
            f"and this device has {room / 1e9:.1f} GB. "
            f"Use at most {int(0.8 * room / each):,} particles."
        )
