"""A filter and a sweep of iterated filtering on the real cholera data, beside pypomp.

Run it on one core, as `taskset -c 0 python -m benchmarks.cholera`, since both give further cores to further runs.
`--climb SWEEPS` instead runs both from one poor start.
"""

import argparse

import numpy as np

import popjax as pj
from benchmarks import dacca, pypomp_cholera
from benchmarks.timing import timed
from popjax.backend.jit import tuned_jit
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.maximum_likelihood.by_particles import prior_scales
from popjax.inference.maximum_likelihood.iterated_filtering import Sweeps, iterate, only_at_first
from popjax.inference.maximum_likelihood.unknowns import coordinates_of

POOR = dacca.PUBLISHED | {"recovery": 15.0, "waning": 10.0, "sigma": 4.0, "tau": 0.35}


def race(problem, particles, turns, forms):
    system, point = problem.system, coordinates_of(problem, dacca.PUBLISHED)
    params, our_filter = system.space.read(dacca.PUBLISHED), tuned_jit(pj.filters.Filter(particles=particles).run)
    task, swarm = Sweeps(problem.space, only_at_first(problem)), np.tile(point[:, None], (1, 1, particles))
    sds = np.full((1, len(point)), 0.02)
    contenders = {
        ("filter", "popjax"): lambda seed: float(our_filter(np.uint32([0, seed]), system, params).log_likelihood),
        ("sweep", "popjax"): lambda _: problem.runner.map(task, (system, 1), (swarm, sds, problem.seeds(1)), 1),
    }
    for form in forms:
        one, other = (pypomp_cholera.build(dacca.PUBLISHED, form == "lean") for _ in range(2))
        contenders["filter", form] = lambda seed, model=one: pypomp_cholera.log_likelihood(model, particles, seed)
        contenders["sweep", form] = lambda seed, model=other: pypomp_cholera.sweep(model, particles, 1, seed)
    found = [{name: timed(run, turn) for name, run in contenders.items()} for turn in range(turns + 1)]
    best = {name: min(turn[name][1] for turn in found[1:]) for name in contenders}
    for work, who in sorted(contenders):
        seconds, first = best[work, who], found[0][work, who][1]
        print(
            f"{work}, {who}: {seconds:.2f} s, {seconds / best[work, 'popjax']:.1f} times ours; {first:.0f} s at first"
        )
        if work == "filter":
            value, error = log_mean(np.array([turn[work, who][0] for turn in found]))
            print(f"  log likelihood {value:.1f} +/- {error:.1f}, for a published {dacca.LOG_LIKELIHOOD}")


def climb(problem, particles, sweeps):
    """Both ends are judged by the same filter."""

    def height(values):
        return pj.loglik("cholera", values, dacca.tables(), particles=8192, replicates=4).pooled()[0]

    def named(flat):
        return dict(zip(POOR, [*flat[:6], flat[6:12], flat[12:]], strict=True))

    print(f"From {height(POOR):.1f}, after {sweeps} sweeps:")
    start, scales = coordinates_of(problem, POOR)[None], prior_scales(problem)
    swarms, seconds = timed(iterate, problem, start, scales, particles, False, sweeps)
    print(f"popjax reaches {height(named(problem.flat_params(swarms.mean(-1))[0].tolist())):.1f} in {seconds:.0f} s")
    end, seconds = timed(pypomp_cholera.sweep, pypomp_cholera.build(POOR, lean=True), particles, sweeps, 0)
    print(f"pypomp reaches {height(named(end)):.1f} in {seconds:.0f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=4096)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--forms", nargs="+", default=["lean", "shipped"], help="of pypomp's model")
    parser.add_argument("--climb", type=int, default=0)
    arguments = parser.parse_args()
    system = pj.bind("cholera", dacca.tables())
    problem = pj.inference.Problem(system, system.space)
    if arguments.climb:
        climb(problem, arguments.particles, arguments.climb)
    else:
        race(problem, arguments.particles, arguments.turns, arguments.forms)


if __name__ == "__main__":
    main()
