"""The one particle loop. Each filter is a `Proposal` that it drives."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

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


def run(
    proposal: Proposal,
    steps: int,
    resample: Callable[[Array, Array, Any], Any],
    threshold: float,
    keep: Callable[[Array, Generation], Any] | None = None,
    shards: Shards = Shards(),  # noqa: B008
) -> Filtered:
    """Filter for `steps`, resampling when the ESS is below `threshold` of the particles.

    `resample(t, weights, state)` gives the parents' positions; across several shards, the parents themselves.
    """
    size = proposal.particles * shards.count
    everyone = jnp.arange(proposal.particles, dtype=jnp.int32)
    equal = jnp.full(proposal.particles, -math.log(size))

    def effective_size(log_weights: Array) -> Array:
        return 1 / shards.sum(jnp.exp(2 * log_weights))

    def normalised(log_weights: Array) -> tuple[Array, Array]:
        """Weights that sum to 1, and the log of their sum. With no weight left, the particles go on as equals."""
        total = shards.logsumexp(log_weights)
        return jnp.where(total > -jnp.inf, log_weights - total, equal), total

    def settle(t: Array, state: State, log_weights: Array, parents: Array, before: Array, founders: Array) -> Any:
        invalid = ~(log_weights < jnp.inf)
        log_weights, increment = normalised(jnp.where(invalid, -jnp.inf, log_weights))
        kept = keep(t, Generation(state, log_weights, parents, before)) if keep else None
        ess = jnp.where(increment > -jnp.inf, effective_size(log_weights), 0.0)
        return (proposal.carried(state), log_weights, founders), (
            increment,
            ess,
            shards.distinct(founders),
            shards.sum(invalid),
            kept,
        )

    def step(carry: tuple[State, Array, Array], t: Array) -> Any:
        state, log_weights, founders = carry
        state, look = proposal.prepare(t, state, log_weights)
        chances, offset = log_weights, equal
        if look is not None:
            chances, total = normalised(log_weights + look)
            offset = equal + total - look
        due = (threshold >= 1) | (effective_size(chances) < threshold * size)
        inherited, parents = jnp.where(due, offset, log_weights), everyone

        def choose(among: Any) -> Any:
            weights = jnp.exp(chances)
            return resample(t, weights / shards.sum(weights), among)

        if shards.count > 1:
            state, inherited, founders = lax.cond(due, choose, lambda same: same, (state, inherited, founders))
        else:
            parents = lax.cond(
                anywhere(due), lambda: jnp.where(due, choose(state), everyone).astype(jnp.int32), lambda: everyone
            )
        state, log_weights, parents = proposal.advance(t, state, parents, inherited)
        return settle(t, state, log_weights, parents, inherited[parents], founders[parents])

    state, log_weights = proposal.start()
    carry, first = settle(
        jnp.zeros((), int), state, log_weights + equal, everyone, equal, everyone + shards.first(len(everyone))
    )
    later = lax.scan(step, carry, jnp.arange(1, steps))[1] if steps > 1 else jax.tree.map(lambda x: x[None][:0], first)
    increments, ess, alive, invalid, kept = joined(first, later)
    total = increments.sum()
    status = jnp.where(invalid.any(), Status.INVALID, jnp.where(total > -jnp.inf, Status.OK, Status.IMPOSSIBLE))
    return Filtered(total, status, increments, ess, alive, invalid, kept)


def lineage(parents: Array, last: Array) -> Array:
    """The position at each step of the ancestors of the final particles `last`."""
    return lax.scan(lambda index, row: (row[index], index), last.astype(parents.dtype), parents, reverse=True)[1]
