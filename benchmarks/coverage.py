"""The coverage of forecast intervals on simulated futures. Run with `python -m benchmarks.coverage`."""

import numpy as np
from scipy import stats

import popjax as pj
from popjax.system.simulation import histories

SETS, YEARS, HORIZON = 60, 6, 5


def main():
    model = pj.load_model("model-1")
    template = pj.bind(model, pj.simulate(model, years=YEARS + HORIZON).data)
    prior = pj.inference.Problem(template, template.space)
    states, surveys = histories(template, prior.params(prior.from_prior(SETS)), np.uint32([3, 4]), SETS)
    ranks = []
    for i in range(SETS):
        young, adult = surveys["counts"][:YEARS, :, i].T
        fit = pj.fit(
            model,
            {"counts": {"year": range(YEARS), "young": young, "adult": adult}},
            seed=i,
            target_ess=200,
            progress=False,
        )
        future = fit.forecast(HORIZON, seed=i)
        truths = {"population": states["n"][-1, :, i].sum(), "counts": surveys["counts"][-1, :, i].sum()}
        ranks.append([float((future.series(name)[0, :, -1] < true).mean()) for name, true in truths.items()])
    for name, values in zip(truths, np.transpose(ranks), strict=True):
        inside = ", ".join(
            f"{np.mean(abs(values - 0.5) < level / 2):.0%} in the {level:.0%} interval" for level in (0.5, 0.8, 0.95)
        )
        print(
            f"{name} after {HORIZON} years, {SETS} simulated futures: {inside}; "
            f"KS p-value {stats.kstest(values, 'uniform').pvalue:.2g}"
        )


if __name__ == "__main__":
    main()
