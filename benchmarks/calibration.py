"""Simulation-based calibration of the default fit (Talts et al. 2018).

Run with `python -m benchmarks.calibration large`, `tiny` or `wrong`. Each data set is simulated from the prior
of `model-1`. If the fit is right, the rank of the true value among the posterior draws is uniform. `wrong`
fits with a detection probability of 0.55 in place of 0.6, and must be caught.
"""

import argparse
import dataclasses

import numpy as np
from scipy import stats

import popjax as pj
from popjax.inference import sample
from popjax.model.simulation import histories

YEARS = 8


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["large", "tiny", "wrong"])
    parser.add_argument("--sets", type=int, default=100)
    options = parser.parse_args()
    truth = pj.load_model("model-1")
    if options.case == "tiny":
        truth = dataclasses.replace(truth, initial={"young": "poisson(4)", "adult": "poisson(9)"})
    wrong = {"counts": pj.observe.Binomial(0.55, by="age")}
    fitted = dataclasses.replace(truth, observations=wrong) if options.case == "wrong" else truth
    rng, ranks, unconverged = np.random.default_rng(0), [], 0
    template = pj.bind(truth, pj.simulate(truth, years=YEARS).data)
    prior = pj.inference.Problem(template, template.space)
    params = prior.params(prior.from_prior(options.sets))
    states, surveys = histories(template, params, np.uint32([1, 2]), options.sets)
    for i in range(options.sets):
        young, adult = surveys["counts"][..., i].T
        system = pj.bind(fitted, {"counts": {"year": range(1, YEARS + 1), "young": young, "adult": adult}})
        posterior = sample(system, system.space, seed=i, target_ess=200)
        pairs = {name: (draws, params[name][i]) for name, draws in posterior.params.items()}
        pairs["last adults"] = posterior.paths["n"][:, :, -1, 1], states["n"][-1, 1, i]
        ranks.append(
            {
                name: np.mean(draws < true) + rng.random() * np.mean(draws == true)
                for name, (draws, true) in pairs.items()
            }
        )
        unconverged += not posterior.converged
    print(f"{options.case}: {options.sets} simulated data sets, {unconverged} not converged")
    for name in ranks[0]:
        values = [rank[name] for rank in ranks]
        print(
            f"  {name:12} ranks by fifth {np.histogram(values, 5, (0, 1))[0]}; "
            f"KS p-value {stats.kstest(values, 'uniform').pvalue:.2g}"
        )


if __name__ == "__main__":
    main()
