"""One core against two, and the floor under the seal filter. Run with `python -m benchmarks.cores` on Linux."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp

from benchmarks import reference
from benchmarks.timing import timed
from popjax.compiling.kernels import tuned_jit
from popjax.random.scores import random_bits

CLASSES, PARTICLES, YEARS = 28, 131_072, 26


def on_cores(count, *arguments):
    cores = ",".join(map(str, sorted(os.sched_getaffinity(0))[:count]))
    command = ["taskset", "-c", cores, sys.executable, "-m", "popjax", *arguments, "--data", reference.SEAL]
    return subprocess.run(list(map(str, command)), check=True, capture_output=True).stdout


def filter_seconds(cores):
    options = ["--params", reference.SEAL / "reference_params.json", "--particles", PARTICLES, "--threshold", 1]
    return min(json.loads(on_cores(cores, "loglik", "grey-seal", *options, "--replicates", 5))["seconds"])


def fit_seconds(cores):
    with tempfile.TemporaryDirectory() as out:
        on_cores(cores, "fit", "grey-seal", "--out", out)
        return json.loads(Path(out, "run.json").read_text())["timings"]["fit_seconds"]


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
    for name, seconds in (("filter", filter_seconds), ("default fit", fit_seconds)):
        one, two = seconds(1), seconds(2)
        print(f"{name}: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f} x", flush=True)


if __name__ == "__main__":
    main()
