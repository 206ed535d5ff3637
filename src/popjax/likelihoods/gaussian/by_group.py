"""Run the Kalman filter or the guide on each group of a system apart, at a cost that is linear in their number."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.matrices import product
from popjax.likelihoods.gaussian.groups import AXIS, Groups, Rows, rows_at
from popjax.likelihoods.gaussian.linearisation import Linear, Linearised
from popjax.system.protocol import StateSpace


def by_group(function: Callable[[Any], Any], system: StateSpace, params: Any, groups: Groups) -> Any:
    """`function` of each group's linearised system, with the groups on a new first axis."""
    whole, count = Linearised(system, params), len(groups.state.positions)
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(whole))
    return jax.vmap(lambda: function(_OneGroup(whole, groups)), axis_name=AXIS, axis_size=count)()


class _OneGroup:
    """Stands in for `Linearised` under `vmap`. The groups pool their points, so the model is run once for all.

    A group's residuals are its own, and then the shared ones.
    """

    def __init__(self, whole: Linearised, groups: Groups) -> None:
        self.whole, self.groups, self.system = whole, groups, whole.system
        self.count, self.size = groups.state.positions.shape
        self.first_scores, self.later_scores = (rows.width for rows in groups[1:3])

    def _own(self, rows: Rows, values: Array, fill: float = 0.0) -> Array:
        """This group's rows of what all groups hold. A scattered mean takes them with no gather."""
        return lax.psum_scatter(rows.split(values, fill), AXIS) / self.count

    def plausible(self, state: Array) -> Array:
        rows = self.groups.state
        return self._own(rows, self.whole.plausible(rows.merge(lax.all_gather(state, AXIS))))

    def first(self, scores: Array) -> Linear:
        return self._about(None, [(self.groups.first_scores, scores)])

    def later(self, t: Array, state: Array, scores: Array) -> Linear:
        return self._about(t, [(self.groups.state, state), (self.groups.later_scores, scores)])

    def amid_others(self, step: Linear, shift: Array, covariance: Array) -> Linear:
        """Treat the other groups' part in each shared observation as noise: assumed-density filtering."""
        shared = np.arange(len(step.residual)) >= self.groups.observations.width
        known = len(shift)
        by_state, by_scores = jnp.split(step.residual_jacobian * shared[:, None], [known], axis=1)
        mean = (by_state * shift).sum(1)
        variance = (product(by_state, covariance) * by_state).sum(1) + (by_scores**2).sum(1)
        residual = step.residual + lax.psum(mean, AXIS)
        spread = step.variance + lax.psum(variance, AXIS)
        # Every group's likelihood will hold the shared observations, which must count only once.
        repeated = -0.5 * jnp.where(shared, residual**2 / spread + jnp.log(spread), 0.0).sum()
        return step._replace(
            residual=residual - mean,
            variance=jnp.maximum(spread - variance, step.variance),
            constant=step.constant - (1 - 1 / self.count) * repeated,
        )

    def _about(self, t: Array | None, inputs: list[tuple[Rows, Array]]) -> Linear:
        groups, shared = self.groups, self.groups.shared
        point = jnp.concatenate([rows.merge(lax.all_gather(part, AXIS)) for rows, part in inputs])
        # One tangent serves an input of every group, since their effects never meet.
        widths = [rows.width for rows, _ in inputs]
        columns = [
            rows.places % max(width, 1) + sum(widths[:i])
            for i, ((rows, _), width) in enumerate(zip(inputs, widths, strict=True))
        ]
        step = self.whole.about(t, point, np.eye(sum(widths))[np.concatenate(columns)])
        gradients = jnp.split(self._shared_gradients(t, point), [inputs[0][0].size])
        mine = jnp.concatenate([self._own(rows, part) for (rows, _), part in zip(inputs, gradients, strict=False)])

        return Linear(
            state=self._own(groups.state, step.state),
            state_jacobian=self._own(groups.state, step.state_jacobian),
            residual=jnp.concatenate([self._own(groups.observations, step.residual), rows_at(step.residual, shared)]),
            residual_jacobian=jnp.concatenate([self._own(groups.observations, step.residual_jacobian), mine.T]),
            variance=jnp.concatenate(
                [self._own(groups.observations, step.variance, 1.0), rows_at(step.variance, shared)]
            ),
            constant=step.constant / self.count,
            freedom=jnp.append(self._own(groups.observations, step.freedom, jnp.inf), jnp.full(len(shared), jnp.inf)),
            switches=self._own(inputs[-1][0], step.switches.astype(float)) > 0.5,
            bounded=self._own(inputs[-1][0], step.bounded.astype(float)) > 0.5,
        )

    def _shared_gradients(self, t: Array | None, point: Array) -> Array:
        """(inputs, shared observations), by reverse mode."""
        shared = self.groups.shared
        if not len(shared):
            return jnp.zeros((len(point), 0))
        return jax.jacrev(lambda point: rows_at(self.whole.outputs(t, point[:, None])[0][1][:, 0], shared))(point).T
