"""The one interface of likelihoods. Samplers use it, and never ask which kind they hold."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from popjax.system.protocol import StateSpace


class Status(enum.IntEnum):
    """How a filter ended. Pure functions report it; the friendly calls above them explain it."""

    OK = 0
    IMPOSSIBLE = 1
    """At some step no particle could explain the data, so the log likelihood is minus infinity."""
    INVALID = 2
    """Some particles met an invalid rate or too large a count. They were given zero weight."""


def status_of(log_likelihood: Array) -> Array:
    """The `Status` of a log likelihood in which NaN marks an invalid rate."""
    possible = jnp.where(log_likelihood == -jnp.inf, Status.IMPOSSIBLE, Status.OK)
    return jnp.where(jnp.isnan(log_likelihood), Status.INVALID, possible).astype(jnp.int32)


class Estimate(NamedTuple):
    """The log of an estimate of the likelihood, and what came with it.

    Attributes:
        log_likelihood: unbiased before the log is taken, unless the likelihood names an `approximation`.
        status: a `Status`.
        extras: the "path" of recorded states, each (steps, ...). A particle filter adds the largest share of its
            particles that it "dropped" at any step, and a sum how often a count is "at_bound" or beyond it.
            Over that, a sum's "reach" is about how high the counts beyond it go.
    """

    log_likelihood: Array
    status: Array
    extras: dict[str, Any]


class Cost(NamedTuple):
    """What one evaluation takes.

    Attributes:
        floats: about how many numbers it keeps at hand, which decides how many run side by side.
        memory: at most how many it holds at its peak, with its path or its gradient.
        work: about how many numbers it updates in one step.
        compile_fast: whether its program is many small operations, which do not repay the full compiler.
        particles: how many paths it holds in memory.
        passes: how many times each runs through a step.
    """

    floats: int
    memory: int
    work: float
    compile_fast: bool = True
    particles: int = 1
    passes: int = 1


class Likelihood:
    """A way to get the likelihood of a system's data. Subclasses are frozen, so equal ones share compiled code.

    One with a `log_density` can be followed by gradient chains. One with an `estimate` can correct their draws.
    """

    approximation = ""
    """What is approximate about `estimate`, beyond Monte Carlo error."""

    latent_size = 0
    """How many standard normal scores it is conditional on. Chains move these together with the parameters."""

    @property
    def is_noisy(self) -> bool:
        """Whether estimates at one point differ from seed to seed."""
        return False

    def cost(self, system: StateSpace, params: Any) -> Cost:
        """The cost of one evaluation. Only the shapes of `params` are read."""
        raise NotImplementedError

    def log_density(self, system: StateSpace, params: Any, latent: Array) -> Array:
        """A log likelihood that is differentiable in the parameters and the `latent` scores. It may be approximate."""
        raise NotImplementedError

    def estimate(self, seed: Array, system: StateSpace, params: Any, latent: Array | None = None) -> Estimate:
        """An estimate with a state path. Whatever randomness `latent` does not fix comes from the two-word `seed`."""
        raise NotImplementedError

    def without_path(self, seed: Array, system: StateSpace, params: Any) -> Estimate:
        """`estimate` with no state path, which may need far less memory."""
        return self.estimate(seed, system, params)._replace(extras={})

    def score_shape(self, system: StateSpace, params: Any) -> tuple[int, ...]:
        """The shape of the `latent` scores that fix an estimate."""
        return (self.latent_size,)

    def refined(self, factor: int) -> "Likelihood | None":
        """The same likelihood with about 1/`factor` of the variance, if there is one."""
        return None

    def coarse(self) -> "Likelihood":
        """The same likelihood at the least cost that suits a search of the prior."""
        return self

    def second_opinion(self) -> "Likelihood | None":
        """A likelihood that shares no approximation with this one, if this one can be steady and yet wrong."""
        return None

    def figures(self) -> dict[str, Any]:
        """What results record of it: its name as "filter", and its settings."""
        raise NotImplementedError

    def __str__(self) -> str:
        """Its name within a sentence."""
        raise NotImplementedError
