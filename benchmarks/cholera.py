"""A filter and a sweep of iterated filtering on the real cholera data, beside pypomp's own vectorised model.

A time counts only if its likelihood is right. `--climb SWEEPS` also runs both from one poor start.
"""

import argparse

import jax
import numpy as np
import pypomp
from pypomp.models.dacca import dhaka
from pypomp.models.dacca import theta as their_published

import popjax as pj
from benchmarks import dacca
from benchmarks.timing import timed
from popjax.inference.diagnostics.weights import log_mean
from popjax.inference.maximum_likelihood.iterated_filtering import Sweeps, only_at_first
from popjax.inference.maximum_likelihood.unknowns import coordinates_of

RUNS = 2  # side by side, one for each core
THEIR_NAMES = ["gamma", "epsilon", "m", "beta_trend", "sigma", "tau"]
THEIR_NAMES += [f"{name}{season}" for name in ("bs", "omegas") for season in range(1, 7)]
POOR = dacca.PUBLISHED | {"recovery": 15.0, "waning": 10.0, "sigma": 4.0, "tau": 0.35}
WALK = 0.02  # for each observation, on pypomp's scale of estimation


def their_model(values):
    model = dhaka()
    own = dict(zip(THEIR_NAMES, np.hstack(list(values.values())).tolist(), strict=True))
    model.theta = pypomp.PompParameters([their_published | own] * RUNS)
    return model


def their_sweeps(model, particles, sweeps, seed):
    sds = pypomp.RWSigma({name: WALK * (name in THEIR_NAMES) for name in their_published})
    model.mif(particles, sweeps, sds.geometric_cooling(0.1 ** (50 / max(sweeps, 50))), key=jax.random.key(seed))
    return model.theta


def their_filters(model, particles, seed):
    model.pfilter(particles, key=jax.random.key(seed))
    return model.results_history[-1].logLiks.values.ravel()


def race(problem, particles, turns):
    point = coordinates_of(problem, dacca.PUBLISHED)
    points, swarms = np.tile(point, (RUNS, 1)), np.tile(point[:, None], (RUNS, 1, particles))
    task, sds = Sweeps(problem.space, only_at_first(problem)), np.full(points.shape, 0.02)
    filtering, sweeping = their_model(dacca.PUBLISHED), their_model(dacca.PUBLISHED)
    contenders = {
        "popjax filter": lambda _: problem.evaluate(pj.filters.Filter(particles=particles), points).log_likelihood,
        "pypomp filter": lambda seed: their_filters(filtering, particles, seed),
        "popjax sweep": lambda _: problem.runner.map(task, (problem.system, 1), (swarms, sds, problem.seeds(RUNS)), 1),
        "pypomp sweep": lambda seed: their_sweeps(sweeping, particles, 1, seed),
    }
    found = [{name: timed(run, turn) for name, run in contenders.items()} for turn in range(turns + 1)]
    best = {name: min(turn[name][1] for turn in found[1:]) / RUNS for name in contenders}
    for name in contenders:
        ratio = best[name] / best[name.replace("pypomp", "popjax")]
        print(f"{name}: {best[name]:.3f} s, {ratio:.1f} times ours; the first call took {found[0][name][1]:.0f} s")
        if name.endswith("filter"):
            value, error = log_mean(np.concatenate([turn[name][0] for turn in found]).astype(float))
            print(f"  log likelihood {value:.1f} +/- {error:.1f}, for a published {dacca.LOG_LIKELIHOOD}")


def climb(problem, particles, sweeps):
    """Both ends are judged by the same filter."""

    def height(values):
        return pj.loglik("cholera", values, dacca.tables(), particles=8192, replicates=4).pooled()[0]

    print(f"From {height(POOR):.1f}, after {sweeps} sweeps:")
    options = {"start": POOR, "starts": RUNS, "sweeps": sweeps, "particles": particles}
    ours, seconds = timed(lambda: pj.inference.sample(problem.system, problem.space, "if2", **options))
    print(f"popjax reaches {ours.diagnostics['log_likelihood']:.1f} in {seconds:.0f} s, with its standard errors")
    ends, seconds = timed(their_sweeps, their_model(POOR), particles, sweeps, 0)
    flat = [[end[name] for name in THEIR_NAMES] for end in ends]
    heights = [height(dict(zip(POOR, [*x[:6], x[6:12], x[12:]], strict=True))) for x in flat]
    print(f"pypomp reaches {max(heights):.1f} in {seconds:.0f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--particles", type=int, default=4096)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--climb", type=int, default=0)
    arguments = parser.parse_args()
    system = pj.bind("cholera", dacca.tables())
    problem = pj.inference.Problem(system, system.space)
    if arguments.climb:
        climb(problem, arguments.particles, arguments.climb)
    else:
        race(problem, arguments.particles, arguments.turns)


if __name__ == "__main__":
    main()
