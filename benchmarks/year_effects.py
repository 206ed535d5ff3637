"""The default fit to a simulated population with 200 and with 2,000 year effects, under flat priors.

Run with `python -m benchmarks.year_effects [EFFECTS...] [--animals N]`. Survival, births, immigration and detection
each have an effect a year. The Gaussian approximation's error grows with the years and falls with the animals.
"""

import argparse

import numpy as np

import popjax as pj

RATES = {"phi": 0.4, "births": -1.2, "arrivals": -1.8, "seen": 0.5}
SD = 0.25


def population(animals):
    return pj.Model(
        priors=dict.fromkeys(RATES, "Normal(0, 31.6)")
        | {f"sigma_{name}": "Uniform(0, 5)" for name in RATES}
        | {f"e_{name}": pj.Prior(f"Normal(0, sigma_{name})", by="interval") for name in RATES},
        first_year="before",
        initial=f"poisson({animals})",
        processes=[
            pj.Survival("logistic(phi + e_phi)", record="died"),
            pj.Birth("exp(births + e_births)", record="born"),
            pj.Release(f"{animals} * exp(arrivals + e_arrivals)", law="poisson"),
        ],
        observations={
            "census": pj.observe.Normal(0.04 * animals),
            "sightings": pj.observe.Binomial("logistic(seen + e_seen)"),
            "carcasses": pj.observe.Poisson(0.5, of="died"),
            "nests": pj.observe.Poisson(0.5, of="born"),
        },
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("effects", nargs="*", type=int, default=[200, 2000])
    parser.add_argument("--animals", type=int, default=1000)
    parser.add_argument("--max-seconds", type=float, default=3600)
    options = parser.parse_args()
    for effects in options.effects:
        model, rng, years = population(options.animals), np.random.default_rng(0), effects // len(RATES)
        top = RATES | {f"sigma_{name}": SD for name in RATES}
        true = top | {f"e_{name}": rng.normal(0, SD, years) for name in RATES}
        fit = pj.fit(model, pj.simulate(model, true, years=years).data, max_seconds=options.max_seconds)
        rows, timings = fit.summary().loc[fit.system.space.names], fit.run["timings"]
        values = np.concatenate([np.ravel(true[name]) for name in model.priors])
        inside = np.mean((rows["q2.5"] < values) & (values < rows["q97.5"]))
        print(
            f"{effects} simulated year effects: {timings['fit_seconds']:.0f} s, converged: {fit.converged}, "
            f"least ESS {fit.posterior.worst_ess:.0f}; {inside:.1%} of true values in their 95% intervals",
            *fit.posterior.decisions,
            f"Seconds: {timings['stages']}",
            sep="\n  ",
            flush=True,
        )


if __name__ == "__main__":
    main()
