"""The guided and bootstrap filters on the real seal survey scaled down to tens of pups.

Run with `python -m benchmarks.small_seals`.
"""

import popjax as pj
from benchmarks import reference

SCALE, PARTICLES, REPLICATES = 200, 256, 200


def main():
    data, params = reference.seal_survey(SCALE)
    for kind in ("guided", "bootstrap"):
        result = pj.loglik("grey-seal", params, data, filter=kind, particles=PARTICLES, replicates=REPLICATES)
        print(
            f"{kind}: variance {result.log_likelihood.var():.2f}; log likelihood {{:.2f}} +/- {{:.2f}}".format(
                *result.pooled()
            )
        )


if __name__ == "__main__":
    main()
