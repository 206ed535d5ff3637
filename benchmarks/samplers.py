"""Count samplers beside stock JAX, NumPy and pypomp. Run with `python -m benchmarks.samplers`."""

import jax
import numpy as np
from pypomp import random as pypomp

from benchmarks.timing import compiled, timed
from popjax import random

SIZE = 2**20


def main():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    for law, low, high in (("binomial", 500, 5000), ("binomial", 5, 50), ("poisson", 500, 5000), ("poisson", 1, 15)):
        n = rng.integers(low, high, SIZE)
        arguments = (n, np.full(SIZE, 0.9)) if law == "binomial" else (n,)
        mean, variance = (0.9 * n, 0.09 * n) if law == "binomial" else (n, n)
        on_device = [jax.device_put(argument.astype(np.float32)) for argument in arguments]
        samplers = {
            "popjax": getattr(random, law),
            "jax.random": getattr(jax.random, law),
            "pypomp": getattr(pypomp, f"fast_{law}"),
        }
        runs = {
            name: (*compiled(jax.jit(sampler), key, *on_device), (key, *on_device))
            for name, sampler in samplers.items()
        }
        runs["NumPy"] = getattr(rng, law), 0.0, arguments
        best = dict.fromkeys(runs, np.inf)
        for _ in range(7):
            for name, (sampler, _, inputs) in runs.items():
                draws, seconds = timed(sampler, *inputs)
                errors = (np.asarray(draws) - mean) / np.sqrt(variance)
                if abs(errors.mean()) < 0.01 and abs(errors.var() - 1) < 0.02:
                    best[name] = min(best[name], seconds)
        print(f"{law}, {low} to {high}")
        for name, seconds in best.items():
            print(
                f"  {name:11}{seconds / SIZE * 1e9:7.1f} ns a draw, {seconds / best['popjax']:5.1f} x popjax; "
                f"{runs[name][1]:.1f} s to compile"
            )


if __name__ == "__main__":
    main()
