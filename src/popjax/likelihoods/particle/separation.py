"""Prove that a system's groups never affect each other, and find whose each observation is."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.backend.dependence import highest_marks
from popjax.backend.jit import worked_out_now
from popjax.likelihoods.gaussian.groups import Rows, find_groups
from popjax.likelihoods.gaussian.linearisation import flatten, unflatten
from popjax.model import laws
from popjax.model.draws import FromScores, Shape
from popjax.system.protocol import StateSpace, outline, signature


class _Touching(FromScores):
    """A count is a plain sum of all that it depends on, which spares the proof its sampler's branches."""

    def _read(self, law: laws.Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        if law is laws.MULTINOMIAL:
            return self._next_scores(scores_shape).sum(0) + law.mean(*arguments)
        if law in (laws.BINOMIAL, laws.POISSON, laws.NEGATIVE_BINOMIAL):
            return sum(arguments, self._next_scores(scores_shape))
        return super()._read(law, scores_shape, arguments)


def own_observations(system: StateSpace, params: Any) -> Rows | None:
    """The rows of `log_densities` that see just one group; None if there are none, or the groups may interact."""
    return _own_observations(*signature(system, params))


@functools.lru_cache(maxsize=64)
def _own_observations(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Rows | None:
    groups, template = find_groups(*structure.unflatten(shapes)), outline(*structure.unflatten(shapes)).carried
    count = len(groups.state.positions)
    if count == 1:
        return None

    def both_steps(system: StateSpace, params: Any, t: Array, previous: Array, first: Array, later: Array) -> Any:
        states = (
            system.initial(_Touching(first), params),
            system.step(_Touching(later), params, unflatten(template, previous), t),
        )
        results = [(flatten(system.carried(state)), system.log_densities(params, state, t)) for state in states]
        return jax.tree.map(jnp.add, *results)

    def highest(system: StateSpace, params: Any, marks: list[Array]) -> tuple[Array, Array]:
        function = functools.partial(both_steps, system, params, jnp.ones((), int))
        return highest_marks(function, [mark.astype(float) for mark in marks], marks)

    # With the groups marked in rising and then in falling order, a cell sees one group if the two marks agree on it.
    owners = [rows.owners.astype(np.int32)[:, None] for rows in groups[:3]]
    marks = [np.stack([owner + 1, count - owner]) for owner in owners]
    zeros = structure.unflatten([np.zeros(shape.shape, shape.dtype) for shape in shapes])
    state, seen = (x[..., 0] for x in worked_out_now(jax.vmap(highest, (None, None, 0)), *zeros, marks))
    observers = np.where(seen.sum(0) == count + 1, seen[0] - 1, -1)
    apart = ((state == marks[0][..., 0]) | (state == 0)).all()
    return Rows.of(observers, count) if apart and (observers >= 0).any() else None
