"""Independent proposals, which cross between modes and along curved ridges where a trajectory cannot."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from popjax.backend.lanes import in_lanes
from popjax.inference.kernels.base import exponential, normals, select, words_of
from popjax.inference.kernels.hamiltonian import HamiltonianState
from popjax.inference.kernels.proposals import Mixture


def jump(
    key: Array,
    state: HamiltonianState,
    log_density: Callable[[Array], Array],
    mixture: Mixture,
    tries: Any,
    blind: Any = False,
) -> tuple[HamiltonianState, Array]:
    """The state after `tries` Metropolis-Hastings draws from the mixture, which need no gradient; and the share taken.

    A state whose log density is NaN spends a try on evaluating it. A `blind` chain takes every draw, and so samples
    the mixture.
    """

    def attempt(index: Array, carry: tuple[HamiltonianState, Array, Array]) -> tuple[HamiltonianState, Array, Array]:
        state, log_reference, taken = carry
        scores, pair = normals(words_of(key), mixture.scores_needed, 2, stream=1 + index)
        fresh = jnp.isnan(state.log_density)
        position = jnp.where(fresh, state.position, mixture.draw(scores))
        value, reference = in_lanes(log_density)(position), mixture.log_density(position)
        new = HamiltonianState(
            position, jnp.where(jnp.isfinite(value), value, -jnp.inf), jnp.full_like(position, jnp.nan)
        )
        better = new.log_density - reference + exponential(pair) > state.log_density - log_reference
        return select(fresh | blind | better, (new, reference, taken + 1), carry)

    state, _, taken = lax.fori_loop(0, tries, attempt, (state, mixture.log_density(state.position), jnp.zeros(())))
    return state, taken / jnp.maximum(tries, 1)
