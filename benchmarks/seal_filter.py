"""The seal bootstrap filter beside pypomp, stock JAX and NumPy. Run with `python -m benchmarks.seal_filter`.

Every filter resamples each year. A timing counts only if its likelihood agrees with the reference.
"""

import argparse
import json

import jax
import numpy as np

import popjax as pj
from benchmarks import plain_seal, pypomp_seal, reference
from benchmarks.timing import compiled, timed
from popjax.random.kernels import tuned_jit

VARIANCE_TIMES_PARTICLES = 0.4 * 65_536


def is_right(estimates, particles):
    """Within four standard errors, allowing that a log estimate is low by half its variance."""
    variance = min(VARIANCE_TIMES_PARTICLES / particles, 12)
    return abs(np.mean(estimates) + variance / 2 - reference.SEAL_LOG_LIKELIHOOD) < 4 * np.sqrt(
        variance / len(estimates)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=131_072)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    case, system, many = (
        plain_seal.read_case(reference.SEAL),
        pj.bind("grey-seal", reference.SEAL),
        options.particles,
    )
    params = system.space.read(json.loads((reference.SEAL / "reference_params.json").read_text()))
    few = min(many, 16_384)  # enough for the slow ones, whose cost per particle is flat
    contenders = {
        "popjax": (
            many,
            tuned_jit(lambda key: pj.filters.Filter(particles=many, threshold=1)(key, system, params).log_likelihood),
        ),
        "pypomp, stacked draws": (many, jax.jit(pypomp_seal.build(case, many, stacked=True))),
        "pypomp, a draw a class": (many, jax.jit(pypomp_seal.build(case, many, stacked=False))),
        "stock JAX": (few, jax.jit(lambda key: plain_seal.stock_jax_filter(key, case, few))),
    }
    runs = {name: (size, *compiled(jitted, jax.random.key(0))) for name, (size, jitted) in contenders.items()}
    runs["NumPy"] = (
        few,
        lambda key: plain_seal.numpy_filter(np.random.default_rng(np.asarray(jax.random.key_data(key))), case, few),
        0.0,
    )
    results = [
        {name: timed(run, jax.random.key(seed)) for name, (_, run, _) in runs.items()}
        for seed in range(options.repeats)
    ]
    costs = {}
    for name, (size, _, cold) in runs.items():
        estimates, seconds = np.array([result[name] for result in results]).T
        costs[name] = seconds.min() / size / (system.steps - 1) * 1e9 if is_right(estimates, size) else np.nan
        print(
            f"{name:23}{size:8,} particles: {costs[name]:6.0f} ns a particle-year, "
            f"{costs[name] / costs['popjax']:5.1f} x popjax; "
            f"{cold:5.1f} s to compile; log likelihood {estimates.mean():.2f}"
        )


if __name__ == "__main__":
    main()
