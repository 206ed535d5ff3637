"""Simulation-based calibration of the default fit (Talts et al. 2018).

Run with `python -m benchmarks.calibration large`, `tiny`, `wrong` or `hierarchical`. Each data set is simulated from
the prior of `model-1`; for `hierarchical`, with an effect on survival and on births in each of 25 years.
If the fit is right, the rank of the true value among the posterior draws is uniform. `wrong` fits with
a detection probability of 0.55 in place of 0.6, and must be caught.
"""

import argparse
import dataclasses

import numpy as np
from scipy import stats

import popjax as pj
from popjax.system.simulation import histories

HIERARCHICAL = pj.Model(
    classes={"age": ["young", "adult"]},
    priors={
        "phi": "Normal(0.5, 0.3)",
        "births": "Normal(-0.5, 0.2)",
        "sigma_phi": "Uniform(0, 0.6)",
        "sigma_births": "Uniform(0, 0.6)",
        "e_phi": pj.Prior("Normal(0, sigma_phi)", by="interval"),
        "e_births": pj.Prior("Normal(0, sigma_births)", by="interval"),
    },
    initial={"young": "poisson(40)", "adult": "poisson(70)"},
    processes=[
        pj.Survival("logistic(phi + e_phi)"),
        pj.Aging(),
        pj.Birth("2 * exp(births + e_births) / (1 + n['adult'] / 70)", parents="adult", into="young"),
    ],
    observations={"counts": pj.observe.Binomial(0.6, by="age")},
)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["large", "tiny", "wrong", "hierarchical"])
    parser.add_argument("--sets", type=int, default=100)
    options = parser.parse_args()
    truth, years = (HIERARCHICAL, 25) if options.case == "hierarchical" else (pj.load_model("model-1"), 8)
    if options.case == "tiny":
        truth = dataclasses.replace(truth, initial={"young": "poisson(4)", "adult": "poisson(9)"})
    wrong = {"counts": pj.observe.Binomial(0.55, by="age")}
    fitted = dataclasses.replace(truth, observations=wrong) if options.case == "wrong" else truth
    rng, ranks, unconverged = np.random.default_rng(0), [], 0
    template = pj.bind(truth, pj.simulate(truth, years=years).data)
    prior = pj.inference.Problem(template, template.space)
    params = prior.params(prior.from_prior(options.sets))
    states, surveys = histories(template, {name: x.T for name, x in params.items()}, np.uint32([1, 2]), options.sets)
    tables = [
        {"counts": {"year": range(1, years + 1), "young": young, "adult": adult}}
        for young, adult in surveys["counts"].reshape(years, 2, -1).T
    ]
    for name, fit in pj.fit_many(fitted, tables, target_ess=200, progress=False).fits.items():
        i, posterior = int(name), fit.posterior
        pairs = {
            name: (x.reshape(*x.shape[:2], -1)[..., -1], params[name][i].ravel()[-1])
            for name, x in posterior.params.items()
        }
        pairs["last adults"] = posterior.paths["n"][:, :, -1, 1], states["n"][-1, 1, i]
        ranks.append(
            {
                name: np.mean(draws < true) + rng.random() * np.mean(draws == true)
                for name, (draws, true) in pairs.items()
            }
        )
        unconverged += not posterior.converged
    print(f"{options.case}: {len(ranks)} simulated data sets, {unconverged} not converged")
    for name in ranks[0]:
        values = [rank[name] for rank in ranks]
        print(
            f"  {name:12} ranks by fifth {np.histogram(values, 5, (0, 1))[0]}; "
            f"KS p-value {stats.kstest(values, 'uniform').pvalue:.2g}"
        )


if __name__ == "__main__":
    main()
