"""The small protocol that filters and samplers depend on, and a way to meet it with three functions."""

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
from popjax.model.contracts import check_alike, check_broadcasts, check_state
from popjax.model.draws import Draw, Expected
from popjax.model.observe.base import Working

State = Any
"""A pytree of float arrays, each with particles on its last axis."""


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

    def carried(self, state: State) -> State:
        """The part of a state that the next step reads."""
        return state

    def plausible(self, state: State) -> State:
        """The nearest carried state at which it is safe to linearise."""
        return state

    def recorded(self, state: State) -> dict[str, Array]:
        """The parts of a state that results show, by name."""
        return dict(state) if isinstance(state, dict) else {"state": state}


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

    def trace(system: StateSpace, params: Any) -> State:
        return system.carried(
            system.step(later, params, system.carried(system.initial(first, params)), jnp.ones((), int))
        )

    return Outline(jax.eval_shape(trace, *structure.unflatten(leaves)), first.used, later.used)


class FromFunctions(StateSpace):
    """A state-space model from three functions, for models that need no blocks.

    Args:
        initial: `(draw, params) -> state`.
        step: `(draw, params, state) -> state`.
        log_density: `(params, state, observation) -> (particles,)`.
        data: an array, or a pytree of them, with steps on the first axis. A step that is all NaN is skipped.
        working: optionally `(params, state, observation) -> (residual, variance[, offset])`, a Gaussian form
            of the observation, which opens the Kalman and guided filters.
    """

    functions: tuple[Callable[..., Any], ...] = eqx.field(static=True)
    data: Any

    def __init__(
        self,
        initial: Callable[[Draw, Any], State],
        step: Callable[[Draw, Any, State], State],
        log_density: Callable[[Any, State, Any], Array],
        data: Any,
        working: Callable[[Any, State, Any], tuple[Any, ...]] | None = None,
    ) -> None:
        self.functions = (initial, step, log_density, *([working] if working else []))
        self.data = jax.tree.map(lambda x: jnp.asarray(x, dtype=float), data, is_leaf=lambda x: isinstance(x, list))

    @property
    def steps(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def initial(self, draw: Draw, params: Any) -> State:
        return _for_each(draw, self.functions[0](draw, params), "`initial`")

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        after = _for_each(draw, self.functions[1](draw, params, state), "`step`")
        check_alike(state, after)
        return after

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        observation, missing = self._observation(t)
        density = self.functions[2](params, state, observation)
        check_broadcasts(density, jax.tree.leaves(state)[0].shape[-1:], "`log_density`")
        return jnp.where(missing, 0.0, density)

    def working(self, params: Any, state: State, t: Array) -> Working:
        if not self.has_working_form():
            return super().working(params, state, t)
        observation, missing = self._observation(t)
        residual, variance, offset = jnp.broadcast_arrays(*Working(*self.functions[3](params, state, observation))[:3])
        residual, variance, offset = (x.reshape(-1, x.shape[-1]) for x in (residual, variance, offset))
        return Working(residual, jnp.where(missing, jnp.inf, variance), jnp.where(missing, 0.0, offset.sum(0)))

    def has_working_form(self) -> bool:
        return len(self.functions) > 3

    def _observation(self, t: Array) -> tuple[Any, Array]:
        observation = jax.tree.map(lambda x: x[t], self.data)
        missing = jnp.stack([jnp.isnan(x).all() for x in jax.tree.leaves(observation)]).all()
        return jax.tree.map(lambda x: jnp.where(missing, 1.0, x), observation), missing


def _for_each(draw: Draw, state: State, source: str) -> State:
    check_state(state, draw.particles, source)
    return jax.tree.map(lambda x: for_each_particle(x, draw.particles), state)


def for_each_particle(value: Any, particles: int) -> Array:
    """`value` as floats, with its last axis broadcast to all particles."""
    return jnp.broadcast_to(jnp.asarray(value, dtype=float), (*jnp.shape(value)[:-1], particles))


def joined(first: Any, later: Any) -> Any:
    """The first step's arrays, put in front of those that a scan stacked for the later steps."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)
