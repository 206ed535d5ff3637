"""Compiled programs as the cache keeps them, each under a digest of its text and of all else that it depends on."""

import contextlib
import hashlib
import os
import struct
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from popjax.backend import cache, native
from popjax.backend.fingerprints import installation

_HEADER = struct.Struct("<??II")
"""Whether the code calls LAPACK, whether it calls the C twins, and its numbers of inputs and outputs."""


class _Job(NamedTuple):
    """The code that is being loaded `ahead` for a command, and the keys that the command has `used`, in order."""

    ahead: dict[str, Future[Any]]
    used: dict[str, None]


_jobs: list[_Job] = []


def keep(key: str, executable: Any, source: str) -> None:
    """Write a program of flat inputs and outputs to the cache. `source` is its text."""
    with contextlib.suppress(Exception):  # such as a program that calls back to Python
        code, inputs, outputs = serialize_executable.serialize(executable)
        calls = "lapack_" in source, f"@{native.PREFIX}" in source
        cache.write(key, _HEADER.pack(*calls, inputs.num_leaves, outputs.num_leaves) + code)


def load(key: str) -> Any:
    """The program that was kept under this key; None if there is none that can run."""
    for job in _jobs:
        job.used[key] = None
        if (started := job.ahead.pop(key, None)) and not started.cancel():
            return started.result()
    return _read(key)


@contextlib.contextmanager
def loading_ahead(*command: object) -> Iterator[None]:
    """Load the programs that this command used the last time, on a core that is idle while the rest is imported.

    It is only a guess at what will be wanted. A program still runs only if it is asked for by its own key.
    """
    if cache.folder() is None or jax.process_count() > 1:
        yield
        return
    name = hashlib.sha256(repr([command, installation(), os.environ.get("XLA_FLAGS")]).encode()).hexdigest()
    keys, pool = (cache.read(name) or b"").decode().split(), ThreadPoolExecutor(1)
    _jobs.append(job := _Job({key: pool.submit(_read, key) for key in keys}, {}))
    try:
        yield
        if list(job.used) != keys:
            cache.write(name, " ".join(job.used).encode())
    finally:
        _jobs.pop()
        pool.shutdown(cancel_futures=True)


def _read(key: str) -> Any:
    if not (content := cache.read(key)):
        return None
    lapack, twins, inputs, outputs = _HEADER.unpack_from(content)
    if twins and not native.available():
        return None
    if lapack:  # JAX looks up LAPACK's routines only when it lowers a call of one
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))
    trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
    try:
        code = content[_HEADER.size :]
        return serialize_executable.deserialize_and_load(code, *trees, execution_devices=jax.devices()[:1])
    except Exception:  # whatever is wrong with it, compiling again cures
        return None
