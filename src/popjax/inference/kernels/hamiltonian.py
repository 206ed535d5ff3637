"""Hamiltonian Monte Carlo (Neal 2011), for chains that run in lockstep under `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from popjax.backend.lanes import in_lanes
from popjax.inference.kernels.base import Kernel, exponential, normals, select
from popjax.inference.kernels.proposals import Metric
from popjax.random.numerics import anywhere

_DIVERGENT = 1000.0


class HamiltonianState(NamedTuple):
    """A `gradient` of NaN marks a position that the next step must evaluate first."""

    position: Any
    log_density: Any
    gradient: Any


class HamiltonianInfo(NamedTuple):
    """What one step did.

    Attributes:
        accepted: whether the trajectory's end was taken.
        accuracy: the mean chance of acceptance along the trajectory, where the density is finite. Tune the step by it.
        divergent: whether the energy rose by over 1,000 on the way.
        invalid: whether the trajectory ended where the density is zero or NaN, which is a rejection.
    """

    accepted: Any = 0.0
    accuracy: Any = 0.0
    divergent: Any = 0.0
    invalid: Any = 0.0


def hamiltonian(
    log_density: Callable[[Array], Array], step_size: Any, leaps: Any, metric: Metric | None = None
) -> Kernel:
    """A kernel with `init(position)` and `step(key, state)`, for one chain whose position is a vector.

    Args:
        log_density: a differentiable function of the position.
        step_size: the length of a leap, in units of the metric. Each step jitters it.
        leaps: how many to take. It may be traced; give all the chains of a `vmap` the same.
        metric: an estimate of the covariance; by default, the identity.
    """
    value_and_gradient = in_lanes(jax.value_and_grad(log_density))

    def evaluate(position: Array) -> HamiltonianState:
        value, gradient = value_and_gradient(position)
        usable = jnp.isfinite(value + (gradient**2).sum())
        return HamiltonianState(
            position, jnp.where(usable, value, -jnp.inf), jnp.nan_to_num(gradient, posinf=0, neginf=0)
        )

    def init(position: Array) -> HamiltonianState:
        position = jnp.asarray(position, float)
        return HamiltonianState(position, jnp.full((), jnp.nan, position.dtype), jnp.full_like(position, jnp.nan))

    def step(key: Array, state: HamiltonianState) -> tuple[HamiltonianState, HamiltonianInfo]:
        size = len(state.position)
        shape = metric or Metric(1.0, jnp.zeros((size, 0)), jnp.zeros(0))
        momentum, pairs = normals(key, size, 4)
        margin, jitter = exponential(pairs.reshape(2, 2))
        length = 1.25 * step_size * jnp.exp(-jitter / 2)  # now and then short, which frees a chain from a narrow neck

        # Pass 0 takes no leap, and evaluates the origin. So the gradient stands once in the compiled program.
        def leap(index: Array, path: _Path) -> _Path:
            half = jnp.where(index == 0, 0.0, length / 2)
            halfway = jnp.where(index == 0, momentum, path.momentum + half * path.force)
            here = evaluate(path.here.position + 2 * half * shape.coloured(halfway))
            origin, force = select(index == 0, here, path.origin), shape.force(here.gradient)
            now = halfway + half * force
            error = origin.log_density - here.log_density + ((now - momentum) * (now + momentum)).sum() / 2
            finite = (index > 0) & (here.log_density > -jnp.inf)
            seen = jnp.stack([jnp.exp(-jnp.maximum(error, 0)), 1.0, ~(error < _DIVERGENT)])
            return _Path(origin, here, now, force, error, path.tally + jnp.where(finite, jnp.nan_to_num(seen), 0.0))

        start = _Path(state, state, momentum, shape.force(state.gradient), jnp.zeros(()), jnp.zeros(3))
        path = lax.fori_loop(jnp.where(anywhere(jnp.isnan(state.gradient[0])), 0, 1), leaps + 1, leap, start)
        accepted, (chances, finite, diverged) = path.error < margin, path.tally
        invalid = (path.here.log_density == -jnp.inf) & (diverged == 0)
        info = HamiltonianInfo(accepted, chances / jnp.maximum(finite, 1), diverged > 0, invalid)
        return select(accepted, path.here, path.origin), info

    return Kernel(init, step)


class _Path(NamedTuple):
    origin: HamiltonianState
    here: HamiltonianState
    momentum: Array
    force: Array
    error: Array
    tally: Array
    """Over the leaps with a finite density: the sum of their chances of acceptance, their number, and the divergent."""
