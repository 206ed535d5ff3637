"""Run chains until they have enough effective draws, or cannot hope to."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from popjax.execution.budget import Budget
from popjax.inference.diagnostics.chains import bulk_ess, mixing
from popjax.inference.kernels.base import CHUNK
from popjax.inference.problem import Problem
from popjax.inference.settings import LEAST_ESS
from popjax.inference.targets import concatenated, take

LINES = 4
FEWEST_DRAWS = 4
"""A chunk that is cut short still has this many, which R-hat needs."""

_MOST_DRAWS, _MOST_NUMBERS, _MOST_FOR_TAILS = 8000, 2**25, 2**19


def in_lines(draws: Any) -> Any:
    """Many short chains laid end to end, and cut into four. R-hat needs long chains, and so does a trace plot."""
    return (
        jax.tree.map(lambda x: x.reshape(LINES, -1, *x.shape[2:]), draws)
        if len(jax.tree.leaves(draws)[0]) % LINES == 0
        else draws
    )


def chain_by_chain(count: int, chains: int) -> np.ndarray:
    """The (chains, draws) positions of `count` results that came one from each chain in turn, in whole turns."""
    return np.arange(count // chains * chains).reshape(-1, chains).T


def least_ess(problem: Problem, points: np.ndarray) -> float:
    """The least bulk ESS of any parameter, among (chains, draws, size) points; or less, while a tail has few draws."""
    values = problem.flat_params(points[..., : problem.space.size])
    if values.size > _MOST_FOR_TAILS:
        return float(bulk_ess(values).min())
    bulk, tail = (float(part.min()) for part in mixing(values)[:2])
    return bulk if tail > 1.3 * LEAST_ESS else min(bulk, 3 * tail)


def affordable_chunk(budget: Budget, draws: int, thin: int, seconds_each: float) -> tuple[int, int]:
    """The draws and the thinning that there is time for, at `seconds_each` for an iteration. Draws are cut first."""
    allowed = budget.affordable(draws * thin, seconds_each)
    if allowed >= draws * thin:
        return draws, thin
    draws = min(draws, max(int(allowed / thin) // 2 * 2, FEWEST_DRAWS))
    return draws, max(min(thin, int(allowed / draws)), 1)


def run_until(
    problem: Problem,
    advance: Callable[[int, int], Any],
    effective: Callable[[Any], float],
    target_ess: float,
    spent: Callable[[], float],
    *,
    kept: Any = None,
    thin: int = 1,
    may_discard: bool = True,
    costly: bool = False,
    stage: str = "Running chains",
) -> tuple[Any, int, float]:
    """The draws, their thinning and their effective size. Long runs are thinned as they go, to bound memory.

    Args:
        advance: from `(draws, thin)`, that many more draws of each chain, as a pytree of (chains, draws, ...).
        effective: the effective size of such draws.
        spent: the share of the method's bounded effort that is used up. Where the target plainly lies beyond it, the
            run ends early.
        kept: draws to start from.
        may_discard: whether the draws may be thinned. Weighted ones may not, since that could hide a heavy one.
        costly: whether draws cost far more than judging them. They are then judged more often.
    """
    kept = advance(CHUNK, thin) if kept is None else kept
    while True:
        (chains, draws), ess = jax.tree.leaves(kept)[0].shape[:2], max(effective(kept), 1.0)
        hopeless = spent() > 0.25 and spent() * target_ess / ess > 4
        if ess >= target_ess or spent() >= 1 or hopeless or problem.runner.budget.is_spent():
            return kept, thin, ess
        crowded = chains * draws > _MOST_DRAWS or sum(x.size for x in jax.tree.leaves(kept)) > _MOST_NUMBERS
        if may_discard and crowded and chains * draws > 4 * max(ess, target_ess / 2) and draws >= 2 * CHUNK:
            kept, thin, draws = take(kept, np.s_[:, 1::2]), 2 * thin, draws // 2
        most = 1.0  # an ESS foretells little, before the chains mix or after one heavy weight
        if costly and ess >= 8 * chains and chains * draws <= _MOST_DRAWS:
            most = max(CHUNK / draws, 0.34)
        # The least of many noisy estimates is too low, so a distant target is first approached. Near it, a margin
        # keeps runs from stopping on a lucky estimate.
        growth = np.clip((0.8 if target_ess > 2 * ess else 1.05) * target_ess / ess - 1, 0.1, most)
        parts, more = [kept], 4 * math.ceil(growth * draws / 4)
        for done in range(0, more, CHUNK):
            problem.runner.progress(stage, min(ess * (1 + done / draws) / target_ess, 1))
            parts.append(advance(min(CHUNK, more - done), thin))
            if spent() >= 1 or problem.runner.budget.is_spent():
                break
        kept = concatenated(parts, axis=1)
