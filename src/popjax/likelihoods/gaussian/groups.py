"""Find the groups of a large system that never affect each other, such as regions with no movement between them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from popjax.backend.jit import worked_out_now
from popjax.likelihoods.gaussian.linearisation import Linear, Linearised
from popjax.model.draws import Gaussian
from popjax.system.protocol import StateSpace, numbers_in, outline, signature

AXIS = "groups"
LARGEST_WHOLE = 24
"""A state up to this size is cheap enough as one group, which needs no further approximation."""


def _is_run(positions: np.ndarray) -> bool:
    return bool((np.diff(positions) == 1).all())


def rows_at(values: Array, positions: np.ndarray) -> Array:
    """`values[positions]`, as a slice where the positions allow. The gradient of a gather is a slow scatter."""
    first = int(positions.flat[0]) if positions.size else 0
    run = values[first : first + positions.size]
    if _is_run(positions.ravel()):
        return run.reshape(*positions.shape, *values.shape[1:])
    if positions.ndim == 2 and _is_run(positions.T.ravel()):
        return jnp.swapaxes(run.reshape(*positions.T.shape, *values.shape[1:]), 0, 1)
    return values[positions]


class Rows(NamedTuple):
    """Which of an array's `size` rows belong to each group. Short groups are padded with the position `size`."""

    positions: np.ndarray
    size: int

    @staticmethod
    def of(owners: np.ndarray, count: int) -> "Rows":
        """From each row's group; a row of group -1 is in none."""
        members = [np.flatnonzero(owners == group) for group in range(count)]
        width = max(map(len, members))
        return Rows(np.array([[*rows, *[len(owners)] * (width - len(rows))] for rows in members], int), len(owners))

    def split(self, values: Array, fill: float = 0.0) -> Array:
        """(rows, ...) as (groups, rows of a group, ...)."""
        if self.size in self.positions:
            values = jnp.concatenate([values, jnp.full((1, *values.shape[1:]), fill, values.dtype)])
        return rows_at(values, self.positions)

    def merge(self, parts: Array) -> Array:
        """The inverse of `split`, where every row has a group."""
        if self.positions.size == self.size and _is_run(self.positions.T.ravel()):
            return jnp.swapaxes(parts, 0, 1).reshape(self.size, *parts.shape[2:])
        return rows_at(parts.reshape(self.positions.size, *parts.shape[2:]), self.places)

    @property
    def width(self) -> int:
        return self.positions.shape[1]

    @property
    def owners(self) -> np.ndarray:
        """The inverse of `of`."""
        owners = np.full(self.size + 1, -1)
        owners[self.positions] = np.arange(len(self.positions))[:, None]
        return owners[:-1]

    @property
    def places(self) -> np.ndarray:
        """Where each row lies when the groups are laid end to end."""
        return np.argsort(self.positions.ravel())[: self.size]


class Groups(NamedTuple):
    """The rows of each group, and the observations that are `shared` because they see several groups."""

    state: Rows
    first_scores: Rows
    later_scores: Rows
    observations: Rows
    shared: np.ndarray


def find_groups(system: StateSpace, params: Any) -> Groups:
    """The groups of a large system, if it has several of like size; otherwise all of it as one group.

    They are read off the Jacobians at one arbitrary point. A link that is idle there is missed, which makes the
    Gaussian approximation poorer and the guided filter noisier, but biases no filter.
    """
    template, first, later = outline(system, params)
    size = numbers_in(template)
    key = signature(system, params)
    found = _detected(*key) if size > LARGEST_WHOLE or (size > 1 and _observations(*key) > 4 * LARGEST_WHOLE) else None
    return found or _grouped([np.zeros(rows, int) for rows in (size, first, later, 0)], 1)


def covariance_size(system: StateSpace, params: Any) -> int:
    """How many numbers the covariance of the state holds, group by group."""
    return outline(system, params).size * find_groups(system, params).state.width


@functools.lru_cache(maxsize=64)
def _observations(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> int:
    """How many residuals a step has. Only rows can give a small state many."""
    if (
        max((math.prod(x.shape[1:]) for x in shapes), default=0) <= 4 * LARGEST_WHOLE
        or not structure.unflatten(shapes)[0].has_working_form()
    ):
        return 0

    def residuals(system: StateSpace, params: Any) -> Array:
        model = Linearised(system, params)
        return model.outputs(None, jnp.zeros((model.first_scores, 1)))[0][1]

    return len(jax.eval_shape(residuals, *structure.unflatten(shapes)))


@functools.lru_cache(maxsize=64)
def _detected(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Groups | None:
    first, later = _probed(structure, shapes)
    size, starting = first.state_jacobian.shape
    # The nodes are the state, the later scores, and then the first scores.
    moves, sees = (
        np.hstack([later_part != 0, first_part != 0])
        for later_part, first_part in (
            (later.state_jacobian, first.state_jacobian),
            (later.residual_jacobian, first.residual_jacobian),
        )
    )
    nodes = moves.shape[1]
    labels = connected_components(coo_array(np.pad(moves, [(0, nodes - size), (0, 0)])), directed=False)[1]
    names, sizes = np.unique(labels[:size], return_counts=True)
    count = len(names)
    if count < 2 or count * sizes.max() > 2 * size:
        return None
    # A score that moves no state is dealt out evenly.
    owners = np.where(np.isin(labels, names), np.searchsorted(names, labels), np.arange(nodes) % count)
    seen = [np.unique(owners[row]) for row in sees]
    observers = np.array([groups[0] if len(groups) == 1 else -1 for groups in seen], int)
    return _grouped([owners[:size], owners[nodes - starting :], owners[size : nodes - starting], observers], count)


def _grouped(owners: list[np.ndarray], count: int) -> Groups:
    state, first, later, observations = (Rows.of(part, count) for part in owners)
    return Groups(state, first, later, observations, np.flatnonzero(owners[-1] < 0))


class _Apart(Gaussian):
    def loosely(self, value: Array) -> Array:
        return jax.lax.stop_gradient(value)


def _probed(structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> tuple[Linear, Linear]:
    """The first and a later step, linearised with every datum present and every number arbitrary."""
    rng = np.random.default_rng(0)
    leaves = [
        (rng.uniform(0.3, 0.7, x.shape) if jnp.issubdtype(x.dtype, jnp.floating) else np.ones(x.shape)).astype(x.dtype)
        for x in shapes
    ]

    def linearised(system: StateSpace, params: Any) -> tuple[Linear, Linear]:
        model = Linearised(system, params, _Apart)
        first, state, later = (
            jnp.asarray(rng.uniform(0.1, 0.2, n)) for n in (model.first_scores, model.size, model.later_scores)
        )
        return model.first(first), model.later(jnp.ones((), int), 10 * state, later)

    return worked_out_now(linearised, *structure.unflatten(leaves))
