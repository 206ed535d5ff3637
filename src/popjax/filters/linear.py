"""One step of a system under the Gaussian reading, linearised by automatic differentiation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.model.draws import Gaussian
from popjax.model.statespace import State, StateSpace, outline


def flatten(state: State) -> Array:
    """A carried state as (size, particles)."""
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(state)])


class Linear(NamedTuple):
    """A step near one point. The Jacobians' columns are the previous state, then the step's scores."""

    state: Array
    state_jacobian: Array
    residual: Array
    residual_jacobian: Array
    variance: Array
    """Of each residual; 1 where nothing was observed, and there the residual and its Jacobian are 0."""
    constant: Array
    """The part of the step's log likelihood that is outside the Gaussian exponent and determinant."""


class Linearised:
    """A system and its parameters, with states as flat vectors."""

    def __init__(self, system: StateSpace, params: Any) -> None:
        self.system, self.params = system.gaussian(), params
        self._template, self.first_scores, self.later_scores = outline(system, params)
        self.size = sum(leaf.size for leaf in jax.tree.leaves(self._template))

    def unflatten(self, flat: Array) -> State:
        leaves, tree = jax.tree.flatten(self._template)
        parts = jnp.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(
            tree, [part.reshape(*leaf.shape[:-1], -1) for part, leaf in zip(parts, leaves, strict=True)]
        )

    def plausible(self, state: Array) -> Array:
        return flatten(self.system.plausible(self.unflatten(state[:, None])))[:, 0]

    def first(self, scores: Array) -> Linear:
        """The initial state, near these scores."""
        return self._about(lambda z: self.system.initial(Gaussian(z), self.params), scores, 0)

    def later(self, t: Array, state: Array, scores: Array) -> Linear:
        """Step t, near this previous state and these scores."""

        def step(inputs: Array) -> State:
            draw = Gaussian(inputs[self.size :])
            return self.system.step(draw, self.params, self.unflatten(inputs[: self.size]), t)

        return self._about(step, jnp.concatenate([state, scores]), t)

    def _about(self, step: Callable[[Array], State], point: Array, t: Any) -> Linear:
        def outputs(inputs: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            state = step(inputs)
            residual, variance, offset = self.system.working(self.params, state, t)
            return (flatten(self.system.carried(state)), residual), (variance, offset)

        # Each particle carries the tangent of one input, so the Jacobian costs what that many particles do.
        size, width = len(point), max(len(point), 1)
        points = jnp.broadcast_to(point[:, None], (size, width))
        values, tangents, (variance, offset) = jax.jvp(outputs, (points,), (jnp.eye(size, width),), has_aux=True)
        seen = variance[:, 0] != jnp.inf
        return Linear(
            state=values[0][:, 0],
            state_jacobian=tangents[0][:, :size],
            residual=jnp.where(seen, values[1][:, 0], 0.0),
            residual_jacobian=jnp.where(seen[:, None], tangents[1][:, :size], 0.0),
            variance=jnp.where(seen, variance[:, 0] + 1e-20, 1.0),
            constant=offset[0] - 0.5 * math.log(2 * math.pi) * seen.sum(),
        )
