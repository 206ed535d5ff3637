"""Conditional SMC (Andrieu, Doucet and Holenstein 2010) on the values of every draw, intermediate states included."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from popjax.errors import InputError
from popjax.likelihoods.particle import loop
from popjax.likelihoods.particle.filter import Filter, choose_one
from popjax.likelihoods.particle.tiles import pick
from popjax.model.readings import Random, Recording, Replayed
from popjax.system.protocol import State, StateSpace, joined

Record = tuple[list[Array], list[Array]]
"""One particle's drawn values: those of the initial state, and those of later steps stacked on a first axis."""


@dataclass
class _Pinned:
    """Bootstrap particles that keep their draws. The first particle repeats the reference, if there is one."""

    system: StateSpace
    params: Any
    seed: Array
    particles: int
    reference: Record | None

    def _draw(self, t: Any, values: list[Array]) -> Recording:
        columns = jnp.arange(self.particles)
        return Recording(Random(self.seed, t, columns), values, columns == 0)

    def start(self) -> tuple[Any, Array]:
        draw = self._draw(0, self.reference[0] if self.reference else [])
        state = self.system.initial(draw, self.params)
        self.first_values = draw.values

        def later_values() -> list[Array]:
            self.system.step(draw := self._draw(1, []), self.params, self.system.carried(state), jnp.ones((), int))
            return draw.values

        return (state, jax.tree.map(jnp.zeros_like, jax.eval_shape(later_values))), self._weigh(state, 0)

    def _weigh(self, state: State, t: Any) -> Array:
        return jnp.broadcast_to(self.system.log_weight(self.params, state, t), (self.particles,))

    def carried(self, state: Any) -> State:
        return self.system.carried(state[0])

    def prepare(self, t: Array, state: State, log_weights: Array) -> tuple[State, None]:
        return state, None

    def advance(self, t: Array, state: State, parents: Array, inherited: Array) -> tuple[Any, Array, Array]:
        draw = self._draw(t, jax.tree.map(lambda x: x[t - 1], self.reference[1]) if self.reference else [])
        state = self.system.step(draw, self.params, pick(state, parents), t)
        return (state, draw.values), inherited[parents] + self._weigh(state, t), parents


def refuse_paths(system: StateSpace, method: str) -> None:
    if system.reads_path():
        raise InputError(
            f"{method} cannot take marked animals whose rates read the hidden state. Use the default method."
        )


def conditional_sweep(
    seed: Array, system: StateSpace, params: Any, particles: int, reference: Record | None
) -> tuple[Record, dict[str, Array], Array]:
    """A new record given the `reference` (None for a plain filter), its recorded path, and the run's log weight."""

    refuse_paths(system, "conditional SMC")

    def resampler(key: Array, weights: Array) -> Array:
        parents = jax.random.choice(key, particles, (particles,), p=weights)
        return parents if reference is None else parents.at[0].set(0)

    def keep(t: Array, generation: loop.Generation) -> Any:
        return (system.recorded(generation.state[0]), generation.state[1], generation.log_weights, generation.parents)

    proposal = _Pinned(system, params, seed, particles, reference)
    result = loop.Loop(proposal, Filter(resampler=resampler).resampling(seed), 1.0, keep).run(system.steps)
    states, values, log_weights, parents = result.history
    line = loop.lineage(parents, choose_one(seed, log_weights[-1]))
    path, values = jax.tree.map(lambda x: x[jnp.arange(system.steps), ..., line], (states, values))
    record = (
        jax.tree.map(lambda x: x[..., line[0], None], proposal.first_values),
        jax.tree.map(lambda x: x[1:, ..., None], values),
    )
    return record, path, result.log_likelihood


def replay(system: StateSpace, params: Any, record: Record) -> tuple[Array, dict[str, Array]]:
    """The log density of a record and of the data, at these parameters, and the path that it then makes."""

    def step(state: State, inputs: tuple[Array, list[Array]]) -> tuple[State, tuple[Array, dict[str, Array]]]:
        state = system.step(draw := Replayed(inputs[1]), params, state, inputs[0])
        return system.carried(state), (
            draw.log_density + system.log_weight(params, state, inputs[0]),
            system.recorded(state),
        )

    state = system.initial(draw := Replayed(record[0]), params)
    first = draw.log_density + system.log_weight(params, state, jnp.zeros((), int)), system.recorded(state)
    densities, path = joined(first, lax.scan(step, system.carried(state), (jnp.arange(1, system.steps), record[1]))[1])
    return densities.sum() + system.side_log_likelihood(params), jax.tree.map(lambda x: x[..., 0], path)
