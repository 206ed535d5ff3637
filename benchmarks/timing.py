"""Timing on a noisy machine: contenders take turns within one run, and each keeps its best time."""

import os
import subprocess
import sys
import tempfile
import time

import jax


def timed(function, *arguments):
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - started


def compiled(jitted, *arguments):
    """The executable, and the seconds taken to trace and compile it."""
    return timed(lambda: jitted.lower(*arguments).compile())


def cold_fit(arguments, out, source=None):
    """The wall seconds and peak gigabytes of `popjax fit`, cold. `source` is another version's folder."""
    command = [sys.executable, "-m", "popjax", "fit", *map(str, arguments), "--out", str(out)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"POPJAX_CACHE": cache} | ({"PYTHONPATH": str(source)} if source else {})
        started = time.perf_counter()
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return time.perf_counter() - started, usage.ru_maxrss / 2**20
