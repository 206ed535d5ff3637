"""The default fit to a simulated population with 200 and with 2,000 year effects, under flat priors.

Run with `python -m benchmarks.year_effects`. Survival, births, immigration and detection each have an effect a year.
"""

import argparse

import numpy as np

import popjax as pj

RATES = {"phi": 0.4, "births": -1.2, "arrivals": 3.5, "seen": 0.5}
SD = 0.25
MODEL = pj.Model(
    priors={name: "Normal(0, 31.6)" for name in RATES}
    | {f"sigma_{name}": "Uniform(0, 5)" for name in RATES}
    | {f"e_{name}": pj.Prior(f"Normal(0, sigma_{name})", by="interval") for name in RATES},
    first_year="before",
    initial="poisson(200)",
    processes=[
        pj.Survival("logistic(phi + e_phi)", record="died"),
        pj.Birth("exp(births + e_births)", record="born"),
        pj.Release("exp(arrivals + e_arrivals)", law="poisson"),
    ],
    observations={
        "census": pj.observe.Normal(8),
        "sightings": pj.observe.Binomial("logistic(seen + e_seen)"),
        "carcasses": pj.observe.Poisson(0.5, of="died"),
        "nests": pj.observe.Poisson(0.5, of="born"),
    },
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("effects", nargs="*", type=int, default=[200, 2000])
    for effects in parser.parse_args().effects:
        rng, years = np.random.default_rng(0), effects // len(RATES)
        top = RATES | {f"sigma_{name}": SD for name in RATES}
        true = top | {f"e_{name}": rng.normal(0, SD, years) for name in RATES}
        fit = pj.fit(MODEL, pj.simulate(MODEL, true, years=years).data)
        rows = fit.summary().loc[fit.system.space.names]
        values = np.concatenate([np.ravel(true[name]) for name in MODEL.priors])
        print(
            f"{effects} simulated year effects: {fit.run['timings']['fit_seconds']:.0f} s, converged: {fit.converged}, least "
            f"ESS {fit.posterior.worst_ess:.0f}; {np.mean((rows['q2.5'] < values) & (values < rows['q97.5'])):.1%} of true "
            f"values in their 95% intervals\n  {' '.join(fit.posterior.decisions)}\n  Seconds: {fit.run['timings']['stages']}",
            flush=True,
        )


if __name__ == "__main__":
    main()
