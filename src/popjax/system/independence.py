"""Prove which parts of a system never affect each other.

The proof follows the program, so it holds for all parameters and data. A link may be imagined, but is never missed.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from popjax.backend.dependence import range_of_marks
from popjax.backend.jit import quick_jit, run_now, worked_out_now
from popjax.model import laws
from popjax.model.draws import Shape
from popjax.model.readings import FromScores
from popjax.system.model_system import System
from popjax.system.protocol import StateSpace, flatten, outline, signature, unflatten
from popjax.system.year import Year


class _Touching(FromScores):
    """A draw is a plain sum of all that it depends on, which spares the proof its sampler's branches."""

    def _noise(self, law: laws.Law, scores_shape: Shape) -> Array:
        scores = self._next_scores(scores_shape)
        return scores.sum(0) if law is laws.MULTINOMIAL else scores

    def _read(self, law: laws.Law, scores_shape: Shape, arguments: Sequence[Array]) -> Array:
        moments = law.mean(*arguments) + law.variance(*arguments)  # a law may hold arguments of its own
        return self._noise(law, scores_shape) + moments + (0.0 if law is laws.MULTINOMIAL else sum(arguments))


class _FixedArrivals(_Touching):
    """What other sites send is taken as fixed."""

    def from_other_sites(self, value: Array) -> Array:
        return jnp.ones(value.shape)


class _BySite(_Touching):
    """One score stands for all the randomness of each site. The sites lie along `axis`."""

    def __init__(self, scores: Array, axis: int) -> None:
        super().__init__(scores)
        self.axis = axis

    def _noise(self, law: laws.Law, scores_shape: Shape) -> Array:
        apart = len(scores_shape) >= -self.axis and scores_shape[self.axis] == len(self.scores)
        return self.scores if apart else self.scores.sum()

    def _within(self, index: Array, given: Any) -> Self:
        return self


class Owners(NamedTuple):
    """The group, of so many `groups`, that owns each row. An observation that sees several groups or none has -1."""

    state: np.ndarray
    first_scores: np.ndarray
    later_scores: np.ndarray
    observations: np.ndarray
    groups: int


def independent_groups(system: StateSpace, params: Any, gaussian: bool = False) -> Owners | None:
    """The finest groups that never affect each other, if there are several of like size.

    The observations are the rows of `log_densities`. For the `gaussian` approximation they are the residuals of the
    working form, and what a process marks as `from_other_sites` is taken as fixed.
    """
    return _independent_groups(*signature(system, params), gaussian)


@functools.lru_cache(maxsize=64)
def _independent_groups(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...], gaussian: bool) -> Owners | None:
    zeros = structure.unflatten([np.zeros(shape.shape, shape.dtype) for shape in shapes])
    found = outline(*zeros)
    size, nodes = found.size, found.size + found.first_scores + found.later_scores
    sources = functools.partial(run_now, quick_jit(functools.partial(_sources, gaussian)), *zeros)
    # A node is a row of the state or a score. Each round joins a row to the first and last group that it reads.
    labels, count = np.arange(nodes, dtype=np.int32), nodes + 1
    while count > (count := labels.max() + 1):
        names, sizes = np.unique(labels[:size], return_counts=True)
        if len(names) < 2:
            return None
        read = sources(labels + 1)[0]
        own, others = np.broadcast_to(labels[:size], read.shape)[read > 0], read[read > 0] - 1
        links = scipy.sparse.coo_array((np.ones(len(own), bool), (own, others)), shape=(count, count))
        labels = scipy.sparse.csgraph.connected_components(links, directed=False)[1][labels]
    if len(names) * sizes.max() > 2 * size:
        return None
    # A score that moves no state is dealt out evenly.
    owners = np.where(np.isin(labels, names), np.searchsorted(names, labels), np.arange(nodes) % len(names))
    lowest, highest = sources(owners.astype(np.int32) + 1)[1]
    state, first, later = np.split(owners, [size, size + found.first_scores])
    return Owners(state, first, later, np.where(lowest == highest, highest - 1, -1), len(names))


def _sources(gaussian: bool, system: StateSpace, params: Any, marks: Array) -> tuple[Array, Array]:
    """The lowest and the highest mark of the nodes that each row of the state reads, and each observation."""
    found, reading = outline(system, params), _FixedArrivals if gaussian else _Touching
    system = system.gaussian() if gaussian else system
    t = jnp.ones((), int)

    def rows(state: Any) -> tuple[Array, Array]:
        seen = system.working(params, state, t).residual if gaussian else system.log_densities(params, state, t)
        return flatten(system.carried(state))[:, 0], seen[:, 0]

    def both_steps(nodes: Array) -> Any:
        previous, first, later = jnp.split(nodes[:, None], [found.size, found.size + found.first_scores])
        start = system.initial(reading(first), params)
        after = system.step(reading(later), params, unflatten(found.carried, previous), t)
        return jax.tree.map(jnp.add, rows(start), rows(after))

    return range_of_marks(both_steps, [marks.astype(float)], [marks])


def are_apart(system: System, dimension: str) -> tuple[bool, bool]:
    """Whether no site's year or surveys read another's state or draws; and whether none reads its inputs either."""
    axis, count = system.classes.axis(dimension), len(system.classes.labels[dimension])
    params = {name: np.ones(parameter.shape, np.float32) for name, parameter in system.space.parameters.items()}
    if count == 1 or system.steps < 2:
        return False, False
    return tuple(worked_out_now(functools.partial(_sites_are_apart, dimension, axis, count), system, params).tolist())


def _sites_are_apart(dimension: str, axis: int, count: int, system: System, params: Any) -> Array:
    def along(x: Any, where: int | None) -> Array:
        """1, 2, ... along an array's axis of sites; 0 if it has none."""
        if where is None or np.ndim(x) < -where or x.shape[where] != count:
            return jnp.zeros(x.shape, jnp.int32)
        return jnp.broadcast_to(jnp.arange(1, count + 1, dtype=jnp.int32).reshape(-1, *[1] * (-where - 1)), x.shape)

    def both_years(state: Year, own: Array, values: Any, params: Any) -> list[Array]:
        inner, draw = dataclasses.replace(system, values=values), _BySite(own, axis)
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

    def holds(with_inputs: Any) -> Array:
        """Whether each cell reads its own site, or none."""
        marks = *hidden, *jax.tree.map(lambda x: with_inputs * x, inputs)
        found = range_of_marks(both_years, (state, own, system.values, params), marks)
        return jnp.stack([((x == 0) | (x == along(x[0], axis))).all() for x in found]).all()

    return jax.vmap(holds)(np.array([0, 1], np.int32))
