"""Runs a compiled function over many inputs: in batches, on all cores or devices, and through a journal.

Samplers are plain NumPy that is deterministic given a seed and these results. So replaying a journal of the
results resumes any of them exactly, and several processes can each run the same sampler in step.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from popjax.compiling.kernels import tuned_for_cpu, tuned_jit
from popjax.errors import InputError
from popjax.random.numerics import at_this_precision, batches

Results = dict[str, np.ndarray]
Devices = int | str | Sequence[Any] | None
Progress = Callable[[str, float], None]
"""Called with what is being done, and the share of it that is finished."""


class Journal(Protocol):
    def recall(self, inputs: Sequence[np.ndarray], compute: Callable[[], Results]) -> Results:
        """The next recorded results, or else those of `compute`, which are then recorded."""


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chosen_devices(devices: Devices) -> list[Any]:
    """None is one device, or all of them across several processes; a number is the first so many."""
    found = jax.devices()
    if devices is None:
        return found if jax.process_count() > 1 else found[:1]
    if not isinstance(devices, int | str):
        return list(devices)
    if devices != "all" and not (str(devices).isdigit() and 1 <= int(devices) <= len(found)):
        raise InputError(
            f"asked for {devices} devices, and JAX finds {len(found)}. Give a number up to that, or 'all'."
        )
    return found if devices == "all" else found[: int(devices)]


class _Compiled:
    """`task(shared, *item) -> {name: array}` over a batch of items. It compiles once, whichever thread asks."""

    def __init__(self, task: Callable[..., Any], mesh: Mesh | None) -> None:
        def batched(shared: Any, items: tuple[Any, ...]) -> Any:
            if len(items[0]) == 1:  # `vmap` would only add an axis for the compiler to work around
                return jax.tree.map(lambda x: x[None], task(shared, *(item[0] for item in items)))
            return jax.vmap(lambda *item: task(shared, *item))(*items)

        if mesh is not None:
            split = PartitionSpec("items")
            batched = jax.shard_map(
                batched, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
            )
        self._jitted, self._mesh, self._lock = tuned_jit(batched), mesh, threading.Lock()
        self._executables: dict[Any, Any] = {}

    def placed(self, tree: Any, spec: PartitionSpec) -> Any:
        if self._mesh is None:
            return tree
        sharding = NamedSharding(self._mesh, spec)
        return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__), tree)

    def executable(self, shared: Any, items: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten((shared, items))
        signature = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves))
        with self._lock:
            if signature not in self._executables:
                self._executables[signature] = self._jitted.lower(shared, items).compile()
        return self._executables[signature]

    def __call__(self, shared: Any, items: tuple[np.ndarray, ...]) -> Results:
        shared, items = self.placed(shared, PartitionSpec()), self.placed(items, PartitionSpec("items"))
        results = self.executable(shared, items)(shared, items)
        if self._mesh is not None and jax.process_count() > 1:
            results = multihost_utils.process_allgather(results, tiled=True)
        return {name: np.asarray(value) for name, value in results.items()}


_compiled = functools.lru_cache(maxsize=64)(_Compiled)


class Runner:
    """Where and how batches run. `task` must be hashable, and equal tasks share compiled code."""

    def __init__(
        self, devices: Sequence[Any] | None = None, journal: Journal | None = None, progress: Progress | None = None
    ) -> None:
        self.devices = list(devices or [])
        plain = self.devices in ([], jax.devices()[:1])
        self.mesh = None if plain else Mesh(np.array(self.devices), ("items",))
        self.journal, self.progress = journal, progress or (lambda stage, share: None)
        self.threads = cores() if self.mesh is None and tuned_for_cpu() else 1
        self.workers = max(self.threads, len(self.devices))

    def batch_for(self, floats: int, most: int = 512) -> int:
        """How many items of this working size to give one core or device at a time."""
        budget, most = (2**16, most) if tuned_for_cpu() else (2**26, 16 * most)
        return int(np.clip(2 ** round(np.log2(budget / floats)), 1, most))

    def map(self, task: Callable[..., Any], shared: Any, items: Sequence[np.ndarray], batch: int) -> Results:
        """`task(shared, *item)` for each item along the first axis of `items`."""
        run = at_this_precision(functools.partial(_compiled(task, self.mesh), shared))
        parts = self._batches(items, batch)

        def compute() -> Results:
            if len(parts) == 1 or self.threads == 1:
                results = list(map(run, parts))
            else:
                with ThreadPoolExecutor(self.threads) as pool:
                    results = list(pool.map(run, parts))
            return {name: np.concatenate([r[name] for r in results])[: len(items[0])] for name in results[0]}

        return self.journal.recall(items, compute) if self.journal else compute()

    def prepare(self, task: Callable[..., Any], shared: Any, items: Sequence[np.ndarray], batch: int) -> None:
        """Start compiling in the background, for a `map` that will come later."""
        part = self._batches(items, batch)[0]

        @at_this_precision
        def compile_quietly() -> None:
            with contextlib.suppress(Exception):  # any error comes again, in its place, when the task is run
                _compiled(task, None).executable(shared, part)

        if self.mesh is None:
            threading.Thread(target=compile_quietly).start()

    def _batches(self, items: Sequence[np.ndarray], batch: int) -> list[tuple[np.ndarray, ...]]:
        typed = [item.astype(jax.dtypes.canonicalize_dtype(item.dtype), copy=False) for item in items]
        size = batch * max(len(self.devices), 1)
        return [tuple(item[rows] for item in typed) for rows in batches(len(items[0]), size)]
