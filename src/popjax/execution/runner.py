"""Runs a compiled function over many inputs: in batches, on all cores or devices, and through a journal.

Between launches a method is plain NumPy, and is deterministic given a seed and these results. So replaying a journal
of the results resumes any of them exactly, and several processes can each run the same method in step.
"""

import collections
import contextlib
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from popjax.backend import native
from popjax.backend.fusion import tuned_for_cpu
from popjax.backend.jit import fast_compiling_jit, narrow_jit, tuned_jit
from popjax.errors import InputError
from popjax.execution import memory
from popjax.execution.budget import Budget
from popjax.random.numerics import at_this_precision, batches

Results = dict[str, np.ndarray]
Devices = int | str | Sequence[Any] | None
Progress = Callable[[str, float], None]
"""Called with what is being done, and the share of it that is finished."""


class Journal(Protocol):
    def recall(self, inputs: Sequence[np.ndarray], compute: Callable[[], Results], shapes: Any = None) -> Results:
        """The next recorded results, or else those of `compute`, which are then recorded.

        `shapes` are those of one item's results, in order. A record that has others is of another task.
        """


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


class _Program:
    """`task(shared, *item)` over a batch of items of one shape. It is compiled once, whichever thread asks."""

    def __init__(self, task: Callable[..., Any], mesh: Mesh | None, *signature: Any) -> None:
        def batched(shared: Any, items: tuple[Any, ...]) -> Any:
            if len(jax.tree.leaves(items)[0]) == 1:  # `vmap` would only add an axis for the compiler to work around
                return jax.tree.map(lambda x: x[None], task(shared, *jax.tree.map(lambda x: x[0], items)))
            return jax.vmap(lambda *item: task(shared, *item))(*items)

        if mesh is not None:
            split = PartitionSpec("items")
            batched = jax.shard_map(
                batched, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
            )
        jit = (
            fast_compiling_jit
            if getattr(task, "compile_fast", False)
            else narrow_jit
            if getattr(task, "narrow", False)
            else tuned_jit
        )
        self._jitted, self._mesh, self._lock = jit(batched), mesh, threading.RLock()
        self._lowered: Any = None
        self._executable: Any = None

    def placed(self, tree: Any, *axes: str) -> Any:
        """On the devices, and split among them if an axis is named."""
        if self._mesh is None:
            return tree
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__), tree)

    def lowered(self, shared: Any, items: Any) -> Any:
        with self._lock:
            self._lowered = self._lowered or self._jitted.lower(
                shared, self.placed(items, "items"), keep=self._mesh is None
            )
        return self._lowered

    def executable(self, shared: Any, items: Any) -> Any:
        with self._lock:
            self._executable = self._executable or self.lowered(shared, items).compile()
        return self._executable

    def __call__(self, shared: Any, items: Any) -> Any:
        results = self.executable(shared, items)(shared, self.placed(items, "items"))
        if self._mesh is not None and jax.process_count() > 1:
            results = multihost_utils.process_allgather(results, tiled=True)
        return jax.tree.map(np.asarray, results)


_program = functools.lru_cache(maxsize=64)(_Program)


