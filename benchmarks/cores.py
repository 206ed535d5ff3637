"""One core against two, and the floor under the seal filter. Run with `python -m benchmarks.cores` on Linux."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import reference
from benchmarks.seal_filter import ANSWERING
from benchmarks.timing import answering, timed
from popjax.backend.jit import tuned_jit
from popjax.random.scores import random_bits

CLASSES, PARTICLES, YEARS = 28, 131_072, 26


def on_cores(count, *arguments):
    cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:count]))
    return ["taskset", "-c", cores, sys.executable, *map(str, arguments)]


def filter_seconds(turns=30):
    """(turns, 2). The machine's speed changes within seconds, so two warm processes take turns a filter at a time."""
    program = "-c", ANSWERING.format(module=tuned_jit.__module__), PARTICLES, 1
    with answering(on_cores(1, *program)) as one, answering(on_cores(2, *program)) as two:
        return np.array([[timed(run, seed)[1] for run in (one, two)] for seed in range(turns + 1)])[1:]


def fit_seconds(turns=2):
    """(turns, 2), once the code is in the cache."""

    def once(cores):
        with tempfile.TemporaryDirectory() as out:
            command = on_cores(cores, "-m", "popjax", "fit", "grey-seal", "--data", reference.SEAL, "--out", out)
            subprocess.run([*command, "--no-report"], check=True, capture_output=True)
            return json.loads(Path(out, "run.json").read_text())["timings"]["fit_seconds"]

    return np.array([[once(1), once(2)] for _ in range(turns + 1)])[1:]


def floor_seconds():
    """The time to read and write every count once a year, mixing in 32 fresh random bits, and nothing else."""
    rows, columns = jnp.arange(CLASSES)[:, None], jnp.arange(PARTICLES)

    @tuned_jit
    def run(seed, counts):
        return jax.lax.fori_loop(0, YEARS, lambda t, counts: counts ^ random_bits(seed, t, rows, columns), counts)

    return min(timed(run, jnp.uint32([1, 2]), jnp.zeros((CLASSES, PARTICLES), jnp.uint32))[1] for _ in range(6))


def main():
    floor = floor_seconds()
    print(f"floor: {floor:.2f} s, or {floor / PARTICLES / YEARS * 1e9:.0f} ns a particle-year")
    for name, study in (("filter", filter_seconds), ("default fit", fit_seconds)):
        seconds = study()
        (one, two), median = seconds.min(0), np.median(seconds[:, 0] / seconds[:, 1])
        print(f"{name}: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f} x; median turn {median:.2f} x")


if __name__ == "__main__":
    main()
