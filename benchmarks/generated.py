"""Fit random models whose exact posterior is known, and count those that were right, flagged, and wrong.

Run with `python -m benchmarks.generated [--models 200] [--first 0] [--families NAME...] [--seeds N...]`. A fit is off
if a mean, an SD, the mass beyond a true 2.5% or 97.5% point, or the evidence lies over 4.5 Monte Carlo errors from the
truth. It is *wrong* if it is off and passes its checks, *flagged* if it does not pass them, and *slow* if it is right
but takes over a minute.
"""

import argparse
import collections
import time
import warnings

import numpy as np
from scipy import special, stats

import popjax as pj
from benchmarks.random_models import FAMILIES, study
from popjax.inference.diagnostics.chains import mean_ess

LIMIT, SECONDS, TAIL = 4.5, 60, 0.025
GRID_ERROR = 0.02
"""Of the truth itself: in its log evidence, and as a share of an SD."""


def errors(posterior, truth):
    """Each figure's distance from the truth, in its own standard errors."""
    log_evidence, marginals = truth
    found = {}
    if np.isfinite(posterior.log_evidence):
        found["evidence"] = (posterior.log_evidence - log_evidence) / np.hypot(posterior.log_evidence_error, GRID_ERROR)
    for name, marginal in marginals.items():
        draws, mean = posterior.params[name].astype(float), marginal.moment(1)
        variance, squares = marginal.moment(2, mean), (draws - mean) ** 2

        def effective(values, most=float(posterior.ess[name])):
            return min(float(mean_ess(values)), most) if values.std() else most

        found[f"mean of {name}"] = (draws.mean() - mean) / np.sqrt(variance * (1 / effective(draws) + GRID_ERROR**2))
        scatter = (marginal.moment(4, mean) - variance**2) / effective(squares) + (2 * GRID_ERROR * variance) ** 2
        found[f"SD of {name}"] = (squares.mean() - variance) / np.sqrt(scatter)
        for side, beyond in (("low", draws < marginal.quantile(TAIL)), ("high", draws > marginal.quantile(1 - TAIL))):
            count = round(effective(1.0 * beyond))
            chance = stats.binomtest(round(beyond.mean() * count), count, TAIL).pvalue
            found[f"{side} tail of {name}"] = -special.ndtri(chance / 2) * np.sign(beyond.mean() - TAIL)
    return found


def judged(made):
    """The verdict on the default fit of a study, and a line that describes it."""
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        posterior = pj.fit(made.model, made.data, seed=made.seed, progress=False, max_seconds=2 * SECONDS).posterior
    seconds, found = time.perf_counter() - started, errors(posterior, made.truth())
    worst = max(found, key=lambda name: abs(found[name]))
    verdict = "flagged" if not posterior.converged else "wrong" if abs(found[worst]) > LIMIT else "right"
    verdict = "slow" if verdict == "right" and seconds > SECONDS else verdict
    line = (
        f"{made.seed} {made.family}, {len(made.y)} years, width {made.width}: {verdict} in {seconds:.1f} s, by "
        f"{posterior.diagnostics['filter']}; {worst} is off by {found[worst]:.1f} errors"
    )
    return verdict, line if verdict == "right" else "\n    ".join([line, *posterior.decisions, *posterior.problems])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--families", nargs="*", default=list(FAMILIES))
    parser.add_argument("--seeds", type=int, nargs="*")
    options = parser.parse_args()
    studies = map(study, options.seeds or range(options.first, options.first + options.models))
    verdicts = collections.Counter()
    for made in sorted(studies, key=lambda made: (made.family, len(made.y), made.width)):
        if made.family in options.families:
            verdict, line = judged(made)
            verdicts[verdict] += 1
            print(line, flush=True)
    print(", ".join(f"{verdicts[name]} {name}" for name in ("right", "slow", "flagged", "wrong")))


if __name__ == "__main__":
    main()
