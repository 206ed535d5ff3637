"""Systems whose steps add a term to each particle's weight: a user's proposal, and parameters that particles carry."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from popjax.errors import InputError
from popjax.model.draws import Draw
from popjax.model.readings import Expected
from popjax.system.protocol import State, StateSpace, UserProposal, Wrapping


class Reweighted(Wrapping):
    """A new state is the `inner` system's, paired with a term of its log weight. Only the first is carried."""

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        return self.inner.log_weight(params, state[0], t) + state[1]

    def carried(self, state: State) -> State:
        return self.inner.carried(state[0])

    def recorded(self, state: State) -> dict[str, Array]:
        return self.inner.recorded(state[0])


class Proposing(Reweighted):
    """After the first, states come from a user's `proposal`."""

    proposal: UserProposal = eqx.field(static=True)

    def initial(self, draw: Draw, params: Any) -> State:
        return self.inner.initial(draw, params), jnp.zeros(draw.particles)

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        return self.inner.proposed(self.proposal, draw, params, state, t)


class Carrying(Wrapping):
    """Each particle takes its own values of the parameters that are `own`, and hands them on to its children.

    A carried state is those values, in the form of the parameters with None for the others, and the inner state.
    A new one also has the log likelihood of the side data, at first.
    """

    own: tuple[bool, ...] = eqx.field(static=True)
    """For each leaf of the parameters."""

    def initial(self, draw: Draw, params: Any) -> State:
        columns = getattr(draw, "columns", jnp.arange(draw.particles))
        own = eqx.filter(params, jax.tree.unflatten(jax.tree.structure(params), self.own))
        values = jax.tree.map(lambda x: jnp.asarray(x, float)[..., columns], own)
        side = jax.vmap(lambda values: self.inner.side_log_likelihood(eqx.combine(values, params)), -1)(values)
        return values, self.inner.initial(draw, eqx.combine(values, params)), side

    def step(self, draw: Draw, params: Any, state: State, t: Array) -> State:
        values, inner = state
        return values, self.inner.step(draw, eqx.combine(values, params), inner, t), jnp.zeros(draw.particles)

    def proposed(self, proposal: UserProposal, draw: Draw, params: Any, state: State, t: Array) -> tuple[State, Array]:
        values, inner = state
        inner, log_ratio = self.inner.proposed(proposal, draw, eqx.combine(values, params), inner, t)
        return (values, inner, jnp.zeros(draw.particles)), log_ratio

    def log_weight(self, params: Any, state: State, t: Array) -> Array:
        values, inner, side = state
        return self.inner.log_weight(eqx.combine(values, params), inner, t) + side

    def carried(self, state: State) -> State:
        return state[0], self.inner.carried(state[1])

    def recorded(self, state: State) -> dict[str, Any]:
        return self.inner.recorded(state[1]) | {"params": state[0]}


def with_own_parameters(system: StateSpace, params: Any, particles: int) -> StateSpace:
    """The system, `Carrying` any parameters that have a last axis with a value for each particle."""
    own = system.varies_by_particle(params, particles)
    if own is None:  # an axis of that length may be a parameter's own, and then the model runs with other particles too
        own = [jnp.shape(x)[-1:] == (particles,) and particles > 1 for x in jax.tree.leaves(params)]
        own = own if any(own) and not _runs_with(system, params, particles + 1) else []
    if any(own) and system.reads_path():
        raise InputError("particles cannot have their own parameters where marked animals read the hidden state.")
    return Carrying(system, tuple(own)) if any(own) else system


def _runs_with(system: StateSpace, params: Any, particles: int) -> bool:
    def trace() -> None:
        first = system.initial(Expected(particles), params)
        later = system.step(Expected(particles), params, system.carried(first), jnp.ones((), int))
        system.log_weight(params, later, jnp.ones((), int))

    try:
        jax.eval_shape(trace)
    except (InputError, TypeError, ValueError):
        return False
    return True
