"""The default seal fit against the reference posterior and bootstrap PMMH. Run with `python -m benchmarks.seal_fit`.

Each seed is a fresh `popjax fit` command, so its time includes starting, compiling and writing the report.
The baseline is an estimate: the measured cost of pypomp's filter, at the particle count that gives a
log-likelihood variance near 1, times the 300 iterations that a tuned random walk needs for an effective draw.
"""

import argparse
import json
import tempfile
from pathlib import Path

import jax
import pandas as pd

from benchmarks import plain_seal, pypomp_seal, reference
from benchmarks.timing import cold_fit, timed

PMMH_PARTICLES, ITERATIONS_PER_DRAW = 16_000, 300


def distance(summary):
    """The worst error of a mean, in reference SDs, and the worst relative error of an SD."""
    truth = pd.read_csv(reference.SEAL / "reference_posterior.csv", index_col="name")
    found = summary.loc[truth.index]
    return ((found["mean"] - truth["mean"]) / truth["sd"]).abs().max(), (found["sd"] / truth["sd"] - 1).abs().max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--out", type=Path, help="keep the fits here")
    options, passed_on = parser.parse_known_args()
    baseline = jax.jit(pypomp_seal.build(plain_seal.as_case(*reference.seal_survey()), PMMH_PARTICLES, stacked=False))
    per_draw = ITERATIONS_PER_DRAW * min(timed(baseline, jax.random.key(seed))[1] for seed in range(8))
    print(f"Bootstrap PMMH on pypomp's filter: an estimated {per_draw:.0f} s for each effective draw", flush=True)
    for seed in options.seeds:
        with tempfile.TemporaryDirectory() as scratch:
            out = (options.out or Path(scratch)) / str(seed)
            seconds, peak = cold_fit(["grey-seal", "--data", reference.SEAL, "--seed", seed, *passed_on], out)
            summary = pd.read_csv(out / "summary.csv", index_col="name")
            record = json.loads((out / "run.json").read_text())
        ess = summary.loc[~summary.index.str.startswith("total"), "ess"].min()
        fitting = record["timings"]["fit_seconds"]
        print(
            f"seed {seed}: {fitting:.0f} s to fit, {seconds:.0f} s in all; ESS {ess:.0f}; "
            f"{ess / fitting * per_draw:.0f} x PMMH ({ess / seconds * per_draw:.0f} x in all); "
            "means within {:.2f} SD, SDs within {:.0%}; ".format(*distance(summary)),
            f"peak {peak:.1f} GB; converged: {record['converged']}",
            flush=True,
        )


if __name__ == "__main__":
    main()
