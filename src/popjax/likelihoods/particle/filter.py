"""`Filter`: a choice of particle filter, which runs as a pure function."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp, ndtr
from jax.sharding import Mesh, PartitionSpec

from popjax.backend.fusion import unfused
from popjax.errors import InputError, one_of
from popjax.likelihoods.base import Cost, Estimate, Likelihood, Status
from popjax.likelihoods.gaussian.groups import covariance_size
from popjax.likelihoods.particle import loop, online
from popjax.likelihoods.particle.bootstrap import Auxiliary, Bootstrap, Noise
from popjax.likelihoods.particle.gradient import Sloped, WithCountSlopes, scan_in_blocks, with_gradient_of
from popjax.likelihoods.particle.grouped import run_grouped
from popjax.likelihoods.particle.guide import build_guide
from popjax.likelihoods.particle.guided import Guided
from popjax.likelihoods.particle.local import NEWTON_STEPS, Local
from popjax.likelihoods.particle.loop import Filtered, Generation
from popjax.likelihoods.particle.online import FilterState
from popjax.likelihoods.particle.paths import PathRecord
from popjax.likelihoods.particle.resampling import RESAMPLERS, Resampler, systematic, systematic_at
from popjax.likelihoods.particle.reweighted import Proposing, with_own_parameters
from popjax.likelihoods.particle.sharding import AXIS, Shards
from popjax.likelihoods.particle.tiles import pick
from popjax.model.contracts import check_shape
from popjax.random.scores import random_bits, seed_from, uniforms
from popjax.system.panel import Panel
from popjax.system.protocol import State, StateSpace, UserProposal, closes_over_tracers, flatten, outline

STEERED = ("guided", "grouped")
KINDS = ("bootstrap", "auxiliary", "local", *STEERED)
MOST_PARTICLES = 2**16
"""A filter is not refined beyond this many."""

_PATHS_AT_ONCE = 256
_RELATIVE_COST = {"local": 10.0 * NEWTON_STEPS, "grouped": 3.0, "guided": 2.0, "auxiliary": 1.5, "bootstrap": 1.0}
_GUIDE_WORK = 500
"""Building even the smallest guide takes as long as stepping about this many particles."""
_FEW_PARTICLES, _FEW_COUNTS = 256, 8192
# Rows of the random stream that no draw uses.
_RESAMPLING_ROW, _PATH_ROW, _UNIT_ROW = 2**31 - 1, 2**31 - 2, 2**31 - 5


@dataclass(frozen=True)
class Filter(Likelihood):
    """A particle filter. `Filter("guided", 256)(key, system, params)` gives an unbiased likelihood.

    Attributes:
        kind: "bootstrap" suits any model; "auxiliary" looks one step ahead; "guided" looks at all later data, and is by
            far the most precise unless counts are tiny; "grouped" is the guided filter for many regions or other groups
            that never affect each other; "local" steers a few continuous draws by each step's own data, and suits
            precise surveys of a population that jumps.
        particles: how many.
        resampler: a name from `popjax.filters`, or a function `(key, weights) -> ancestors`.
        threshold: resample when the ESS falls below this share of the particles; 1 is always, 0 never.
        exact: draw counts from their true distribution functions, slowly, to confirm the fast samplers.
        tile: how many particles to step at once. By default it suits the device. It changes no random number.
        devices: JAX devices to spread the particles across, in equal shards.
        proposal: your own way to move the bootstrap filter's particles: `(draw, params, state, observation)` gives a
            new state, and the log of the model's density for it over the proposal's.
    """

    kind: str = "bootstrap"
    particles: int = 1024
    _: KW_ONLY
    resampler: str | Resampler = "systematic"
    threshold: float = 0.5
    exact: bool = False
    tile: int | None = None
    devices: tuple[Any, ...] = ()
    proposal: UserProposal | None = None

    def __post_init__(self) -> None:
        one_of("filter", self.kind, KINDS)
        if isinstance(self.resampler, str):
            one_of("resampler", self.resampler, RESAMPLERS)
        if not 1 <= self.particles < 2**31 or not 0 <= self.threshold <= 1:
            raise InputError("a filter needs from 1 to 2^31 particles, and a threshold from 0 to 1.")
        if self.proposal and self.kind != "bootstrap":
            raise InputError(f"the {self.kind} filter has its own proposal. With yours, leave `kind` out.")
        if len(self.devices) > 1 and (self.particles % len(self.devices) or self.resampler != "systematic"):
            raise InputError(
                f"across {len(self.devices)} devices, use a multiple of that many particles, and systematic resampling."
            )

    def __call__(self, key: Array, system: StateSpace, params: Any, *, history: bool = False) -> Filtered:
        """The result of the filter. `jax.grad` of its log likelihood is a consistent estimate of the score.

        Args:
            key: any JAX key.
            system: from `popjax.bind`, `popjax.FromFunctions` or `popjax.panel`.
            params: the parameters by name. One with a further last axis has a value for each particle, which its
                descendants inherit.
            history: whether to keep every step's `Generation`, with its recorded states.
        """
        system = self._carrying(system, params)

        def run(sloped: bool, seed: Array, system: StateSpace, params: Any) -> Filtered:
            def keep(t: Array, generation: Generation) -> Generation:
                return generation._replace(state=system.recorded(generation.state))

            return self.run(seed, system, params, keep if history else None, sloped=sloped)

        lazily = not closes_over_tracers(system, params)
        return with_gradient_of(partial(run, False), partial(run, True), seed_from(key), system, params, lazily=lazily)

    def start(self, key: Array, system: StateSpace, params: Any) -> FilterState:
        """The filter after its first observation. Stepping on gives the same numbers as one whole run.

        Args:
            key: any JAX key.
            system: from `popjax.bind` or `popjax.FromFunctions`.
            params: the parameters by name.
        """
        seed, system = seed_from(key), self._carrying(system, params)
        closes_over_tracers(system, params)
        return online.started(self._stepwise(seed, system, params), seed, system.side_log_likelihood(params))

    def step(self, state: FilterState, system: StateSpace, params: Any, observation: Any = None) -> FilterState:
        """The filter after one more observation.

        Args:
            state: from `start`, `step` or `resume`.
            system: the same model, whose data may have grown since.
            params: the parameters by name.
            observation: for a `FromFunctions`, the new one, in place of that in its data.
        """
        covered = system.covers(state.t + 1, observed=observation is not None)
        system = self._carrying(system if observation is None else system.observing(observation), params)
        return online.stepped(self._stepwise(state.seed, system, params), state, covered)

    def resume(self, state: FilterState, system: StateSpace, params: Any) -> FilterState:
        """The filter after all the system's later observations.

        Args:
            state: from `start`, `step` or `resume`.
            system: the same model, whose data may have grown since.
            params: the parameters by name.
        """
        steps = self._stepwise(state.seed, self._carrying(system, params), params)
        return lax.fori_loop(state.t + 1, system.steps, lambda _, state: online.stepped(steps, state, True), state)

    def _carrying(self, system: StateSpace, params: Any) -> StateSpace:
        carrying = with_own_parameters(system, params, self.particles)
        if carrying is not system and (self.kind in (*STEERED, "local") or isinstance(system, Panel)):
            raise InputError(
                "only the bootstrap and auxiliary filters of one unit let particles have their own parameters."
            )
        return carrying

    def _stepwise(self, seed: Array, system: StateSpace, params: Any) -> loop.Loop:
        if self.kind == "grouped" or len(self.devices) > 1 or system.reads_path() or isinstance(system, Panel):
            raise InputError(
                "a filter cannot be stepped if it is grouped, on a panel or on several devices, or if marked animals "
                "read the hidden state. Run it whole."
            )
        return self._loop(seed, system, params, None, None, Shards(), sloped=False)

    def run(
        self,
        seed: Array,
        system: StateSpace,
        params: Any,
        keep: Callable[[Array, Generation], Any] | None = None,
        scores: Array | None = None,
        sloped: bool = False,
    ) -> Filtered:
        """Run from two words of seed, or from given `scores` of shape `score_shape`, keeping what `keep` returns.

        Only a run that is `sloped` has the right derivatives.
        """
        if isinstance(system, Panel) and scores is None:
            return _unit_by_unit(partial(self.run, keep=keep, sloped=sloped), seed, system, params)
        run = partial(self._run, seed, system, params, scores=scores, sloped=sloped)
        return self._with_paths_weighed(run, system, params, keep) if system.reads_path() else run(keep)

    def _with_paths_weighed(
        self, run: Callable[[Any], Filtered], system: StateSpace, params: Any, keep: Any
    ) -> Filtered:
        """Each final particle's line of ancestors is a path, and its weight takes in the data that read one."""

        def both(t: Array, generation: Generation) -> Any:
            return keep and keep(t, generation), system.recorded(generation.state), *generation[1:3]

        result = run(both)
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

    def _loop(
        self, seed: Array, system: StateSpace, params: Any, keep: Any, scores: Any, shards: Shards, sloped: bool
    ) -> loop.Loop:
        size = self.particles // shards.count
        parts = params, Noise(seed, self.exact, scores, shards.first(size)), size, self.tile
        moving = Proposing(system, self.proposal) if self.proposal else system
        proposal: Any
        if self.kind in STEERED:
            proposal = Guided(moving, *parts, build_guide(system, params))
        elif self.kind == "local":
            proposal = Local(moving, *parts, system.gaussian())
        else:
            proposal = (Auxiliary if self.kind == "auxiliary" else Bootstrap)(moving, *parts)
        if sloped:
            proposal = Sloped(proposal, dataclasses.replace(proposal, system=WithCountSlopes(moving)))

        def keep_inner(t: Array, generation: Generation) -> Any:
            return keep(t, generation._replace(state=generation.state[0]))

        resample = self.resampling(seed) if scores is None else _in_order(scores)
        return loop.Loop(proposal, resample, self.threshold, keep_inner if keep and self.proposal else keep, shards)

    def _run(self, seed: Array, system: StateSpace, params: Any, keep: Any, scores: Any, sloped: bool) -> Filtered:
        shards = Shards(max(len(self.devices), 1))

        def on_each(seed: Array, system: StateSpace, params: Any) -> Filtered:
            steps: Any = self._loop(seed, system, params, keep, scores, shards, sloped)
            if self.kind == "grouped":
                return run_grouped(steps.proposal, self.resampling, self.threshold, keep)
            return steps.run(system.steps, scan_in_blocks if sloped else None)

        if self.kind == "grouped" and sloped:
            raise InputError("the grouped filter has no gradient. Use the guided one.")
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
        if isinstance(system, Panel) and scores is None:
            return _unit_by_unit(self.with_path, seed, system, params)
        record = PathRecord(system)
        result = self.run(seed, system, params, record.keep, scores)
        states, log_weights, parents, _ = result.history
        return result._replace(history=record.along(states, loop.lineage(parents, choose_one(seed, log_weights[-1]))))

    @property
    def is_noisy(self) -> bool:
        return True

    def cost(self, system: StateSpace, params: Any) -> Cost:
        counts = outline(system, params).size * self.particles
        guide = 2 * covariance_size(system, params) if self.kind in STEERED else 0
        return Cost(
            floats=(counts + guide) * max(system.steps // 64, 1),
            memory=self.particles * self.floats_each(system, params) + 8 * guide * system.steps,
            work=max(counts, self.particles) * _RELATIVE_COST[self.kind] + (_GUIDE_WORK + 5 * guide if guide else 0),
            compile_fast=self.particles <= _FEW_PARTICLES and counts <= _FEW_COUNTS,
            particles=self.particles,
            passes=1 + NEWTON_STEPS * (self.kind == "local"),
        )

    def floats_each(self, system: StateSpace, params: Any, with_path: bool = True) -> int:
        """At most how many numbers each particle holds at the peak."""
        shape = outline(system, params)
        scores = max(shape.first_scores, shape.later_scores)
        steering = scores**2 * 4 if self.kind == "local" else 4 * scores if self.kind in STEERED else 0
        history = (shape.recorded + 4) * (system.steps + 4) * (1 + system.reads_path()) if with_path else 0
        visitors = 5 * (shape.size + 4) if len(self.devices) > 1 else 0
        return 2 * shape.size + visitors + scores + steering + history + 16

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

    def coarse(self) -> "Filter":
        return UNGUIDED if self.kind == UNGUIDED.kind and self.particles > 2 * UNGUIDED.particles else self

    def second_opinion(self) -> "Filter | None":
        return UNGUIDED if self.kind in STEERED else None

    def figures(self) -> dict[str, Any]:
        return {"filter": self.kind, "particles": self.particles}

    def __str__(self) -> str:
        return f"the {self.kind} filter with {self.particles:,} particles"

    def score_shape(self, system: StateSpace, params: Any) -> tuple[int, int, int]:
        """The shape of the scores that fix a whole run, resampling included."""
        return system.steps, max(outline(system, params)[1:3]) + 1, self.particles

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


def _unit_by_unit(run: Callable[..., Filtered], seed: Array, panel: Panel, params: Any) -> Filtered:
    """A filter for each unit, so that their variances add. The history has the units on its second axis."""
    seeds = random_bits(seed, 0, _UNIT_ROW, jnp.arange(2 * len(panel.labels)).reshape(-1, 2))
    each = panel.by_unit(lambda unit, params, seed: run(seed, unit, params), params, seeds)
    return each.together(jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), each.history))


def choose_one(seed: Array, log_weights: Array) -> Array:
    """A position drawn by its weight, with the Gumbel trick, which never picks a weight of zero."""
    return jnp.argmax(log_weights + _gumbels(seed, jnp.arange(len(log_weights))))


@unfused
def _gumbels(seed: Array, columns: Array) -> Array:
    return -jnp.log(-jnp.log(uniforms(seed, 0, _PATH_ROW, columns)))


def _in_order(scores: Array) -> Callable[[Array, Array, State], Array]:
    """Systematic resampling of sorted particles, so that close scores give close runs (Deligiannidis et al. 2018)."""

    def resample(t: Array, weights: Array, state: State) -> Array:
        flat = flatten(state)
        order = jnp.argsort(jnp.nansum(flat / (jnp.nanstd(flat, axis=1, keepdims=True) + 1e-9), axis=0))
        offset = (jnp.minimum(ndtr(scores[t, -1, 0]), 1 - 2.0**-24) * 2.0**31).astype(jnp.uint32) << 1
        return order[systematic_at(offset, weights[order])]

    return resample
