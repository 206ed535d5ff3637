"""The likelihood given every draw's normal score, which chains move together with the parameters.

Read smoothly, the scores give a density with a gradient. Read through the true quantile functions, they give a true
path. The ratio of the two likelihoods is an exact importance weight.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from popjax.backend.hoisting import row, scan_steps
from popjax.likelihoods.base import Cost, Estimate, Likelihood, status_of
from popjax.likelihoods.scores.readings import Counting, Smooth, Whole
from popjax.model.draws import Draw
from popjax.model.readings import Expected, Random
from popjax.random.scores import normal_scores
from popjax.system.protocol import State, StateSpace, joined, outline, signature

EXACT, SCORES = "exact", "scores"
_LATENT_STEP = 2**31 - 1  # of the random stream; no year has it


@dataclass(frozen=True)
class Scores(Likelihood):
    """The likelihood given `first` scores for the start, and `later` ones for each of the other `steps`.

    Where nothing hidden and random reaches the data there are none, and this is the likelihood itself.
    `rounds` is whether any draw is a count, so that the smooth reading is an approximation.
    """

    first: int
    later: int
    steps: int
    rounds: bool

    @staticmethod
    def of(system: StateSpace, params: Any) -> "Scores":
        """The one for this system. Only the shapes of `params` are read."""
        return _counted(*signature(system, params)) if system.is_observed() else Scores(0, 0, system.steps, False)

    @property
    def latent_size(self) -> int:  # type: ignore[override]
        return self.first + (self.steps - 1) * self.later

    def cost(self, system: StateSpace, params: Any) -> Cost:
        shape = outline(system, params)
        work = shape.size + shape.later_scores * bool(self.latent_size)
        return Cost(floats=2 * work + 64, memory=system.steps * (6 * work + 2 * shape.recorded), work=work)

    def log_density(self, system: StateSpace, params: Any, latent: Array) -> Array:
        scores_at = self._by_step(latent)
        keep = system.recorded if system.reads_path() else lambda state: {}
        return _one_pass(lambda t: Smooth(scores_at(t)) if self.latent_size else Expected(), system, params, keep)[0]

    def estimate(self, seed: Array, system: StateSpace, params: Any, latent: Array | None = None) -> Estimate:
        if latent is None:
            latent = normal_scores(seed, _LATENT_STEP, jnp.arange(self.latent_size), 0)
        scores_at = self._by_step(latent)

        def draw_at(t: Any) -> Draw:
            fresh = Random(seed, t, jnp.arange(1))
            return Whole(scores_at(t), fresh) if self.latent_size else fresh

        value, path = _one_pass(draw_at, system, params, system.recorded)
        return Estimate(value, status_of(value), {"path": path})

    def _by_step(self, latent: Array) -> Callable[[Any], Array]:
        """What gives the scores of a step, as (scores, 1). The first step is the Python integer 0."""
        first, later = jnp.split(latent, [self.first])
        table = jnp.pad(later.reshape(self.steps - 1, self.later, 1), [(1, 0), (0, 0), (0, 0)])
        return lambda t: first[:, None] if isinstance(t, int) else row(table, t)

    def figures(self) -> dict[str, Any]:
        return {"filter": SCORES, "particles": 1, "scores": self.latent_size} if self.latent_size else {"filter": EXACT}

    def __str__(self) -> str:
        return f"one pass through {self.latent_size:,} scores" if self.latent_size else "one pass through the years"


@functools.lru_cache(maxsize=64)
def _counted(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Scores:
    first, later = Counting(), Counting()

    def trace(system: StateSpace, params: Any) -> None:
        system.step(later, params, system.carried(system.initial(first, params)), jnp.ones((), int))

    system, params = structure.unflatten(shapes)
    jax.eval_shape(trace, system, params)
    return Scores(first.used, later.used, system.steps, first.rounds or later.rounds)


def needs_no_filter(system: StateSpace, params: Any) -> bool:
    """Whether the state is deterministic, or no observation reads it."""
    shape = outline(system, params)
    return shape.first_scores + shape.later_scores == 0 or not system.is_observed()


def expected_path(system: StateSpace, params: Any) -> dict[str, Array]:
    """The recorded states when every draw is its mean."""
    return _one_pass(lambda t: Expected(), system, params, system.recorded)[1]


def _one_pass(
    draw_at: Callable[[Any], Draw], system: StateSpace, params: Any, keep: Callable[[State], dict[str, Array]]
) -> tuple[Array, dict[str, Array]]:
    """The log likelihood of one path, and what `keep` takes from its states, each (steps, ...)."""

    def weighed(state: State, t: Array) -> tuple[State, tuple[Array, dict[str, Array]]]:
        return system.carried(state), (jnp.sum(system.log_weight(params, state, t)), keep(state))

    def later(state: State, t: Array) -> Any:
        return weighed(system.step(draw_at(t), params, state, t), t)

    state, first = weighed(system.initial(draw_at(0), params), jnp.zeros((), int))
    increments, path = joined(first, scan_steps(later, state, system.steps)[1])
    path = jax.tree.map(lambda x: x[..., 0], path)
    return increments.sum() + system.side_log_likelihood(params) + system.path_log_likelihood(params, path), path
