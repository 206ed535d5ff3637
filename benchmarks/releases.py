"""This version beside release 0.1.0, taking turns. Run with `python -m benchmarks.releases fits [MODEL...]` or `many`.

`fits` times the whole command, cold and then again on other counts or with another seed, and the report by itself.
`many` times each version's own calibration of `model-1` on 100 data sets.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import popjax as pj
from benchmarks import reference
from benchmarks.shipped import against_published
from benchmarks.timing import cold_fit, release

FOLDERS = {"model-1": None, "grey-seal": "grey_seal", "lapwing": "lapwing", "elk": "elk"}
SAVING = """
import sys, tempfile, time
import popjax as pj
fit, started = pj.load(sys.argv[1]), time.perf_counter()
with tempfile.TemporaryDirectory() as folder:
    fit.save(folder)
print(time.perf_counter() - started)
"""


def python(tree, *arguments, cache="off"):
    environment = os.environ | {"PYTHONPATH": str(tree / "src"), "POPJAX_CACHE": str(cache)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=tree, env=environment, check=True, capture_output=True, text=True).stdout


def accuracy(name, summary, known):
    if name in ("lapwing", "elk"):
        return against_published(name, summary)
    if name == "grey-seal":
        known = pd.read_csv(reference.SEAL / "reference_posterior.csv", index_col=0)
    return f"means within {((summary['mean'] - known['mean']) / known['sd']).abs().max():.2f} SD"


def fits(name, trees, work):
    """`model-1` has no reference, so its second fit is held against the earlier version's on the same counts."""
    first = second = [name, "--data", reference.FOLDER / FOLDERS[name]] if FOLDERS[name] else [name]
    if not FOLDERS[name]:
        pj.simulate(name, {"phi_0": 0.45, "phi_1": 0.83, "births": 0.45}, seed=1).save(work / "other")
        second = [name, "--data", work / "other"]
    second, known = [*second, "--seed", 1], None
    for label, version, arguments in (("0.1.0", 0, second), ("now, cold", 1, first), ("now, second", 1, second)):
        out, cache = work / label, work / "cache"
        (seconds, memory), fit = cold_fit(arguments, out, trees[version] / "src", cache), pj.load(out)
        # The library keeps its code apart from the command's, so its own second report is the one to time.
        for kept in [cache, cache] if "second" in label else ["off"]:
            report = float(python(trees[version], "-c", SAVING, out, cache=kept))
        known = fit.summary() if known is None else known
        check = accuracy(name, fit.summary(), known) if FOLDERS[name] or "second" in label else ""
        print(
            f"{name}, {label}: {seconds:.1f} s (fit {fit.run['timings']['fit_seconds']:.1f} s), {memory:.1f} GB; "
            f"the report alone {report:.1f} s; converged: {fit.converged}; {check}",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["fits", "many"])
    parser.add_argument("models", nargs="*", default=list(FOLDERS))
    parser.add_argument("--turns", type=int, default=3, help="how often to repeat `fits`")
    options = parser.parse_args()
    with release() as earlier:
        trees = earlier, Path(__file__).parents[1]
        for name in options.models * options.turns if options.study == "fits" else ():
            with tempfile.TemporaryDirectory() as work:
                fits(name, trees, Path(work))
        for label, tree in zip(("0.1.0", "now"), trees, strict=True) if options.study == "many" else ():
            started = time.perf_counter()
            printed = python(tree, "-m", "benchmarks.calibration", "large")
            print(f"{label}: {time.perf_counter() - started:.0f} s\n{printed}", flush=True)


if __name__ == "__main__":
    main()
