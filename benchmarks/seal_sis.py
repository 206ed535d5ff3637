"""SIS on the real seal survey, against the reference posterior. Run with `python -m benchmarks.seal_sis`."""

import argparse

import pandas as pd

import popjax as pj
from benchmarks import reference
from benchmarks.timing import peak_gigabytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=1_000_000)
    parser.add_argument("--plain", action="store_true", help="the paper's algorithm, with no look-ahead")
    options = parser.parse_args()
    fit = pj.fit("grey-seal", reference.SEAL, method="sis", particles=options.particles, look_ahead=not options.plain)
    known, found = pd.read_csv(reference.SEAL / "reference_posterior.csv", index_col=0), fit.summary()
    errors, widths = ((found["mean"] - known["mean"]) / known["sd"]).abs(), found["sd"] / known["sd"]
    print(*fit.posterior.decisions, *fit.posterior.problems, sep="\n")
    print(
        f"{options.particles:,} particles: {fit.run['timings']['fit_seconds']:.0f} s, {peak_gigabytes():.1f} GB, "
        f"converged: {fit.converged}, ESS {fit.posterior.worst_ess:.0f}; means within {errors.max():.2f} SD "
        f"({errors.idxmax()}); SDs {widths.min():.2f} to {widths.max():.2f} of the reference's"
    )


if __name__ == "__main__":
    main()
