"""One step of a system under the Gaussian reading, linearised by automatic differentiation."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.model.observe.base import Working
from popjax.model.readings import Gaussian
from popjax.system.protocol import StateSpace, flatten, numbers_in, outline, unflatten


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
    freedom: Array
    """Of each residual's Student t tails; infinite if they are light."""
    switches: Array
    """For each score, whether its draw has few outcomes."""
    bounded: Array
    """For each score, whether its draw is uniform."""


class Linearised:
    """A system and its parameters, with states as flat vectors."""

    def __init__(self, system: StateSpace, params: Any) -> None:
        self.system, self.params = system.gaussian(), params
        self._template, self.first_scores, self.later_scores, *_ = outline(system, params)
        self.size = numbers_in(self._template)

    def plausible(self, state: Array) -> Array:
        return flatten(self.system.plausible(unflatten(self._template, state[:, None])))[:, 0]

    def first(self, scores: Array) -> Linear:
        """The initial state, near these scores."""
        return self.about(None, scores, np.eye(len(scores)))

    def later(self, t: Array, state: Array, scores: Array) -> Linear:
        """Step t, near this previous state and these scores."""
        return self.about(t, jnp.concatenate([state, scores]), np.eye(len(state) + len(scores)))

    def amid_others(self, step: Linear, shift: Array, covariance: Array) -> Linear:
        """The step, allowing for any part of the system that this one leaves out."""
        return step

    def outputs(self, t: Array | None, inputs: Array) -> tuple[tuple[Array, Array], tuple[Working, Array, Array]]:
        """The next state and residuals; then the working form, `switches` and `bounded`. At the start, `t` is None."""
        draw = Gaussian(inputs if t is None else inputs[self.size :])
        if t is None:
            state = self.system.initial(draw, self.params)
        else:
            state = self.system.step(draw, self.params, unflatten(self._template, inputs[: self.size]), t)
        form = self.system.working(self.params, state, jnp.zeros((), int) if t is None else t)
        residual = jnp.where(form.variance == jnp.inf, 0.0, form.residual)
        return (flatten(self.system.carried(state)), residual), (form, draw.switches(), jnp.asarray(draw.bounded()))

    def about(self, t: Array | None, point: Array, directions: np.ndarray) -> Linear:
        """`outputs` near `point`, with a column of the Jacobians for each column of `directions`."""
        outputs = partial(self.outputs, t)

        def along(direction: Array) -> Any:
            return jax.jvp(outputs, (point[:, None],), (direction[:, None],), has_aux=True)

        tangents = jnp.asarray(directions.T, dtype=point.dtype)
        values, slopes, (form, switches, bounded) = jax.vmap(along, out_axes=(None, 1, None))(tangents)
        _, variance, offset, freedom = form
        seen = variance[:, 0] != jnp.inf
        return Linear(
            state=values[0][:, 0],
            state_jacobian=slopes[0][..., 0],
            residual=values[1][:, 0],
            residual_jacobian=slopes[1][..., 0],
            variance=jnp.where(seen, variance[:, 0] + 1e-20, 1.0),
            constant=offset[0] - 0.5 * math.log(2 * math.pi) * seen.sum(),
            freedom=jnp.broadcast_to(freedom, variance.shape)[:, 0],
            switches=switches,
            bounded=bounded,
        )
