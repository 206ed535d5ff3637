"""Fits of many sites. Run with `python -m benchmarks.sites STUDY`.

`kestrel` and `grey-catbird` time the whole command, cold, on the real tables. `simulated` fits the invasion and the
size-structured population. `scaling` times a gradient of the enumerated likelihood at 100 and 1,000 surveyed sites.
"""

import argparse
import json
import platform
import tempfile
from functools import partial

import jax
import numpy as np

import popjax as pj
from benchmarks import reference
from benchmarks.hierarchical import furthest, published
from benchmarks.timing import cold_fit, timed
from popjax.backend.jit import narrow_jit
from popjax.execution.runner import cores
from popjax.io.modelfile import shipped_models
from popjax.likelihoods.counts.enumerated import Enumerated
from popjax.likelihoods.counts.structure import structure_of


def real(name, out):
    folder = name.replace("-", "_")
    (seconds, memory), fit = cold_fit([name, "--data", reference.FOLDER / folder], out), pj.load(out)
    print(
        f"{name}: {seconds:.0f} s, {memory:.1f} GB, converged: {fit.converged}, ESS {fit.posterior.worst_ess:.0f}; "
        f"worst headline mean {furthest(fit, published(folder)):.2f} published SD",
        *fit.posterior.decisions,
        fit.run["timings"],
        sep="\n",
    )


def simulated():
    for name in ("invasion", "size-structured"):
        with tempfile.TemporaryDirectory() as out:
            (seconds, memory), fit = cold_fit([name], out), pj.load(out)
        truth = json.loads((shipped_models()[name].with_suffix("") / "simulation.json").read_text())["params"]
        print(f"{name}, simulated: {seconds:.0f} s, {memory:.1f} GB, converged: {fit.converged}")
        print(fit.summary()[["mean", "sd"]].assign(truth=truth).round(3))


def scaling():
    first, rng = None, np.random.default_rng(0)
    for sites in (100, 1000):
        model = pj.Model(
            classes={"site": sites},
            priors={"phi": pj.Prior("Beta(4, 2)", by="site")},
            initial="poisson(2)",
            processes=[pj.Survival("phi"), pj.Release(0.6, law="poisson")],
            observations={"seen": pj.observe.Binomial(0.6, by="site")},
        )
        params = {"phi": rng.uniform(0.6, 0.8, sites)}
        system = pj.bind(model, pj.simulate(model, params, years=20).data)
        summed = Enumerated.of(system, structure_of(system, 1), 12)
        gradients = narrow_jit(jax.vmap(jax.grad(partial(summed.log_density, latent=None), 1), (None, 0)))
        seconds = min(timed(gradients, system, {"phi": np.tile(params["phi"], (8, 1))})[1] for _ in range(30)) / 8
        first = first or seconds
        print(f"{sites:,} sites, 20 years: {1e3 * seconds:.2f} ms a gradient, {seconds / first:.1f} x")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["kestrel", "grey-catbird", "simulated", "scaling"])
    parser.add_argument("--out", help="where to keep a real fit")
    options = parser.parse_args()
    print(f"{cores()} cores, {platform.machine()}, JAX {jax.__version__}")
    if options.study in ("simulated", "scaling"):
        return {"simulated": simulated, "scaling": scaling}[options.study]()
    if not reference.FOLDER.is_dir():
        return print(f"Skipped: {reference.ABSENT}")
    with tempfile.TemporaryDirectory() as out:
        return real(options.study, options.out or out)


if __name__ == "__main__":
    main()
