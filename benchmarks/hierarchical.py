"""Three real hierarchical models, beside JAGS. Run with `python -m benchmarks.hierarchical race` or `seeds`.

`race` times our whole command, cold, and JAGS with a chain on each core, for the same least ESS among the headline
parameters. `seeds` fits each model with seeds 0 to 9. The JAGS models and their runner are read from `peers`, beside
the real data.
"""

import argparse
import shutil
import sys
import tempfile

import numpy as np
import pandas as pd

import popjax as pj
from benchmarks import reference
from benchmarks.timing import cold_fit
from popjax.inference.diagnostics.chains import bulk_ess

PEERS = reference.FOLDER.parent / "peers"
ITERATIONS = {"hoopoe": 40_000, "black_grouse": 60_000, "red_backed_shrike": 20_000}


def published(name):
    table = pd.read_csv(reference.FOLDER / name / "published_posterior.csv", index_col="name")
    return table.query("headline == 1") if "headline" in table else table


def furthest(fit, truth):
    """The headline mean that is furthest from the truth, in its SDs."""
    return ((fit.summary()["mean"][truth.index] - truth["mean"]) / truth["sd"]).abs().max()


def run_jags(name, iterations):
    """Its draws, and its seconds of warm-up and of sampling."""
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(PEERS))
    import baselines

    text, (data, inits, monitor) = (
        (PEERS / f"{name}.jags").read_text(),
        getattr(baselines, name)(reference.FOLDER / name),
    )
    warm_up = 2000
    draws, seconds = baselines.run_jags(text, data, inits, monitor, iterations, warm_up=warm_up, thin=5)
    return draws, seconds * warm_up / (iterations + warm_up), seconds * iterations / (iterations + warm_up)


def race(name, options):
    draws, warming, sampling = run_jags(name, round(ITERATIONS[name] * options.length))
    theirs = min(float(bulk_ess(x)) for x in draws.values())
    print(f"{name}: JAGS reached an ESS of {theirs:.0f} in {warming + sampling:.0f} s; other times are in proportion")
    for target in options.targets:
        with tempfile.TemporaryDirectory() as out:
            arguments = [name.replace("_", "-"), "--data", reference.FOLDER / name, "--target-ess", target]
            (seconds, memory), fit = cold_fit(arguments, out), pj.load(out)
        peer, timings = warming + sampling * target / theirs, fit.run["timings"]
        print(
            f"  ESS {target}: JAGS {peer:.0f} s, popjax {seconds:.1f} s, {peer / seconds:.1f} times as fast. Our ESS "
            f"{fit.summary()['ess'][published(name).index].min():.0f}, converged: {fit.converged}, "
            f"worst mean {furthest(fit, published(name)):.2f} published SD, "
            f"{memory:.2f} GB.\n    Seconds: {timings['stages']}; start-up, report and files "
            f"{seconds - timings['fit_seconds']:.1f}",
            flush=True,
        )


def seeds(name, options):
    model = pj.load_model(name.replace("_", "-"))
    fits = [pj.fit(model, reference.FOLDER / name, seed=seed, progress=False) for seed in range(10)]
    evidence, error = np.array([(fit.posterior.log_evidence, fit.posterior.log_evidence_error) for fit in fits]).T
    print(
        f"{name}: {sum(fit.converged for fit in fits)} of 10 converged; "
        f"least ESS {min(fit.posterior.worst_ess for fit in fits):.0f}; worst mean "
        f"{max(furthest(fit, published(name)) for fit in fits):.2f} published SD; "
        f"log evidence {evidence.mean():.2f}, with an SD "
        f"of {evidence.std(ddof=1):.2f} between seeds and a stated error of {error.mean():.2f}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["race", "seeds"])
    parser.add_argument("models", nargs="*", default=list(ITERATIONS))
    parser.add_argument("--length", type=float, default=1, help="scales the length of the JAGS runs")
    parser.add_argument("--targets", type=int, nargs="+", default=[400, 4000])
    options = parser.parse_args()
    if not reference.FOLDER.is_dir():
        return print(f"Skipped: {reference.ABSENT}")
    if options.study == "race" and not (shutil.which("jags") and PEERS.is_dir()):
        return print(f"Skipped: this needs the `jags` command (Debian's package of that name), and {PEERS}")
    for name in options.models:
        {"race": race, "seeds": seeds}[options.study](name, options)
    return None


if __name__ == "__main__":
    main()
