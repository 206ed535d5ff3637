"""The rows of each independent group of a large system, such as regions with no movement between them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from popjax.likelihoods.gaussian.linearisation import Linearised
from popjax.system.independence import Owners, independent_groups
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
    """The groups of a large system, if it has several of like size; otherwise all of it as one group."""
    template, first, later, *_ = outline(system, params)
    size = numbers_in(template)
    large = size > LARGEST_WHOLE or (size > 1 and _observations(*signature(system, params)) > 4 * LARGEST_WHOLE)
    owners = independent_groups(system, params, gaussian=True) if large else None
    state, first_scores, later_scores, observations, count = owners or Owners(
        np.zeros(size, int), np.zeros(first, int), np.zeros(later, int), np.zeros(0, int), 1
    )
    rows = [Rows.of(part, count) for part in (state, first_scores, later_scores, observations)]
    return Groups(rows[0], rows[1], rows[2], rows[3], shared=np.flatnonzero(observations < 0))


def own_observations(system: StateSpace, params: Any) -> Rows | None:
    """The rows of `log_densities` that see just one group; None if there are none, or the groups may interact."""
    groups = find_groups(system, params)
    strict = independent_groups(system, params) if len(groups.state.positions) > 1 else None
    if not strict or not (strict.observations >= 0).any():
        return None
    alike = all(np.array_equal(rows.owners, owners) for rows, owners in zip(groups[:3], strict[:3], strict=True))
    return Rows.of(strict.observations, strict.groups) if alike else None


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
