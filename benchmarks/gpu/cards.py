"""Compile for a named NVIDIA card, on a machine that has no card and no driver. Nothing is run."""

import contextlib
import functools
import importlib.util
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

ABSENT = "XLA's CUDA plugin is not installed; `make gpu` installs it"


class Card(NamedTuple):
    """Its maker's figures. `bandwidth` is in bytes a second."""

    name: str
    capability: tuple[int, int]
    cores: int
    gigahertz: float
    threads_per_core: int
    shared_memory: int
    cache: int
    memory: int
    bandwidth: float

    @property
    def description(self):
        """In the text form of XLA's `GpuTargetConfigProto`."""
        major, minor = self.capability
        features = "feature_extension: ACCELERATED_FEATURES" if major >= 9 else ""
        figures = {
            "core_count": self.cores,
            "fpus_per_core": 128,
            "clock_rate_ghz": self.gigahertz,
            "threads_per_warp": 32,
            "threads_per_block_limit": 1024,
            "threads_per_core_limit": self.threads_per_core,
            "shared_memory_per_block": 48 * 1024,
            "shared_memory_per_block_optin": self.shared_memory - 1024,
            "shared_memory_per_core": self.shared_memory,
            "block_dim_limit_x": 2**31 - 1,
            **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
            **dict.fromkeys(["registers_per_core_limit", "registers_per_block_limit"], 2**16),
            "memory_bandwidth": round(self.bandwidth),
            "l2_cache_size": self.cache,
            "device_memory_size": self.memory,
            **dict.fromkeys(["driver_version", "runtime_version"], '"13.0.0"'),
        }
        listed = " ".join(f"{name}: {value}" for name, value in figures.items())
        return (
            f'platform_name: "CUDA" device_description_str: "NVIDIA {self.name}" dnn_version_info {{ major: 9 }} '
            f"gpu_device_info {{ cuda_compute_capability {{ major: {major} minor: {minor} {features} }} {listed} }}"
        )

    @functools.cache  # noqa: B019
    def devices(self, count=1):
        layout = f"1x1x{count}"
        return topologies.get_topology_desc(platform="cuda", target_config=self.description, topology=layout).devices


CARDS = {
    "H100": Card("H100", (9, 0), 132, 1.98, 2048, 228 * 1024, 50 * 2**20, 80 * 10**9, 3.35e12),
    "L4": Card("L4", (8, 9), 58, 2.04, 1536, 100 * 1024, 48 * 2**20, 24 * 10**9, 3.0e11),
}


def can_compile():
    return importlib.util.find_spec("jax_cuda13_plugin") is not None


@contextlib.contextmanager
def as_if_on(card):
    """Within this, popjax takes its accelerator's path, and believes that it has the card's memory."""
    jax.clear_caches()
    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch("popjax.execution.memory.device_memory", lambda: card.memory),
        mock.patch("popjax.execution.memory.device_cores", lambda: card.cores),
    ):
        yield
    jax.clear_caches()


def compiled(function, arguments, shardings):
    """The executable. `shardings` has one for each argument, or is a single device."""
    if not isinstance(shardings, tuple):
        shardings = (SingleDeviceSharding(shardings),) * len(arguments)
    shapes = [
        jax.tree.map(
            lambda x, there=there: jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=there), tree
        )
        for tree, there in zip(arguments, shardings, strict=True)
    ]
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})
