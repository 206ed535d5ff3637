"""Run parallel Markov chains until they have enough effective draws."""

import dataclasses
from collections.abc import Callable

import numpy as np

from popjax.inference.cloud import Cloud
from popjax.inference.posterior import MOST_DRAWS, Posterior, chain_ess, from_chains, r_hat, shortfall
from popjax.inference.problem import Problem


def run_chains(
    problem: Problem, method: str, advance: Callable[[], Cloud], target_ess: float, max_iterations: int
) -> Posterior:
    """Call `advance` for each iteration. Long runs are thinned as they go, so that memory stays bounded."""
    kept: list[Cloud] = []
    every, done = 1, 0
    while True:
        for _ in range(max(50, len(kept) // 4)):
            for _ in range(every):
                cloud = advance()
            kept.append(cloud)
            done += every
        chains = len(cloud.points)
        if len(kept) * chains > max(MOST_DRAWS, 8 * target_ess):
            kept, every = kept[1::2], 2 * every
        points = np.concatenate([cloud.points for cloud in kept])
        draws = [np.swapaxes(v.reshape(len(kept), chains, -1), 0, 1) for v in problem.params(points).values()]
        ess = min(float(chain_ess(values).min()) for values in draws)
        problem.runner.progress("Running chains", min(ess / target_ess, 1))
        if (ess >= target_ess and max(map(r_hat, draws)) < 1.03) or done >= max_iterations:
            break
    posterior = from_chains(problem, method, kept)
    return dataclasses.replace(
        posterior,
        problems=posterior.problems + shortfall(posterior, target_ess),
        diagnostics={**posterior.diagnostics, "chains": chains, "iterations": done},
    )
