"""The cost of capture histories, on simulated birds. Run with `python -m benchmarks.histories`."""

import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import popjax as pj
from popjax.backend.jit import tuned_jit

OCCASIONS = 20


def birds(count, rng):
    first, mass = rng.integers(OCCASIONS - 1, size=count), rng.standard_normal(count).round(3)
    since = np.arange(OCCASIONS) - first[:, None]
    alive = (since >= 0) & (since < rng.geometric(0.3, count)[:, None])
    met = alive & ((since == 0) | (rng.random(since.shape) < 0.5))
    return pd.DataFrame(met.astype(int), columns=range(2001, 2001 + OCCASIONS)).assign(mass=mass)


def main():
    priors = {"a": "Normal(0, 1)", "b": "Normal(0, 1)", "p": pj.Prior("Beta(1, 1)", by="interval")}
    for title, survival in (("by year", "logistic(a)"), ("by each bird's mass", "logistic(a + b * mass)")):
        model = pj.Model(priors=priors, observations={"birds": pj.observe.Histories(survival, recapture="p")})
        for count in (10_000, 100_000):
            with tempfile.TemporaryDirectory() as folder:
                birds(count, np.random.default_rng(0)).to_csv(Path(folder) / "birds.csv", index=False)
                started = time.perf_counter()
                system = pj.bind(model, folder)
            reading, params = time.perf_counter() - started, system.space.read({"a": 0.8, "b": 0.1, "p": 0.5})
            gradient, times = tuned_jit(jax.grad(lambda params, system: system.side_log_likelihood(params))), []
            for _ in range(20):
                started = time.perf_counter()
                jax.block_until_ready(gradient(params, system))
                times.append(time.perf_counter() - started)
            print(f"{count:,} birds, rates {title}: {reading:.1f} s to read, {1e3 * min(times):.2f} ms a gradient")


if __name__ == "__main__":
    main()
