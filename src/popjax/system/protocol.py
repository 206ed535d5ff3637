"""`StateSpace`: the protocol that filters and samplers depend on. A system must have its first four members."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.errors import InputError
from popjax.model.draws import Draw
from popjax.model.observe.base import Working
from popjax.model.readings import Expected

State = Any
"""A pytree of float arrays, each with particles on its last axis."""

UserProposal = Callable[..., tuple[State, Array]]
"""From `(draw, params, state, observation)`: a new state, and the log of the model's density for it over its own."""


class StateSpace(eqx.Module):
    """A hidden Markov process observed at steps 0 to `steps - 1`. Its array fields are its data.

    Parameters may have a last axis for particles, when each particle carries its own.
    """

    @property
    def steps(self) -> int:
        raise NotImplementedError

    def initial(self, draw: Draw, params: Any) -> State:
        raise NotImplementedError

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        """The state at step t, from the carried part of that at t - 1."""
        raise NotImplementedError

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        """The log density of step t's observations, for each particle."""
        raise NotImplementedError

    def log_densities(self, params: Any, state: State, t: Array) -> Array:
        """The terms of `log_weight`, as (observations, particles)."""
        return jnp.atleast_2d(self.log_weight(params, state, t))

    def working(self, params: Any, state: State, t: Array) -> Working:
        """The Gaussian form of step t's observations: each (observations, particles), but the offset (particles,)."""
        raise InputError("the Kalman and guided filters need a `working` form. Add one, or use the bootstrap filter.")

    def has_working_form(self) -> bool:
        return type(self).working is not StateSpace.working

    def has_heavy_tails(self) -> bool:
        """Whether `working` may give finite degrees of freedom."""
        return False

    def is_observed(self) -> bool:
        """Whether any observation may read the state."""
        return True

    def series(self) -> list[np.ndarray]:
        """The values of each series of observations that reads the state, without its gaps."""
        return []

    def gaussian(self) -> "StateSpace":
        """This system, set up so that its states serve `working`."""
        return self

    def side_log_likelihood(self, params: Any) -> Array:
        """The log likelihood of data that depend on no state, for one set of parameters."""
        return jnp.zeros(())

    def reads_path(self) -> bool:
        """Whether some data depend on the states of several steps at once, through `path_log_likelihood`."""
        return False

    def path_log_likelihood(self, params: Any, path: Mapping[str, Array]) -> Array:
        """The log likelihood of such data, given one path of `recorded` states: (steps, ...), with no particles."""
        return jnp.zeros(())

    def proposed(self, proposal: UserProposal, draw: Draw, params: Any, state: State, t: Array) -> tuple[State, Array]:
        """`step` by a user's proposal, and the log ratio that it gives."""
        raise InputError("this kind of system takes no proposal of your own.")

    def observing(self, observation: Any) -> "StateSpace":
        """This system, with one observation in place of every step's."""
        raise InputError("a Model reads its observations from its tables. Bind it to the longer tables, and step on.")

    def covers(self, t: Array, observed: bool) -> Array:
        """Whether it has all that step t reads. With `observed`, that step's observation is given apart."""
        return t < self.steps

    def varies_by_particle(self, params: Any, particles: int) -> list[bool] | None:
        """For each leaf of the parameters, whether it has a value for each particle; None if shapes cannot tell."""
        return None

    def carried(self, state: State) -> State:
        """The part of a state that the next step reads."""
        return state

    def plausible(self, state: State) -> State:
        """The nearest carried state at which it is safe to linearise."""
        return state

    def recorded(self, state: State) -> dict[str, Array]:
        """The parts of a state that results show, by name."""
        return dict(state) if isinstance(state, dict) else {"state": state}

    def queues(self) -> frozenset[str]:
        """The recorded parts whose first axis moves up by one place at every step."""
        return frozenset()


class Wrapping(StateSpace):
    """A system that has the states of an `inner` one."""

    inner: Any

    @property
    def steps(self) -> int:
        return self.inner.steps

    def has_heavy_tails(self) -> bool:
        return self.inner.has_heavy_tails()

    def carried(self, state: State) -> State:
        return self.inner.carried(state)

    def plausible(self, state: State) -> State:
        return self.inner.plausible(state)

    def recorded(self, state: State) -> dict[str, Array]:
        return self.inner.recorded(state)


class Outline(NamedTuple):
    """The shapes of one particle's carried state, and the scores that it takes at the start and at each step."""

    carried: State
    first_scores: int
    later_scores: int
    later_continuous: bool
    """Whether a later step draws anything but counts."""
    recorded: int
    """How many numbers each particle records in a step."""

    @property
    def size(self) -> int:
        return numbers_in(self.carried)


def numbers_in(state: State) -> int:
    """How many numbers each particle holds."""
    return sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(state))


def flatten(state: State) -> Array:
    """A carried state as (size, particles)."""
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(state)])


def unflatten(template: State, flat: Array) -> State:
    """The inverse of `flatten`, given the shapes of one particle's state."""
    leaves, tree = jax.tree.flatten(template)
    parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(*leaf.shape[:-1], -1) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(tree, shaped)


def signature(system: StateSpace, params: Any) -> tuple[Any, tuple[jax.ShapeDtypeStruct, ...]]:
    """The structure and shapes of a system and its parameters, as a key for what depends on nothing else."""
    leaves, structure = jax.tree.flatten((system, params))
    return structure, tuple(jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)) for x in leaves)


def outline(system: StateSpace, params: Any) -> Outline:
    return _outline(*signature(system, params))


@functools.lru_cache(maxsize=64)
def _outline(structure: Any, leaves: tuple[jax.ShapeDtypeStruct, ...]) -> Outline:
    first, later = Expected(), Expected()

    def trace(system: StateSpace, params: Any) -> tuple[State, Any]:
        state = system.step(later, params, system.carried(system.initial(first, params)), jnp.ones((), int))
        return system.carried(state), system.recorded(state)

    carried, recorded = jax.eval_shape(trace, *structure.unflatten(leaves))
    return Outline(carried, first.used, later.used, later.drew_continuous, numbers_in(recorded))


def closes_over_tracers(system: StateSpace, params: Any) -> bool:
    """Whether the system's functions hold values that JAX is tracing. This reads it once, which also checks it."""
    arrays, others = eqx.partition((system, params), eqx.is_array)

    def trace(arrays: Any) -> Array:
        (system, params), t = eqx.combine(arrays, others), jnp.ones((), int)
        state = system.step(Expected(), params, system.carried(system.initial(Expected(), params)), t)
        return system.log_weight(params, state, t)

    return any(isinstance(value, jax.core.Tracer) for value in jax.make_jaxpr(trace)(arrays).consts)


def joined(first: Any, later: Any) -> Any:
    """The first step's arrays, put in front of those that a scan stacked for the later steps."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
