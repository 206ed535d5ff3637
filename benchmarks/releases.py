"""The real seal, lapwing and elk fits beside an earlier release's. Run with `python -m benchmarks.releases [COMMIT]`.

Each is the whole command, cold, and the two versions take turns.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

import popjax as pj
from benchmarks import reference
from benchmarks.shipped import against_published
from benchmarks.timing import cold_fit

FOLDERS = {"grey-seal": "grey_seal", "lapwing": "lapwing", "elk": "elk"}


def accuracy(name, summary):
    if name != "grey-seal":
        return against_published(name, summary)
    known = pd.read_csv(reference.SEAL / "reference_posterior.csv", index_col=0)
    return f"means within {((summary['mean'] - known['mean']) / known['sd']).abs().max():.2f} SD"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="94d48de")
    parser.add_argument("--models", nargs="+", default=list(FOLDERS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", options.commit], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in options.models:
            for seed in options.seeds:
                for version, source in ((options.commit, Path(earlier) / "src"), ("now", None)):
                    with tempfile.TemporaryDirectory() as out:
                        arguments = [name, "--data", reference.FOLDER / FOLDERS[name], "--seed", seed]
                        (seconds, memory), fit = cold_fit(arguments, out, source), pj.load(out)
                    print(
                        f"{name}, seed {seed}, {version}: {seconds:.0f} s "
                        f"(fit {fit.run['timings']['fit_seconds']:.0f} s), "
                        f"{memory:.1f} GB, converged: {fit.converged}; {accuracy(name, fit.summary())}",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
