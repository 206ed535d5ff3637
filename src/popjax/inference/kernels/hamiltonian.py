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

_UNSTABLE, _DIVERGENT = 20.0, 1000.0


class HamiltonianState(NamedTuple):
    """A `gradient` of NaN marks a position that the next step must evaluate first."""

    position: Any
    log_density: Any
    gradient: Any


class HamiltonianInfo(NamedTuple):
    """What one step did.

    Attributes:
        accepted: whether the trajectory's end was taken.
        mean_acceptance: the mean chance of acceptance along it, where the density is finite. Tune the step by this.
        divergent: whether the energy rose by over 1,000 on the way.
        invalid: whether the trajectory ended where the density is zero or NaN, which is a rejection.
        unstable: whether the energy rose by over 20 on the way, as it does only where the step is too long for a place.
    """

    accepted: Any = 0.0
    mean_acceptance: Any = 0.0
    divergent: Any = 0.0
    invalid: Any = 0.0
    unstable: Any = 0.0

    @property
    def accuracy(self) -> Any:
        """Another name for `mean_acceptance`."""
        return self.mean_acceptance


def hamiltonian(
    log_density: Callable[[Array], Array], step_size: Any, leaps: Any, metric: Metric | None = None
) -> Kernel:
    """A kernel with `init(position)` and `step(key, state)`, for one chain whose position is a vector.

    Args:
        log_density: a differentiable function of the position.
        step_size: the length of a leapfrog step, in units of the metric. Each trajectory jitters it.
        leaps: how many to take. It may be traced; give all the chains of a `vmap` the same.
        metric: an estimate of the covariance; by default, the identity.
    """
    return leapfrog_kernel(log_density, step_size, leaps, metric, curvature=0.0)


class Blend(NamedTuple):
    """A density to the power `share`, times the rest of a normal law that has this `centre` and the metric's shape."""

    share: Any
    centre: Any


def leapfrog_kernel(
    log_density: Callable[[Array], Array],
    step_size: Any,
    num_steps: Any,
    metric: Metric | None,
    curvature: Any,
    blend: Blend | None = None,
) -> Kernel:
    """`hamiltonian`, with a drift that keeps the energy exactly where the whitened density has this `curvature`.

    At 1, scores that the data hardly touch add nothing to the energy's error, however many they are.
    With a `blend`, the kernel keeps that. Its states still hold the plain density.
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

        first_white = shape.whitened(state.position - blend.centre) if blend else None

        def force_at(here: HamiltonianState, white: Any) -> Array:
            own = shape.force(here.gradient)
            return blend.share * own - (1 - blend.share) * white if blend else own

        def energy_error(origin: HamiltonianState, here: HamiltonianState, white: Any, now: Array) -> Array:
            fall, kinetic = origin.log_density - here.log_density, (now - momentum) * (now + momentum)
            if not blend:
                return fall + kinetic.sum() / 2
            normal = (1 - blend.share) * (white - first_white) * (white + first_white)
            return jnp.where(fall < jnp.inf, blend.share * fall, fall) + (kinetic + normal).sum() / 2

        # Pass 0 does not move, and evaluates the origin. So the gradient stands once in the compiled program.
        def leapfrog(index: Array, path: _Path) -> _Path:
            half = jnp.where(index == 0, 0.0, length / 2)
            halfway = jnp.where(index == 0, momentum, path.momentum + half * path.force)
            drift = 2 * half / (1 + curvature * half**2)
            here = evaluate(path.here.position + drift * shape.coloured(halfway))
            white = path.white + drift * halfway if blend else None
            origin, force = select(index == 0, here, path.origin), force_at(here, white)
            now = halfway + half * force
            error = energy_error(origin, here, white, now)
            finite = (index > 0) & (here.log_density > -jnp.inf)
            seen = jnp.stack([jnp.exp(-jnp.maximum(error, 0)), 1.0, ~(error < _UNSTABLE), ~(error < _DIVERGENT)])
            tally = path.tally + jnp.where(finite, jnp.nan_to_num(seen), 0.0)
            return _Path(origin, here, white, now, force, error, tally)

        start = _Path(state, state, first_white, momentum, force_at(state, first_white), jnp.zeros(()), jnp.zeros(4))
        path = lax.fori_loop(jnp.where(anywhere(jnp.isnan(state.gradient[0])), 0, 1), num_steps + 1, leapfrog, start)
        accepted, (chances, finite, unstable, diverged) = path.error < margin, path.tally
        invalid = (path.here.log_density == -jnp.inf) & (diverged == 0)
        info = HamiltonianInfo(accepted, chances / jnp.maximum(finite, 1), diverged > 0, invalid, unstable > 0)
        return select(accepted, path.here, path.origin), info

    return Kernel(init, step)


class _Path(NamedTuple):
    origin: HamiltonianState
    here: HamiltonianState
    white: Any
    """Under a blend, the whitened distance from its centre."""
    momentum: Array
    force: Array
    error: Array
    tally: Array
    """Sums over the steps of finite density: of the chance of acceptance, of 1, and of being unstable or divergent."""