class Runner:
    """Where, how and for how long batches run. A `task` must be hashable, and equal tasks share compiled code.

    `usage` counts the `launches`, their batch `slots`, and those that were `filled` with real work.
    """

    def __init__(
        self, devices: Sequence[Any] | None = None, journal: Journal | None = None, progress: Progress | None = None
    ) -> None:
        self.devices = list(devices or [])
        plain = self.devices in ([], jax.devices()[:1])
        self.mesh = None if plain else Mesh(np.array(self.devices), ("items",))
        self.journal, self.progress = journal, progress or (lambda stage, share: None)
        self.shards = max(len(self.devices), 1)
        self.accelerated = not tuned_for_cpu()
        self.least_blocks = max(self.shards, 1 if self.accelerated else 2)
        """Chains are split in this many blocks. The cores do not count, so that a seed means the same on any number."""
        self.threads = cores() if self.mesh is None and not self.accelerated else 1
        self.usage: collections.Counter[str] = collections.Counter()
        self.budget = Budget()
        self.seconds = 0.0
        """How long the last `map` ran, compiling aside; 0 if the journal had its results."""
        self._waiting: list[tuple[_Program, Any, Any]] = []

    def rounds(self, stage: str, count: int, share: float) -> Iterator[int]:
        """`range(count)`, shown as progress. After the first round, it ends once it has had its `share` of the time."""
        with self.budget.portion(share):
            for done in range(count):
                if done and self.budget.is_spent():
                    return
                self.progress(stage, done / count)
                yield done

    def batch_for(self, floats: int, most: int) -> int:
        """How many items of this working size to give one core at a time. An accelerator gets `most` for each core."""
        budget = 2**16
        if self.accelerated:
            cores = 2 ** round(math.log2(memory.device_cores()))
            budget, most = 2**20 * cores, most * cores
        return int(np.clip(2 ** round(np.log2(budget / floats)), 1, most))

    def filling(self, count: int, batch: int) -> int:
        """The least number of items, from `count` up, that leaves no slot of a launch empty."""
        return math.ceil(count / (batch * self.shards)) * batch * self.shards

    def map(
        self,
        task: Callable[..., Any],
        shared: Any,
        items: Sequence[Any],
        batch: int,
        trim: Callable[[Any], Any] = lambda results: results,
        least: int | None = None,
    ) -> Any:
        """`task(shared, *item)` for each item along the first axis of the pytrees `items`, with `batch` on each device.

        `trim` cuts each batch's results down to what is wanted. A task may set `compile_fast` or `narrow`, to choose
        its `jit`. With `least`, it gives just the first items if the time runs out, but at least so many.
        """
        shared, items, count = in_own_types(shared), in_own_types(tuple(items)), len(jax.tree.leaves(items)[0])
        rows = batches(count, batch * self.shards)
        program, shared, first = self._program(task, shared, items, rows[0])
        shapes = program.lowered(shared, first).out_info
        structure: Any
        blanks, structure = jax.tree.flatten(trim(jax.tree.map(lambda x: np.broadcast_to(0, x.shape), shapes)))
        if self._waiting:  # only now, since tracing holds the interpreter's lock and compiling does not
            waiting, self._waiting = self._waiting, []
            threading.Thread(target=at_this_precision(_compile_ahead), args=(waiting,)).start()
        self.usage.update(launches=len(rows), slots=rows.size, filled=count)

        @at_this_precision
        def run(part: np.ndarray) -> list[np.ndarray]:
            results = trim(program(shared, jax.tree.map(lambda x: x[part], items)))
            return [np.array(leaf) for leaf in jax.tree.leaves(results)]

        def compute() -> Results:
            nonlocal shared
            program.executable(shared, first)
            if len(rows) > self.threads and self.mesh is None:
                shared = jax.device_put(shared)  # once, and not for each launch
            started, parts = time.perf_counter(), list[list[np.ndarray]]()
            stride = self.threads if least and self.budget.is_limited else len(rows)
            with ThreadPoolExecutor(self.threads) as pool:
                for done in range(0, len(rows), stride):
                    if least and rows[:done].size >= least and self.budget.is_spent():
                        break
                    parts += (map if len(rows) == 1 or self.threads == 1 else pool.map)(run, rows[done : done + stride])
            self.seconds = time.perf_counter() - started
            return {str(i): np.concatenate(leaves)[:count] for i, leaves in enumerate(zip(*parts, strict=True))}

        self.seconds = 0.0
        each = [blank.shape[1:] for blank in blanks]
        results = self.journal.recall(jax.tree.leaves(items), compute, each) if self.journal else compute()
        return structure.unflatten(results[str(i)] for i in range(structure.num_leaves))

    def prepare(self, task: Callable[..., Any], shared: Any, items: Sequence[Any], batch: int) -> None:
        """Compile for a later `map` in the background, while the next one compiles and runs."""
        native.build_ahead()
        if self.mesh is None:
            self._waiting.append(
                self._program(task, in_own_types(shared), in_own_types(tuple(items)), np.zeros(batch, int))
            )

    def _program(self, task: Any, shared: Any, items: Any, rows: np.ndarray) -> tuple[_Program, Any, Any]:
        first = jax.tree.map(lambda x: x[rows], items)
        leaves, structure = jax.tree.flatten((shared, first))
        shapes = ((leaf.shape, leaf.dtype) for leaf in leaves)
        program = _program(task, self.mesh, structure, *shapes)
        return program, program.placed(shared), first


def _compile_ahead(programs: list[tuple[_Program, Any, Any]]) -> None:
    """Trace each program while the one before it compiles. Any error comes again, in its place, when it is run."""
    with ThreadPoolExecutor(len(programs)) as pool, contextlib.suppress(Exception):
        for program, *inputs in programs:
            program.lowered(*inputs)
            pool.submit(at_this_precision(program.executable), *inputs)


def in_own_types(tree: Any) -> Any:
    """A pytree of arrays in JAX's own types."""

    def typed(x: Any) -> Any:
        return x if isinstance(x, jax.Array) else np.asarray(x, jax.dtypes.canonicalize_dtype(np.result_type(x)))

    return jax.tree.map(typed, tree)
