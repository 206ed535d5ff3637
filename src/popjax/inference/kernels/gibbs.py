"""A sweep of particle Gibbs: the states by conditional SMC, then each block of parameters given them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.inference.kernels.base import Kernel, exponential, normals, select, words_of
from popjax.likelihoods.particle.conditional import Record, conditional_sweep, replay
from popjax.model.parameters.space import ParameterSpace
from popjax.random.scores import random_bits
from popjax.system.protocol import StateSpace

_PASSES = 3


class GibbsState(NamedTuple):
    position: Any
    record: Record
    path: dict[str, Any]


def particle_gibbs(system: StateSpace, space: ParameterSpace, particles: int, steps: Any) -> Kernel:
    """`init(key, position)` also gives its filter's log likelihood. A step's info is each block's acceptance.

    Args:
        steps: (blocks, size), the SD of each block's random walk, which is zero outside the block.
    """

    def init(key: Array, position: Array) -> tuple[GibbsState, Array]:
        record, path, log_likelihood = conditional_sweep(
            words_of(key), system, space.constrain(position)[0], particles, None
        )
        return GibbsState(position, record, path), log_likelihood

    def step(key: Array, state: GibbsState) -> tuple[GibbsState, Array]:
        seed, walking = random_bits(words_of(key), 1, np.arange(2)[:, None], np.arange(2))
        record = conditional_sweep(seed, system, space.constrain(state.position)[0], particles, state.record)[0]

        def evaluated(position: Array) -> tuple[Array, GibbsState]:
            params, log_prior = space.constrain(position)
            density, path = replay(system, params, record)
            return log_prior + density, GibbsState(position, record, path)

        def update(current: tuple[Array, GibbsState], inputs: tuple[Array, Array]) -> tuple[Any, Array]:
            proposed = evaluated(current[1].position + inputs[0])
            accepted = -inputs[1] < proposed[0] - current[0]
            return select(accepted, proposed, current), accepted

        noise, pairs = normals(walking, _PASSES * steps.size, 2 * _PASSES * len(steps))
        walks = jnp.tile(steps, (_PASSES, 1)) * noise.reshape(-1, space.size)
        (_, state), accepted = lax.scan(update, evaluated(state.position), (walks, exponential(pairs.reshape(2, -1))))
        return state, accepted.reshape(_PASSES, -1).mean(0, dtype=float)

    return Kernel(init, step)
