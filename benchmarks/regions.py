"""The seal model with many regions, on a simulated survey. Run with `python -m benchmarks.regions [--fit]`."""

import argparse
import dataclasses

import numpy as np

import popjax as pj
from benchmarks import reference


def many_regions(copies, years=27):
    """The model with each region `copies` times over, its parameters, and a survey simulated from them."""
    model = pj.load_model("grey-seal")
    (real, params) = reference.seal_survey(folder=reference.SIMULATED_SEAL)
    pups, estimate = real["pups"], real["estimate"]
    regions = {f"{name}_{copy}": name for copy in range(copies) for name in model.classes["region"]}
    chi = pj.Prior(f"{[5000, 1250, 3750, 10000] * copies} * Gamma(4, 1)", by="region")
    model = dataclasses.replace(
        model, classes=model.classes | {"region": list(regions)}, priors=model.priors | {"chi": chi}
    )
    counts = {region: np.resize(pups[name], years) for region, name in regions.items()}
    data = {"pups": {"year": pups.index[0] + np.arange(years), **counts}, "estimate": estimate * [copies, 1, copies]}
    params["chi"] = {region: params["chi"][name] for region, name in regions.items()}
    return model, params, pj.simulate(model, params, data).data


def costs():
    cases = {"4 regions": (1, 32_768), "40 regions": (10, 32_768)}
    first = None
    for name, (copies, particles) in cases.items():
        result = pj.loglik(*many_regions(copies), particles=particles, replicates=3, threshold=1)
        seconds = result.seconds.min()
        first = first or seconds
        print(f"{name:12}{seconds:6.2f} s, {seconds / first:4.1f} x; {result.compile_seconds:.1f} s to compile")


def fit():
    model, params, data = many_regions(10)
    result = pj.fit(model, data)
    truth = np.concatenate([np.ravel(x) for x in result.system.space.read(params).values()])
    rows = result.summary().loc[result.system.space.names]
    print(*result.posterior.decisions, sep="\n")
    print(
        f"40 regions, simulated: {result.run['timings']['fit_seconds']:.0f} s, ESS {result.posterior.worst_ess:.0f}, "
        f"converged: {result.converged}; {((rows['q2.5'] <= truth) & (truth <= rows['q97.5'])).sum()} of "
        f"{len(truth)} true values in their 95% intervals"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="run the default fit, and not the filter")
    fit() if parser.parse_args().fit else costs()
