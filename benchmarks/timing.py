"""Timing on a noisy machine: contenders take turns within one run, and each keeps its best time."""

import compileall
import contextlib
import math
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import jax
import psutil

RELEASES = {"0.1.0": "94d48de", "0.2.0": "b144cfd"}


def timed(function, *arguments):
    started = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - started


def compiled(jitted, *arguments):
    """The executable, and the seconds taken to trace and compile it."""
    return timed(lambda: jitted.lower(*arguments).compile())


def gigabytes(maxrss):
    """From `getrusage`, which counts bytes on macOS and kilobytes elsewhere."""
    return maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def peak_gigabytes():
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**30
    import resource

    return gigabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


@contextlib.contextmanager
def release(version):
    """A folder that holds the repository as it was at a release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASES[version]], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)


@contextlib.contextmanager
def answering(command, **options):
    """`question -> number`, from a process that stays warm and answers each line that it reads."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, **options) as process:

        def ask(question):
            print(question, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield ask


def cold_fit(arguments, out, source=None, cache=None, patience=math.inf):
    """The wall seconds and peak gigabytes of `popjax fit`, cold unless a `cache` is given.

    `source` is another version's folder. A fit that outlasts `patience` seconds is stopped, with a `TimeoutError`.
    """
    command = [sys.executable, "-m", "popjax", "fit", *map(str, arguments), "--out", str(out)]
    with tempfile.TemporaryDirectory() as empty:
        environment = (
            os.environ | {"POPJAX_CACHE": str(cache or empty)} | ({"PYTHONPATH": str(source)} if source else {})
        )
        started = time.perf_counter()
        process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        alarm = threading.Timer(min(patience, threading.TIMEOUT_MAX), process.kill)
        alarm.daemon = True
        alarm.start()
        if hasattr(os, "wait4"):
            _, status, usage = os.wait4(process.pid, 0)
        else:  # Windows keeps no record of a child's memory
            status, usage = process.wait(), None
        alarm.cancel()
    if status and time.perf_counter() - started > patience:
        raise TimeoutError
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return time.perf_counter() - started, gigabytes(usage.ru_maxrss) if usage else math.nan
