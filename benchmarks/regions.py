"""The seal model with many simulated regions. Run with `python -m benchmarks.regions [--fit | --colonies]`."""

import argparse
import dataclasses

import numpy as np

import popjax as pj
from benchmarks import reference
from benchmarks.timing import peak_gigabytes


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


def colonies(copies=14):
    """56 colonies along a coast, among which recruits move."""
    model, params, data = many_regions(copies)
    sites, moving = np.arange(4 * copies), pj.load_model("grey-seal-movement")
    distance = 0.5 * np.abs(sites[:, None] - sites)
    processes = [
        dataclasses.replace(p, distance=distance.tolist()) if isinstance(p, pj.Movement) else p
        for p in moving.processes
    ]
    model = dataclasses.replace(
        model, priors={**moving.priors, **model.priors}, define=moving.define, processes=processes
    )
    params |= {"fidelity": 3.0, "crowding": 2.0, "remoteness": 1.2}
    return model, params, pj.simulate(model, params, data).data


def fit(model, params, data, **options):
    result = pj.fit(model, data, **options)
    truth = np.concatenate([np.ravel(x) for x in result.system.space.read(params).values()])
    rows = result.summary().loc[result.system.space.names]
    print(result.posterior.approximation, *result.posterior.decisions, *result.posterior.problems, sep="\n")
    print(
        f"{len(model.classes['region'])} regions, simulated: {result.run['timings']}, {peak_gigabytes():.1f} GB, "
        f"ESS {result.posterior.worst_ess:.0f}, converged: {result.converged}; "
        f"{truth.size - (rows['q2.5'] > truth).sum() - (rows['q97.5'] < truth).sum()} of {truth.size} true values in "
        "their 95% intervals"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="run the default fit of 40 regions, and not the filter")
    parser.add_argument("--colonies", action="store_true", help="run the default fit of 56 colonies with movement")
    parser.add_argument("--max-seconds", type=float, default=np.inf)
    options = parser.parse_args()
    if options.fit or options.colonies:
        return fit(*(colonies() if options.colonies else many_regions(10)), max_seconds=options.max_seconds)
    return costs()


if __name__ == "__main__":
    main()
