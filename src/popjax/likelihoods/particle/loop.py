"""The one particle loop. Each filter is a `Proposal` that it drives."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from popjax.backend.fusion import tuned_for_cpu
from popjax.backend.hoisting import scan_steps
from popjax.likelihoods.base import Status
from popjax.likelihoods.particle.sharding import Shards
from popjax.random.numerics import anywhere
from popjax.system.protocol import State, joined


class Filtered(NamedTuple):
    """The result of a particle filter. All but the first two have an entry for each step.

    Attributes:
        log_likelihood: the log of an unbiased estimate of the likelihood.
        status: a `Status`.
    """

    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    increments: Float[Array, " steps"]
    """The log density of each step's data given the earlier ones. Side data are not among them."""
    ess: Float[Array, " steps"]
    """The effective number of particles after weighting."""
    ancestors: Int[Array, " steps"]
    """How many first-step particles still have descendants."""
    invalid: Int[Array, " steps"]
    """How many particles had a NaN weight."""
    history: Any
    """What was kept of each step; None unless it was asked for."""

    def together(self, history: Any) -> "Filtered":
        """The result of independent filters, from theirs along a first axis."""
        return Filtered(
            self.log_likelihood.sum(),
            self.status.max(),
            self.increments.sum(0),
            self.ess.min(0),
            self.ancestors.min(0),
            self.invalid.max(0),
            history,
        )


class Generation(NamedTuple):
    """The particles of one step, as `keep` sees them."""

    state: State
    log_weights: Float[Array, " particles"]
    """Normalised; with `state` they are the filtered distribution."""
    parents: Int[Array, " particles"]
    log_prior_weights: Float[Array, " particles"]
    """The weights before this step's proposal and data."""


class Proposal(Protocol):
    @property
    def particles(self) -> int: ...

    def start(self) -> tuple[State, Array]:
        """The first states and their log weights."""

    def carried(self, state: State) -> State: ...

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, Array | None]:
        """The parents of step t, and a finite log look-ahead at its data or later ones, if there is one."""

    def advance(self, t: Array, state: State, parents: Array, inherited: Array) -> tuple[State, Array, Array]:
        """The states of step t, their log weights and parents. A child of i starts at `inherited[i]`."""


class Swarm(NamedTuple):
    """What one step hands to the next."""

    state: State
    log_weights: Array
    founders: Array
    """Each particle's ancestor at the first step."""


class Figures(NamedTuple):
    """One step's entries of `Filtered`."""

    increment: Array
    ess: Array
    ancestors: Array
    invalid: Array
    kept: Any

    @property
    def status(self) -> Array:
        """That of all the steps whose figures these are."""
        possible = jnp.where(self.increment.sum() > -jnp.inf, Status.OK, Status.IMPOSSIBLE)
        return jnp.where(self.invalid.any(), Status.INVALID, possible)


@dataclass(frozen=True)
class Loop:
    """The steps of a filter, which resamples when the ESS is below `threshold` of the particles.

    `resample(t, weights, state)` gives the parents' positions; across several shards, the parents themselves.
    """

    proposal: Proposal
    resample: Callable[[Array, Array, Any], Any]
    threshold: float
    keep: Callable[[Array, Generation], Any] | None = None
    shards: Shards = field(default_factory=Shards)

    def run(self, steps: int, scan: Callable[..., Any] | None = None) -> Filtered:
        """The result of so many steps."""
        (swarm, first), scan = self.start(), scan or self._scan
        later = (
            scan(self.step, swarm, jnp.arange(1, steps))[1] if steps > 1 else jax.tree.map(lambda x: x[None][:0], first)
        )
        figures = joined(first, later)
        return Filtered(figures.increment.sum(), figures.status, *figures)

    def _scan(self, step: Callable[..., Any], swarm: Swarm, times: Array) -> tuple[Swarm, Figures]:
        """On a GPU each rate and key would be a kernel of its own in every step, so they are worked out beforehand."""
        if tuned_for_cpu():
            return lax.scan(step, swarm, times)
        return scan_steps(step, swarm, len(times) + 1, largest=self.proposal.particles - 1)

    def start(self) -> tuple[Swarm, Figures]:
        state, log_weights = self.proposal.start()
        everyone, equal = self._everyone, self._equal
        founders = everyone + self.shards.first(len(everyone))
        return self._settled(jnp.zeros((), int), Generation(state, log_weights + equal, everyone, equal), founders)

    def step(self, swarm: Swarm, t: Array) -> tuple[Swarm, Figures]:
        state, look = self.proposal.prepare(t, swarm.state, swarm.log_weights)
        log_weights = lax.stop_gradient(swarm.log_weights)  # a proposal that has slopes carries them itself
        chances, offset, founders = log_weights, self._equal, swarm.founders
        if look is not None:
            chances, total = self._normalised(log_weights + look)
            offset = self._equal + total - look
        due = (self.threshold >= 1) | (self.shards.effective_size(chances) < self.threshold * self._size)
        inherited = jnp.where(due, offset, log_weights)
        parents = everyone = self._everyone

        def choose(among: Any) -> Any:
            weights = jnp.exp(chances)
            return self.resample(t, weights / self.shards.sum(weights), among)

        if self.shards.count > 1:
            state, inherited, founders = lax.cond(due, choose, lambda same: same, (state, inherited, founders))
        else:

            def resampled() -> Array:
                return jnp.where(due, choose(state), everyone).astype(jnp.int32)

            # A GPU would have to ask the host which way to go.
            parents = lax.cond(anywhere(due), resampled, lambda: everyone) if tuned_for_cpu() else resampled()
        state, log_weights, parents = self.proposal.advance(t, state, parents, inherited)
        return self._settled(t, Generation(state, log_weights, parents, inherited[parents]), founders[parents])

    def _settled(self, t: Array, new: Generation, founders: Array) -> tuple[Swarm, Figures]:
        """What comes of particles whose weights are not yet normalised."""
        invalid = ~(new.log_weights < jnp.inf)
        log_weights, increment = self._normalised(jnp.where(invalid, -jnp.inf, new.log_weights))
        kept = self.keep(t, new._replace(log_weights=log_weights)) if self.keep else None
        ess = jnp.where(increment > -jnp.inf, self.shards.effective_size(log_weights), 0.0)
        figures = Figures(increment, ess, self.shards.distinct(founders), self.shards.sum(invalid), kept)
        return Swarm(self.proposal.carried(new.state), log_weights, founders), figures

    @property
    def _size(self) -> int:
        return self.proposal.particles * self.shards.count

    @property
    def _everyone(self) -> Array:
        return jnp.arange(self.proposal.particles, dtype=jnp.int32)

    @property
    def _equal(self) -> Array:
        return jnp.full(self.proposal.particles, -math.log(self._size))

    def _normalised(self, log_weights: Array) -> tuple[Array, Array]:
        """Weights that sum to 1, and the log of their sum. With no weight left, the particles go on as equals."""
        total = self.shards.logsumexp(log_weights)
        return jnp.where(total > -jnp.inf, log_weights - total, self._equal), total


def lineage(parents: Array, last: Array) -> Array:
    """The position at each step of the ancestors of the final particles `last`."""
    return lax.scan(lambda index, row: (row[index], index), last.astype(parents.dtype), parents, reverse=True)[1]
