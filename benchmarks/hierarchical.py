"""Three real hierarchical models, beside JAGS. Run with `python -m benchmarks.hierarchical race` or `seeds`.

`race` times our whole command, cold, and JAGS with a chain on each core, for the same least ESS among the headline
parameters. `seeds` fits each model with seeds 0 to 9. The JAGS models and their runner are read from `peers`, beside
the real data.
"""

import argparse
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import popjax as pj
from benchmarks import reference
from benchmarks.timing import cold_fit
from popjax.inference.diagnostics.chains import bulk_ess

PEERS = reference.FOLDER.parent / "peers"
FILES = {"hoopoe": "model.toml", "black_grouse": "model.toml", "red_backed_shrike": "without_density.toml"}
ITERATIONS = {"hoopoe": 40_000, "black_grouse": 60_000, "red_backed_shrike": 40_000}
SHRIKE_SDS = [f"sigma_{rate}" for rate in ("phij", "phia", "f", "omega", "pj", "pa")]


def headline(name, params):
    """Our draws of the headline parameters, as (chains, draws)."""
    params = {key: draws for key, draws in params.items() if draws.ndim == 2}
    if name == "red_backed_shrike":
        return {key.replace("sigma_", "sigma2_"): x ** (1 + (key in SHRIKE_SDS)) for key, x in params.items()}
    for sex in ("female", "male") if name == "black_grouse" else ():
        juvenile, adult = (
            [params.get(f"s_{age}_{sex}_{season}") for season in ("spring", "summer", "autumn", "winter")]
            for age in ("juv", "ad")
        )
        params[f"annual_ad_{sex}"] = adult[0] ** 2 * adult[1] ** 3 * adult[2] ** 2 * adult[3] ** 5
        params[f"annual_juv_{sex}"] = juvenile[1] * juvenile[2] ** 2 * juvenile[3] ** 5 * adult[0]
    return params


def run_jags(name, iterations):
    """Its draws, and its seconds of warm-up and of sampling."""
    sys.dont_write_bytecode = True
    sys.path.insert(0, str(PEERS))
    import baselines

    text, (data, inits, monitor) = (
        (PEERS / f"{name}.jags").read_text(),
        getattr(baselines, name)(reference.FOLDER / name),
    )
    if name == "red_backed_shrike":  # without density dependence, whose terms would only slow it
        text = re.sub(r"beta_\w+ ~ dunif\(-5, 5\);?| \+ beta_\w+ \* (log)?\([^)]*\)", "", text)
        monitor, data = (
            [key for key in monitor if not key.startswith("beta")],
            {k: v for k, v in data.items() if k != "c"},
        )
    warm_up = 2000
    draws, seconds = baselines.run_jags(text, data, inits, monitor, iterations, warm_up=warm_up, thin=5)
    return draws, seconds * warm_up / (iterations + warm_up), seconds * iterations / (iterations + warm_up)


def truth(name, saved):
    """The published means and SDs; for the shrike, those of the long JAGS run that `race` saved."""
    if name == "red_backed_shrike":
        return pd.read_csv(saved, index_col=0)
    return pd.read_csv(reference.FOLDER / name / "published_posterior.csv", index_col="name").query("headline == 1")


def furthest(name, posterior, saved):
    ours = headline(name, posterior.params)
    return max(abs(ours[key].mean() - row["mean"]) / row["sd"] for key, row in truth(name, saved).iterrows())


def race(name, options):
    draws, warming, sampling = run_jags(name, round(ITERATIONS[name] * options.length))
    theirs = min(float(bulk_ess(x)) for x in draws.values())
    print(f"{name}: JAGS reached an ESS of {theirs:.0f} in {warming + sampling:.0f} s; other times are in proportion")
    if name == "red_backed_shrike":
        pd.DataFrame({key: {"mean": x.mean(), "sd": x.std()} for key, x in draws.items()}).T.to_csv(options.saved)
    for target in (400, 4000):
        with tempfile.TemporaryDirectory() as out:
            seconds, memory = cold_fit([reference.FOLDER / name / FILES[name], "--target-ess", target], out)
            fit, timings = pj.load(out), json.loads((Path(out) / "run.json").read_text())["timings"]
        ours = min(float(bulk_ess(x)) for x in headline(name, fit.posterior.params).values())
        peer = warming + sampling * target / theirs
        print(
            f"  ESS {target}: JAGS {peer:.0f} s, popjax {seconds:.1f} s, {peer / seconds:.1f} times as fast. Our ESS "
            f"{ours:.0f}, converged: {fit.converged}, "
            f"worst mean {furthest(name, fit.posterior, options.saved):.2f} SD, "
            f"{memory:.2f} GB.\n    Seconds: {timings['stages']}; start-up, report and files "
            f"{seconds - timings['fit_seconds']:.1f}",
            flush=True,
        )


def seeds(name, options):
    model = pj.load_model(reference.FOLDER / name / FILES[name])
    fits = [pj.fit(model, seed=seed, progress=False).posterior for seed in range(10)]
    evidence, error = np.array([(fit.log_evidence, fit.log_evidence_error) for fit in fits]).T
    print(
        f"{name}: {sum(fit.converged for fit in fits)} of 10 converged, "
        f"{sum('pareto_k' in fit.diagnostics for fit in fits)} "
        f"by weights alone; least ESS {min(fit.worst_ess for fit in fits):.0f}; worst mean "
        f"{max(furthest(name, fit, options.saved) for fit in fits):.2f} SD; "
        f"log evidence {evidence.mean():.2f}, with an SD "
        f"of {evidence.std(ddof=1):.2f} between seeds and a stated error of {error.mean():.2f}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["race", "seeds"])
    parser.add_argument("models", nargs="*", default=list(FILES))
    parser.add_argument("--length", type=float, default=1, help="scales the length of the JAGS runs")
    parser.add_argument("--saved", type=Path, default=Path("out/shrike_by_jags.csv"))
    options = parser.parse_args()
    if not reference.FOLDER.is_dir():
        return print(f"Skipped: {reference.ABSENT}")
    if options.study == "race" and not (shutil.which("jags") and PEERS.is_dir()):
        return print(f"Skipped: this needs the `jags` command (Debian's package of that name), and {PEERS}")
    options.saved.parent.mkdir(parents=True, exist_ok=True)
    for name in options.models:
        if options.study == "seeds" and name == "red_backed_shrike" and not options.saved.exists():
            print(f"Skipped {name}: run `race` first, whose JAGS run is its truth")
        else:
            {"race": race, "seeds": seeds}[options.study](name, options)
    return None


if __name__ == "__main__":
    main()
