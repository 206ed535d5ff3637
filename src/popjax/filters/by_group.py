"""Run the Kalman filter or the guide on each group of a system apart, at a cost that is linear in their number."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.filters.groups import AXIS, Groups, Rows
from popjax.filters.linear import Linear, Linearised
from popjax.filters.matrices import product
from popjax.model.statespace import StateSpace


def by_group(function: Callable[[Any], Any], system: StateSpace, params: Any, groups: Groups) -> Any:
    """`function` of each group's linearised system, with the groups on a new first axis."""
    whole, count = Linearised(system, params), len(groups.state.positions)
    if count == 1:
        return jax.tree.map(lambda x: x[None], function(whole))
    return jax.vmap(lambda me: function(_OneGroup(whole, groups, me)), axis_name=AXIS)(jnp.arange(count))


class _OneGroup:
    """Stands in for `Linearised` under `vmap`. The groups pool their points, so the model is run once for all.

    A group's residuals are its own, and then the shared ones.
    """

    def __init__(self, whole: Linearised, groups: Groups, me: Array) -> None:
        self.whole, self.groups, self.me, self.system = whole, groups, me, whole.system
        self.count, self.size = groups.state.positions.shape
        self.first_scores, self.later_scores = (rows.width for rows in groups[1:3])

    def plausible(self, state: Array) -> Array:
        rows = self.groups.state
        return rows.split(self.whole.plausible(rows.merge(lax.all_gather(state, AXIS))))[self.me]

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
        mine = jnp.concatenate([rows.split(part)[self.me] for (rows, _), part in zip(inputs, gradients, strict=False)])

        def own(values: Array, fill: float = 0.0) -> Array:
            return groups.observations.split(values, fill)[self.me]

        return Linear(
            state=groups.state.split(step.state)[self.me],
            state_jacobian=groups.state.split(step.state_jacobian)[self.me],
            residual=jnp.concatenate([own(step.residual), step.residual[shared]]),
            residual_jacobian=jnp.concatenate([own(step.residual_jacobian), mine.T]),
            variance=jnp.concatenate([own(step.variance, 1.0), step.variance[shared]]),
            constant=step.constant / self.count,
        )

    def _shared_gradients(self, t: Array | None, point: Array) -> Array:
        """(inputs, shared observations), by reverse mode with one particle for each."""
        shared = self.groups.shared
        points = jnp.broadcast_to(point[:, None], (len(point), len(shared)))
        if not len(shared):
            return points
        outputs = partial(self.whole.outputs, t)
        return jax.grad(lambda points: outputs(points)[0][1][shared, np.arange(len(shared))].sum())(points)
