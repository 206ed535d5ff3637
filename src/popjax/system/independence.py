"""Prove that the sites along a dimension never affect each other."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.backend.dependence import highest_marks
from popjax.backend.jit import worked_out_now
from popjax.model import laws
from popjax.model.draws import Draw, Shape
from popjax.system.model_system import System, Year
from popjax.system.protocol import outline


class _Touching(Draw):
    """A draw is a plain sum of all that it depends on, and of `own`, which stands for each site's randomness."""

    def __init__(self, own: Array, axis: int) -> None:
        self.own, self.axis, self.particles = own, axis, 1

    def _read(self, law: laws.Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        apart = len(scores_shape) >= -self.axis and scores_shape[self.axis] == self.own.shape[self.axis]
        noise = self.own if apart else self.own.sum()
        moments = law.mean(*arguments) + law.variance(*arguments)  # a law may hold arguments of its own
        return noise + moments + (0.0 if law is laws.MULTINOMIAL else sum(arguments))


def are_apart(system: System, dimension: str) -> tuple[bool, bool]:
    """Whether no site's year or surveys read another's state or draws; and whether none reads its inputs either.

    The proof follows the program, so a link may be imagined but is never missed.
    """
    axis, count = system.classes.axis(dimension), len(system.classes.labels[dimension])
    params = {name: np.ones(parameter.shape, np.float32) for name, parameter in system.space.parameters.items()}
    if count == 1 or system.steps < 2:
        return False, False
    return tuple(worked_out_now(functools.partial(_proof, dimension, axis, count), system, params).tolist())


def _proof(dimension: str, axis: int, count: int, system: System, params: Any) -> Array:
    def along(x: Any, where: int | None) -> Array:
        """1, 2, ... along an array's axis of sites; 0 if it has none."""
        if where is None or np.ndim(x) < -where or x.shape[where] != count:
            return jnp.zeros(x.shape, jnp.int32)
        return jnp.broadcast_to(jnp.arange(1, count + 1, dtype=jnp.int32).reshape(-1, *[1] * (-where - 1)), x.shape)

    def both_years(state: Year, own: Array, values: Any, params: Any) -> list[Array]:
        inner, draw = dataclasses.replace(system, values=values), _Touching(own, axis)
        years = inner.initial(draw, params), inner.step(draw, params, state, 1)  # type: ignore[arg-type]
        return jax.tree.leaves([(year.counts, year.memory, year.measures) for year in years])

    state = jax.tree.map(lambda x: jnp.ones(x.shape), outline(system, params).carried)
    own = jnp.ones((count, *[1] * (-axis - 1)))
    by = {name: list(system.coordinates(name)) for name in params}
    hidden = jax.tree.map(lambda x: along(x, axis), (state, own))
    inputs = (
        jax.tree.map(lambda x: along(x, axis + 1), system.values),
        {n: along(x, by[n].index(dimension) - x.ndim if dimension in by[n] else None) for n, x in params.items()},
    )

    def holds(with_inputs: Any, rising: Any) -> Array:
        """With the sites marked in rising and then in falling order, each cell must show no mark above its own."""

        def ordered(mark: Array) -> Array:
            return jnp.where(rising | (mark == 0), mark, count + 1 - mark)

        marks = jax.tree.map(ordered, (*hidden, *jax.tree.map(lambda x: with_inputs * x, inputs)))
        found = highest_marks(both_years, (state, own, system.values, params), marks)
        return jnp.stack([(x <= ordered(along(x, axis))).all() for x in found]).all()

    return jax.vmap(holds)(np.array([0, 0, 1, 1], np.int32), np.array([True, False] * 2)).reshape(2, 2).all(1)
