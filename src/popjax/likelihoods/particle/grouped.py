"""The grouped filter: a guided filter for each independent group, joined at the end.

One filter over many groups needs exponentially many particles, since each must suit all the groups at once. Here
each group is weighted by its own observations and resampled apart, so their variances only add. Paths drawn from
each are then put side by side and weighted by the observations that they share. A product of independent unbiased
estimates is unbiased, as in divide-and-conquer SMC (Lindsten et al. 2017).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from popjax.errors import InputError
from popjax.likelihoods.gaussian.groups import AXIS, LARGEST_WHOLE, Rows, own_observations
from popjax.likelihoods.particle import loop
from popjax.likelihoods.particle.bootstrap import with_a_floor
from popjax.likelihoods.particle.guided import Guided
from popjax.likelihoods.particle.tiles import pick
from popjax.random.scores import random_bits
from popjax.system.protocol import State, flatten, outline, unflatten

_GROUP_ROW = 2**31 - 3  # of the random stream; no draw uses it
_PARTICLES_PER_PATH = 4


@dataclass(frozen=True)
class _Apart:
    """One group's particles, under `vmap`. The groups pool their rows, so the model is run once for all.

    A state is the group's rows of the flat state, and the scores that made them.
    """

    whole: Guided
    observations: Rows
    me: Array

    @property
    def particles(self) -> int:
        return self.whole.particles

    def start(self) -> tuple[State, Array]:
        return self._stepped(0, None)

    def carried(self, state: State) -> State:
        return state[0]

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array]:
        terms = self.whole.guide.at(t).look_ahead_terms(self._pooled(state))
        return state, with_a_floor(terms.sum(1)[self.me], log_weights)

    def advance(self, t: Array, state: State, parents: Array, inherited: Array) -> tuple[State, Array, Array]:
        template = outline(self.whole.system, self.whole.params).carried
        state, log_weights = self._stepped(t, unflatten(template, self._pooled(pick(state, parents))))
        return state, log_weights + inherited[parents], parents

    def _pooled(self, own: Array) -> Array:
        return self.whole.guide.groups.state.merge(lax.all_gather(own, AXIS))

    def _stepped(self, t: Any, previous: State | None) -> tuple[State, Array]:
        system, groups = self.whole.system, self.whole.guide.groups
        state, scores, *_ = proposed = self.whole.proposed(t, previous, jnp.arange(self.particles))
        rows = groups.first_scores if previous is None else groups.later_scores
        own = groups.state.split(flatten(system.carried(state)))
        densities = self.observations.split(system.log_densities(self.whole.params, state, t))
        log_weights = densities.sum(1) + proposed.log_weights(lambda terms: rows.split(terms).sum(1))
        log_weights = jnp.where(jnp.isfinite(own.sum(1)), log_weights, jnp.nan)
        spare = max(groups.first_scores.width, groups.later_scores.width) - rows.width
        scores = jnp.pad(rows.split(scores), [(0, 0), (0, spare), (0, 0)])
        return (own[self.me], scores[self.me]), log_weights[self.me]


@dataclass(frozen=True)
class _Together:
    """Whole paths, made again from `scores` of shape (groups, steps, rows, paths). They are never resampled."""

    whole: Guided
    observations: Rows
    scores: Array

    @property
    def particles(self) -> int:
        return self.scores.shape[-1]

    def start(self) -> tuple[State, Array]:
        return self._stepped(0, None, self.whole.guide.groups.first_scores)

    def carried(self, state: State) -> State:
        return self.whole.carried(state)

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, None]:
        return state, None

    def advance(self, t: Array, state: State, parents: Array, inherited: Array) -> tuple[State, Array, Array]:
        state, log_weights = self._stepped(t, state, self.whole.guide.groups.later_scores)
        return state, log_weights + inherited, parents

    def _stepped(self, t: Any, previous: State | None, rows: Rows) -> tuple[State, Array]:
        state = self.whole.moved(t, previous, rows.merge(self.scores[:, t, : rows.width]))[0]
        return state, self.whole.system.log_densities(self.whole.params, state, t)[self.observations.owners < 0].sum(0)


def run_grouped(
    whole: Guided,
    resampling: Callable[[Array], Callable[[Any, Array, State], Array]],
    threshold: float,
    keep: Callable[[Array, loop.Generation], Any] | None,
) -> loop.Filtered:
    """`resampling(seed)` is a resampler for the loop. `keep` sees the joined paths, which have seen later data."""
    steps, observations = whole.system.steps, own_observations(whole.system, whole.params)
    if observations is None:
        raise InputError(
            f"the grouped filter needs over {LARGEST_WHOLE} classes, in groups that never affect each other and have "
            "surveys of their own. Use the guided filter."
        )

    def one_group(me: Array) -> loop.Filtered:
        seed = random_bits(whole.noise.seed, me, _GROUP_ROW, jnp.arange(2))
        proposal, resample = _Apart(whole, observations, me), resampling(seed)
        result = loop.Loop(proposal, resample, threshold, lambda t, g: (g.state[1], g.log_weights, g.parents)).run(
            steps
        )
        scores, log_weights, parents = result.history
        picks = random_bits(seed, 0, _GROUP_ROW, jnp.arange(-(-whole.particles // _PARTICLES_PER_PATH)))
        last = resample(0, jax.nn.softmax(log_weights[-1]), None)[picks % whole.particles]
        return result._replace(history=jax.vmap(pick)(scores, loop.lineage(parents, last)))

    apart = jax.vmap(one_group, axis_name=AXIS)(jnp.arange(len(observations.positions)))
    together = loop.Loop(_Together(whole, observations, apart.history), resampling(whole.noise.seed), 0.0, keep).run(
        steps
    )
    groups = apart.together(together.history)
    return groups._replace(
        log_likelihood=groups.log_likelihood + together.log_likelihood,
        status=jnp.maximum(groups.status, together.status),
        increments=groups.increments + together.increments,
        invalid=groups.invalid + together.invalid,
    )
