"""The seal bootstrap filter beside 0.1.0, pypomp, C++, stock JAX and NumPy: `python -m benchmarks.seal_filter`.

Every filter resamples each year. A timing counts only if its estimates agree with the reference likelihood; or,
where they are too noisy for that or the survey is scaled down, with those of the C++ filter.
"""

import argparse
import contextlib
import ctypes
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import popjax as pj
from benchmarks import plain_seal, pypomp_seal, reference
from benchmarks.timing import answering, compiled, release, timed
from popjax.backend.jit import tuned_jit

VARIANCE_TIMES_PARTICLES, ENOUGH = 0.4 * 65_536, 16_384
ANSWERING = """
import sys, jax, popjax as pj
from benchmarks import reference
from {module} import tuned_jit
data, values = reference.seal_survey(float(sys.argv[2]))
system, bootstrap = pj.bind("grey-seal", data), pj.filters.Filter(particles=int(sys.argv[1]), threshold=1)
params, keys = system.space.read(values), [jax.random.key(seed) for seed in range(1000)]
run = tuned_jit(lambda key: bootstrap(key, system, params).log_likelihood)
for seed in sys.stdin:
    print(float(run(keys[int(seed)])), flush=True)
"""


def cpp_filter(case):
    """`(seed, particles) -> log likelihood`."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-std=c++17", "-O3", "-march=native", "-fopenmp", "-shared", "-fPIC"]
        subprocess.run(["g++", *flags, Path(__file__).with_suffix(".cpp"), "-o", f"{folder}/seal.so"], check=True)
        run = ctypes.CDLL(f"{folder}/seal.so").seal_filter
    doubles = np.ctypeslib.ndpointer(float, flags="C")
    run.argtypes = [doubles, doubles, ctypes.c_int, ctypes.c_int, ctypes.c_uint64]
    run.restype = ctypes.c_double
    values, pups = np.array([*case[1:-1], *case.chi.ravel()]), np.ascontiguousarray(case.pups)
    return lambda seed, particles: run(values, pups, len(pups), particles, seed)


@contextlib.contextmanager
def earlier_filter(particles, scale):
    """`seed -> log likelihood`, by release 0.1.0 in a process of its own."""
    with release("0.1.0") as tree:
        environment = os.environ | {"PYTHONPATH": str(tree / "src"), "POPJAX_REFERENCE_DATA": str(reference.FOLDER)}
        command = [sys.executable, "-c", ANSWERING.format(module="popjax.random.kernels"), str(particles), str(scale)]
        with answering(command, cwd=tree, env=environment) as run:
            yield run


def expected(cpp, particles, scale):
    """The mean and SD of a correct filter's log estimates."""
    if scale == 1 and particles >= ENOUGH:
        variance = VARIANCE_TIMES_PARTICLES / particles
        return reference.SEAL_LOG_LIKELIHOOD - variance / 2, variance**0.5
    estimates = [cpp(1000 + seed, particles) for seed in range(max(2**19 // particles, 16))]
    return np.mean(estimates), np.std(estimates, ddof=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=131_072)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scale", type=float, default=1, help="divide the population by this")
    parser.add_argument("--skip", nargs="*", default=[], help="contenders to leave out")
    options = parser.parse_args()
    data, values = reference.seal_survey(options.scale)
    case, system = plain_seal.as_case(data, values), pj.bind("grey-seal", data)
    params, cpp, many = system.space.read(values), cpp_filter(case), options.particles
    few, ours = min(many, ENOUGH), pj.filters.Filter(particles=many, threshold=1)  # the slow ones cost the same each
    contenders = {
        "popjax": (many, tuned_jit(lambda key: ours(key, system, params).log_likelihood)),
        "pypomp, stacked draws": (many, jax.jit(pypomp_seal.build(case, many, stacked=True))),
        "pypomp, a draw a class": (many, jax.jit(pypomp_seal.build(case, many, stacked=False))),
        "stock JAX": (few, jax.jit(lambda key: plain_seal.stock_jax_filter(key, case, few))),
    }
    keys = [jax.random.key(seed) for seed in range(options.repeats)]
    runs = {}
    for name, (size, jitted) in contenders.items():
        if name not in options.skip:
            executable, cold = compiled(jitted, keys[0])
            runs[name] = size, lambda seed, executable=executable: executable(keys[seed]), cold
    runs["C++ with OpenMP"] = many, lambda seed: cpp(seed, many), np.nan
    runs["NumPy"] = few, lambda seed: plain_seal.numpy_filter(np.random.default_rng(seed), case, few), np.nan
    runs = {name: run for name, run in runs.items() if name not in options.skip}
    with earlier_filter(many, options.scale) as earlier:
        earlier(0)
        runs["popjax 0.1.0"] = many, earlier, np.nan
        results = [{name: timed(run, seed) for name, (_, run, _) in runs.items()} for seed in range(options.repeats)]
    costs, laws = {}, {size: expected(cpp, size, options.scale) for size in {few, many}}
    for name, (size, _, cold) in runs.items():
        (estimates, seconds), (mean, sd) = np.array([result[name] for result in results]).T, laws[size]
        right = abs(estimates.mean() - mean) < 4 * sd / len(estimates) ** 0.5
        costs[name] = seconds.min() / size / (system.steps - 1) * 1e9 if right else np.nan
        print(
            f"{name:23}{size:8,} particles: {costs[name]:6.0f} ns a particle-year, "
            f"{costs[name] / costs['popjax']:5.1f} x popjax; {cold:5.1f} s to compile; "
            f"log likelihood {estimates.mean():.2f}, expected {mean:.2f}"
        )


if __name__ == "__main__":
    main()
