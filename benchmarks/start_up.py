"""The help, a report and many small fits, beside release 0.2.0. Run with `python -m benchmarks.start_up [PART...]`."""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import popjax as pj
from benchmarks import reference
from benchmarks.releases import EARLIER, HERE
from benchmarks.timing import release, timed


def seconds(tree, *arguments):
    """Those of one command, with nothing compiled beforehand."""
    command = [sys.executable, "-m", "popjax", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(tree / "src"), "POPJAX_CACHE": cache}
        return timed(lambda: subprocess.run(command, env=environment, capture_output=True, check=True))[1]


def the_help(trees, work):
    return {name: f"{min(seconds(tree, '--help') for _ in range(3)):.2f} s" for name, tree in trees.items()}


def report(trees, work):
    """Both make it of the same fit, which is the release's."""
    seconds(trees[EARLIER], "fit", "hoopoe", "--data", reference.FOLDER / "hoopoe", "--no-report", "--out", work)
    return {name: f"{seconds(tree, 'report', work):.1f} s" for name, tree in trees.items()}


def many(trees, work):
    """100 data sets, simulated from the prior of `model-1`."""
    model, found = pj.load_model("model-1"), {}
    for seed in range(100):
        pj.simulate(model, seed=seed).save(work / f"data {seed}")
    for name, tree in trees.items():
        taken = seconds(tree, "fit-many", "model-1", *sorted(work.glob("data *")), "--out", work / name)
        found[name] = f"{taken:.0f} s, {pd.read_csv(work / name / 'verdicts.csv')['converged'].sum()} converged"
    return found


def main():
    parts = {"help": the_help, "report": report, "many": many}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    compileall.compile_dir(HERE / "src", quiet=1)
    with release(EARLIER) as earlier:
        for part in parser.parse_args().parts:
            with tempfile.TemporaryDirectory() as work:
                print(part, parts[part]({"now": HERE, EARLIER: earlier}, Path(work)), flush=True)


if __name__ == "__main__":
    main()
