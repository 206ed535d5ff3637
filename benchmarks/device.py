"""The whole table for whatever device JAX finds, such as a GPU. Run with `python -m benchmarks.device`.

It uses the real seal survey if that is at hand, and otherwise the simulated one.
"""

import argparse

import jax

import popjax as pj
from benchmarks import reference, timing
from benchmarks.regions import many_regions


def peak_gigabytes():
    stats = jax.local_devices()[0].memory_stats() or {}
    return stats["peak_bytes_in_use"] / 2**30 if "peak_bytes_in_use" in stats else timing.peak_gigabytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", help="how many to use, or 'all'")
    parser.add_argument("--no-fit", action="store_true")
    options, real = parser.parse_args(), reference.SEAL.is_dir()
    data, params = reference.seal_survey(folder=reference.SEAL if real else reference.SIMULATED_SEAL)
    survey, label = ("grey-seal", params, data), "real" if real else "simulated"
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}")
    for name, case, kind, particles, replicates in (
        (f"27 {label} years", survey, "bootstrap", 10**6, 3),
        (f"27 {label} years", survey, "bootstrap", 10**7, 1),
        ("270 simulated years", many_regions(1, 270), "bootstrap", 10**6, 1),
        (f"27 {label} years", survey, "guided", 2**16, 3),
    ):
        result = pj.loglik(*case, filter=kind, particles=particles, replicates=replicates, devices=options.devices)
        print(
            f"{name:21}{kind:10}{particles:11,} particles: {result.seconds.mean():6.2f} s, "
            f"{result.compile_seconds:.0f} s to compile; log likelihood {result.pooled()[0]:.2f}; "
            f"peak so far {peak_gigabytes():.1f} GB",
            flush=True,
        )
    if not options.no_fit:
        fit = pj.fit("grey-seal", data, devices=options.devices, progress=False)
        print(f"default fit: {fit.run['timings']['fit_seconds']:.0f} s, ESS {fit.posterior.worst_ess:.0f}")


if __name__ == "__main__":
    main()
