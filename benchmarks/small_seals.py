"""The guided and bootstrap filters on the real seal survey scaled down to tens of pups.

Run with `python -m benchmarks.small_seals`.
"""

import json

import pandas as pd

import popjax as pj
from benchmarks import reference

SCALE, PARTICLES, REPLICATES = 200, 256, 200


def main():
    pups, estimate = (
        pd.read_csv(reference.SEAL / f"{name}.csv", index_col="year")
        for name in ("pup_production", "independent_estimate")
    )
    data = {"pups": (pups / SCALE).round(), "estimate": estimate / [SCALE, 1, SCALE]}
    params = json.loads((reference.SEAL / "reference_params.json").read_text())
    params["chi"] = {region: value / SCALE for region, value in params["chi"].items()}
    for kind in ("guided", "bootstrap"):
        result = pj.loglik("grey-seal", params, data, filter=kind, particles=PARTICLES, replicates=REPLICATES)
        print(
            f"{kind}: variance {result.log_likelihood.var():.2f}; log likelihood {{:.2f}} +/- {{:.2f}}".format(
                *result.pooled()
            )
        )


if __name__ == "__main__":
    main()
