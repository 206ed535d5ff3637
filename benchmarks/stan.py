"""The whole command beside an expert's Stan program. Run with `python -m benchmarks.stan [MODEL...]`.

Both run cold to an ESS of 400, and then with their compiled code kept to each of the `--targets`. A time counts only
if the two programs' headline means agree within 0.3 SD. It needs CmdStan, such as conda-forge's under `micromamba run`.
Run it twice, since CmdStan's first build also makes its own precompiled header.

A long run may add a filter with more particles. The first such run is timed apart, since it compiles that filter.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

import popjax as pj
from benchmarks import reference
from benchmarks.hierarchical import PEERS, furthest, published
from benchmarks.releases import HERE
from benchmarks.timing import cold_fit, timed
from popjax.inference.settings import LONG_RUN

WORST = 0.3


def stan(name, target, build):
    command = [sys.executable, PEERS / "run_stan.py", reference.FOLDER / name, "--target-ess", target, "--build", build]
    result, seconds = timed(lambda: subprocess.run(list(map(str, command)), capture_output=True, check=True))
    found = json.loads(result.stdout)
    return seconds, found["least_ess"], pd.DataFrame({"mean": found["means"], "sd": found["sds"]})


def ours(name, target, work):
    arguments = [name.replace("_", "-"), "--data", reference.FOLDER / name, "--target-ess", target]
    seconds, _ = cold_fit([*arguments, "--no-report", "--overwrite"], work / "fit", cache=work / "code")
    return seconds, pj.load(work / "fit")


def race(name, target, work):
    """A line with each program's time, and how far apart their answers lie."""
    (their_seconds, their_ess, theirs), (seconds, fit) = stan(name, target, work / "stan"), ours(name, target, work)
    apart = furthest(fit, theirs)
    return (
        f"Stan {their_seconds:.1f} s (ESS {their_ess:.0f}); "
        f"popjax {seconds:.1f} s (ESS {fit.summary()['ess'][theirs.index].min():.0f}); means within {apart:.2f} SD of "
        f"Stan's and {furthest(fit, published(name)):.2f} of the published"
        + ("" if fit.converged and apart < WORST else "; NOT COUNTED")
    )


def turns(targets):
    """The state of the compiled code, and the target ESS, of each run in turn."""
    yield "cold", 400
    first_long = min((target for target in targets if target >= LONG_RUN), default=None)
    for target in sorted(targets):
        if target == first_long:
            yield "first long run", target
        yield "code kept", target


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["hoopoe", "red_backed_shrike"])
    parser.add_argument("--targets", type=int, nargs="+", default=[400, 4000, 20_000])
    options = parser.parse_args()
    if "CMDSTAN" not in os.environ or not PEERS.is_dir():
        return print(f"Skipped: this needs CmdStan, named by $CMDSTAN, and {PEERS}")
    compileall.compile_dir(HERE / "src", quiet=1)
    for name in options.models:
        with tempfile.TemporaryDirectory() as folder:
            for state, target in turns(options.targets):
                print(f"{name}, {state}, ESS {target}: {race(name, target, Path(folder))}", flush=True)
    return None


if __name__ == "__main__":
    main()
