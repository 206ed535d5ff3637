"""`Filter`: a choice of particle filter, which runs as a pure function."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr
from jax.sharding import Mesh, PartitionSpec

from popjax.errors import InputError, one_of
from popjax.likelihoods.base import Cost, Estimate, Likelihood, Status
from popjax.likelihoods.gaussian.groups import covariance_size
from popjax.likelihoods.particle import loop
from popjax.likelihoods.particle.bootstrap import Auxiliary, Bootstrap, Noise
from popjax.likelihoods.particle.grouped import run_grouped
from popjax.likelihoods.particle.guide import build_guide
from popjax.likelihoods.particle.guided import Guided
from popjax.likelihoods.particle.loop import Filtered, Generation
from popjax.likelihoods.particle.resampling import RESAMPLERS, Resampler, systematic, systematic_at
from popjax.likelihoods.particle.sharding import AXIS, Shards
from popjax.likelihoods.particle.tiles import pick
from popjax.model.contracts import check_shape
from popjax.random.scores import random_bits, seed_from, uniforms
from popjax.system.protocol import State, StateSpace, flatten, outline

STEERED = ("guided", "grouped")
KINDS = ("bootstrap", "auxiliary", *STEERED)
MOST_PARTICLES = 2**16
"""A filter is not refined beyond this many."""

_PATHS_AT_ONCE = 256
_RELATIVE_COST = {"grouped": 3.0, "guided": 2.0, "auxiliary": 1.5, "bootstrap": 1.0}
_FEW_PARTICLES, _FEW_COUNTS = 256, 8192
# Rows of the random stream that no draw uses.
_RESAMPLING_ROW, _PATH_ROW = 2**31 - 1, 2**31 - 2


@dataclass(frozen=True)
class Filter(Likelihood):
    """A particle filter. `Filter("guided", 256)(key, system, params)` gives an unbiased likelihood.

    Attributes:
        kind: "bootstrap" suits any model; "auxiliary" looks one step ahead; "guided" looks at all later data, and is by
            far the most precise unless counts are tiny; "grouped" is the guided filter for many regions or other groups
            that never affect each other.
        particles: how many.
        resampler: a name from `popjax.filters`, or a function `(key, weights) -> ancestors`.
        threshold: resample when the ESS falls below this share of the particles; 1 is always, 0 never.
        exact: draw counts from their true distribution functions, slowly, to confirm the fast samplers.
        tile: how many particles to step at once. By default it suits the device. It changes no random number.
        devices: JAX devices to spread the particles across, in equal shards.
    """

    kind: str = "bootstrap"
    particles: int = 1024
    _: KW_ONLY
    resampler: str | Resampler = "systematic"
    threshold: float = 0.5
    exact: bool = False
    tile: int | None = None
    devices: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        one_of("filter", self.kind, KINDS)
        if isinstance(self.resampler, str):
            one_of("resampler", self.resampler, RESAMPLERS)
        if not 1 <= self.particles < 2**31 or not 0 <= self.threshold <= 1:
            raise InputError("a filter needs from 1 to 2^31 particles, and a threshold from 0 to 1.")

        if len(self.devices) > 1 and (self.particles % len(self.devices) or self.resampler != "systematic"):
            raise InputError(
                f"across {len(self.devices)} devices, use a multiple of that many particles, and systematic resampling."
            )

    def __call__(self, key: Array, system: StateSpace, params: Any, *, history: bool = False) -> Filtered:
        """Run the filter.

        Args:
            key: any JAX key.
            system: from `popjax.bind` or `popjax.FromFunctions`.
            params: the parameters by name.
            history: whether to keep every step's `Generation`, with its recorded states.
        """

        def keep(t: Array, generation: Generation) -> Generation:
            return generation._replace(state=system.recorded(generation.state))

        return self.run(seed_from(key), system, params, keep if history else None)

    def run(
        self,
        seed: Array,
        system: StateSpace,
        params: Any,
        keep: Callable[[Array, Generation], Any] | None = None,
        scores: Array | None = None,
    ) -> Filtered:
        """Run from two words of seed, or from given `scores` of shape `score_shape`, keeping what `keep` returns."""
        if system.reads_path():
            return self._with_paths_weighed(seed, system, params, keep, scores)
        return self._run(seed, system, params, keep, scores)

    def _with_paths_weighed(self, seed: Array, system: StateSpace, params: Any, keep: Any, scores: Any) -> Filtered:
        """Each final particle's line of ancestors is a path, and its weight takes in the data that read one."""

        def both(t: Array, generation: Generation) -> Any:
            return keep and keep(t, generation), system.recorded(generation.state), *generation[1:3]

        result = self._run(seed, system, params, both, scores)
        kept, states, log_weights, parents = result.history
        lines = loop.lineage(parents, jnp.arange(parents.shape[1]))
        paths = jax.tree.map(lambda x: jnp.moveaxis(jax.vmap(pick)(x, lines), -1, 0), states)
        terms = lax.map(lambda path: system.path_log_likelihood(params, path), paths, batch_size=_PATHS_AT_ONCE)
        invalid = jnp.isnan(terms) & (log_weights[-1] > -jnp.inf)
        final = log_weights[-1] + jnp.where(jnp.isnan(terms), -jnp.inf, terms)
        total = logsumexp(final)
        final = jnp.where(total > -jnp.inf, final - total, log_weights[-1])
        if isinstance(kept, Generation):
            kept = kept._replace(log_weights=kept.log_weights.at[-1].set(final))
        return result._replace(
            log_likelihood=result.log_likelihood + total,
            status=jnp.where(invalid.any(), Status.INVALID, jnp.maximum(result.status, total == -jnp.inf)),
            ess=result.ess.at[-1].set(1 / jnp.exp(2 * final).sum()),
            invalid=result.invalid.at[-1].add(invalid.sum()),
            history=kept,
        )

    def _run(self, seed: Array, system: StateSpace, params: Any, keep: Any, scores: Array | None) -> Filtered:
        shards = Shards(max(len(self.devices), 1))

        def on_each(seed: Array, system: StateSpace, params: Any) -> Filtered:
            size = self.particles // shards.count
            parts = (system, params, Noise(seed, self.exact, scores, shards.first(size)), size, self.tile)
            if self.kind == "grouped":
                return run_grouped(Guided(*parts, build_guide(system, params)), self.resampling, self.threshold, keep)
            if self.kind == "guided":
                proposal: Bootstrap = Guided(*parts, build_guide(system, params))
            else:
                proposal = (Auxiliary if self.kind == "auxiliary" else Bootstrap)(*parts)
            resample = self.resampling(seed) if scores is None else _in_order(scores)
            return loop.run(proposal, system.steps, resample, self.threshold, keep, shards)

        if self.kind == "grouped" and (shards.count > 1 or scores is not None):
            raise InputError("a grouped filter cannot be spread across devices, or correlated. Use the guided one.")
        if shards.count > 1:
            if keep or scores is not None:
                raise InputError(
                    "a filter that is spread across devices keeps no history, which paths and some side data need. "
                    "Run it on one device."
                )
            everywhere = PartitionSpec()
            mesh = Mesh(np.array(self.devices), (AXIS,))
            on_each = jax.shard_map(on_each, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)
        result = on_each(seed, system, params)
        side = system.side_log_likelihood(params)
        return result._replace(
            log_likelihood=result.log_likelihood + jnp.where(jnp.isnan(side), -jnp.inf, side),
            status=jnp.where(jnp.isnan(side), Status.INVALID, jnp.maximum(result.status, side == -jnp.inf)),
        )

    def with_path(self, seed: Array, system: StateSpace, params: Any, scores: Array | None = None) -> Filtered:
        """Run, and keep one smoothed path: the recorded states of a final particle and its ancestors."""
        result = self.run(seed, system, params, lambda t, g: g._replace(state=system.recorded(g.state)), scores)
        states, log_weights, parents, _ = result.history
        line = loop.lineage(parents, choose_one(seed, log_weights[-1]))
        return result._replace(history=jax.tree.map(lambda x: x[jnp.arange(system.steps), ..., line], states))

    @property
    def is_noisy(self) -> bool:
        return True

    def cost(self, system: StateSpace, params: Any) -> Cost:
        counts = outline(system, params).size * self.particles
        guide = 2 * covariance_size(system, params) if self.kind in STEERED else 0
        return Cost(
            floats=(counts + guide) * max(system.steps // 64, 1),
            work=max(counts, self.particles) * _RELATIVE_COST[self.kind],
            compile_fast=self.particles <= _FEW_PARTICLES and counts <= _FEW_COUNTS,
            particles=self.particles,
        )

    def estimate(self, seed: Array, system: StateSpace, params: Any, latent: Array | None = None) -> Estimate:
        """The log likelihood and a smoothed path. `latent`, of `score_shape`, fixes the whole run."""
        run = self.with_path(seed, system, params, latent)
        extras = {"path": run.history, "dropped": run.invalid.max() / self.particles}
        return Estimate(run.log_likelihood, run.status.astype(jnp.int32), extras)

    def without_path(self, seed: Array, system: StateSpace, params: Any) -> Estimate:
        """The log likelihood, with each step's "ess"."""
        run = self.run(seed, system, params)
        return Estimate(run.log_likelihood, run.status, {"ess": run.ess})

    def refined(self, factor: int) -> "Filter | None":
        particles = min(self.particles * factor, MOST_PARTICLES)
        return dataclasses.replace(self, particles=particles) if particles > self.particles else None

    def second_opinion(self) -> "Filter | None":
        return UNGUIDED if self.kind in STEERED else None

    def figures(self) -> dict[str, Any]:
        return {"filter": self.kind, "particles": self.particles}

    def __str__(self) -> str:
        return f"the {self.kind} filter with {self.particles:,} particles"

    def score_shape(self, system: StateSpace, params: Any) -> tuple[int, int, int]:
        """The shape of the scores that fix a whole run, resampling included."""
        return system.steps, max(outline(system, params)[1:]) + 1, self.particles

    def resampling(self, seed: Array) -> Callable[[Array, Array, State], Array]:
        resampler = RESAMPLERS[self.resampler] if isinstance(self.resampler, str) else self.resampler

        def resample(t: Array, weights: Array, state: State) -> Array:
            if len(self.devices) > 1:
                return Shards(len(self.devices)).resample(random_bits(seed, t, _RESAMPLING_ROW, 0), weights, state)
            if resampler is systematic:  # it needs only one word, and a JAX key is slow to compile
                return systematic_at(random_bits(seed, t, _RESAMPLING_ROW, 0), weights)
            words = random_bits(seed, t, _RESAMPLING_ROW, jnp.arange(2))
            ancestors = resampler(jax.random.wrap_key_data(words, impl="threefry2x32"), weights)
            if not isinstance(self.resampler, str):
                check_shape(ancestors, weights.shape, "the resampler", "ancestors")
            return ancestors

        return resample


UNGUIDED = Filter("bootstrap", 256)
"""The filter that rests on no approximation, at a size that is enough for a second opinion."""


def choose_one(seed: Array, log_weights: Array) -> Array:
    """A position drawn by its weight, with the Gumbel trick, which never picks a weight of zero."""
    return jnp.argmax(log_weights - jnp.log(-jnp.log(uniforms(seed, 0, _PATH_ROW, jnp.arange(len(log_weights))))))


def _in_order(scores: Array) -> Callable[[Array, Array, State], Array]:
    """Systematic resampling of sorted particles, so that close scores give close runs (Deligiannidis et al. 2018)."""

    def resample(t: Array, weights: Array, state: State) -> Array:
        flat = flatten(state)
        order = jnp.argsort(jnp.nansum(flat / (jnp.nanstd(flat, axis=1, keepdims=True) + 1e-9), axis=0))
        offset = (jnp.minimum(ndtr(scores[t, -1, 0]), 1 - 2.0**-24) * 2.0**31).astype(jnp.uint32) << 1
        return order[systematic_at(offset, weights[order])]

    return resample
