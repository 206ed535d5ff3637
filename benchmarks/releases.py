"""This version beside release 0.2.0, taking turns. Run with `python -m benchmarks.releases [FIT...]`.

Each fit is the whole command, cold, with no report and no options but its seed. With `--cached` it is timed again, with
the next seed and the code that the first run kept.
"""

import argparse
import compileall
import itertools
import math
import tempfile
from pathlib import Path

import pandas as pd

import popjax as pj
from benchmarks import reference
from benchmarks.hierarchical import furthest, published
from benchmarks.shipped import against_truth
from benchmarks.timing import cold_fit, release

EARLIER = "0.2.0"
HERE = Path(__file__).resolve().parents[1]
UNIFORM_START = reference.FOLDER.parent / "cases" / "answers" / "uniform-start"
REAL = ("grey-seal", "hoopoe", "black-grouse", "red-backed-shrike", "kestrel", "grey-catbird")
FITS = {
    **{name: [name, "--data", reference.FOLDER / name.replace("-", "_")] for name in REAL},
    **{name: [reference.FOLDER / name / "model.toml"] for name in ("cormorant", "horseshoe_bat")},
    **{name: [HERE / "configs" / f"{name}.toml"] for name in ("model-1", "seal-colonies")},
    "uniform-start": [UNIFORM_START / "model.toml"],
    "as-priors": [UNIFORM_START / "as_priors.toml"],
}


def accuracy(name, fit, first):
    """How the fit stands to the reference or the simulation's truth; with neither, to the `first` fit of its data."""
    folder = reference.FOLDER / name.replace("-", "_")
    if (folder / "reference_posterior.csv").exists():
        known = pd.read_csv(folder / "reference_posterior.csv", index_col=0)
        return f"means within {furthest(fit, known):.2f} reference SD"
    if (folder / "published_posterior.csv").exists():
        return f"means within {furthest(fit, published(folder.name)):.2f} published SD"
    if fit.survey.simulated:
        return against_truth(fit, fit.summary())
    if fit is first:
        return "no reference"
    return f"means within {furthest(fit, first.summary()):.2f} SD of the first fit's"


def compare(name, earlier, work, options):
    fits = []

    def timed(label, tree, seed, cache, patience=math.inf):
        out, arguments = work / f"{label} {seed}", [*FITS[name], "--no-report", "--seed", seed]
        try:
            seconds, memory = cold_fit(arguments, out, tree / "src", cache, patience)
        except TimeoutError:
            print(f"{name}, {label}, seed {seed}: stopped unfinished after {patience:.0f} s", flush=True)
            return patience
        fits.append(pj.load(out))
        found = fits[-1].posterior
        print(
            f"{name}, {label}, seed {seed}: {seconds:.1f} s, {memory:.1f} GB, converged: {found.converged}, "
            f"ESS {found.worst_ess:.0f}, log evidence {found.log_evidence:.2f} +/- {found.log_evidence_error:.2f}; "
            f"{accuracy(name, fits[-1], fits[0])}",
            flush=True,
        )
        return seconds

    for seed, state in itertools.product(range(options.seeds), ["cold", "cached"] if options.cached else ["cold"]):
        own_seed = seed + options.seeds * (state == "cached")
        seconds = timed(f"now, {state}", HERE, own_seed, work / f"new code {seed}")
        if seed < options.earlier_seeds:
            timed(f"{EARLIER}, {state}", earlier, own_seed, work / f"old code {seed}", options.patience * seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fits", nargs="*", default=list(FITS))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--earlier-seeds", type=int, default=1, help="for how many of them to run the release too")
    parser.add_argument("--cached", action="store_true")
    parser.add_argument("--patience", type=float, default=10, help="stop the release at this multiple of our time")
    options = parser.parse_args()
    compileall.compile_dir(HERE / "src", quiet=1)  # as an installation is, and the release
    with release(EARLIER) as earlier:
        for name in options.fits:
            with tempfile.TemporaryDirectory() as work:
                compare(name, earlier, Path(work), options)


if __name__ == "__main__":
    main()
