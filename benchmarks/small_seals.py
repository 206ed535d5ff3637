"""The guided and bootstrap filters on the real seal survey scaled down to tens of pups.

Run with `python -m benchmarks.small_seals`. The truth is the C++ filter, with many particles.
"""

import numpy as np

import popjax as pj
from benchmarks import plain_seal, reference
from benchmarks.seal_filter import cpp_filter
from popjax.inference.diagnostics.weights import log_mean

SCALE, PARTICLES, REPLICATES = 200, 256, 400


def main():
    data, params = reference.seal_survey(SCALE)
    exact = cpp_filter(plain_seal.as_case(data, params))
    estimates = {
        kind: pj.loglik("grey-seal", params, data, filter=kind, particles=PARTICLES, replicates=REPLICATES)[0]
        for kind in ("guided", "bootstrap")
    }
    estimates["C++, 131,072 particles"] = np.array([exact(seed, 131_072) for seed in range(8)])
    for name, values in estimates.items():
        estimate, error = log_mean(values)
        print(f"{name}: variance {values.var():.2f}; log likelihood {estimate:.2f} +/- {error:.2f}")


if __name__ == "__main__":
    main()
