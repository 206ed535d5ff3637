"""The forward algorithm for many small Markov chains at once, with the backward algorithm as its gradient.

Arrays have the sites on their last axis. A year is a sequence of segments, each a list of `Moves`. A segment's weights
are (years, moves, sites), or (1, moves, sites) if all years have the same; and a matrix may have one site for all.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from popjax.backend.fusion import unfused
from popjax.backend.matrices import product
from popjax.likelihoods.counts.branching import slopes_of_one, transition_matrix
from popjax.likelihoods.counts.moves import Moves

_LONGEST_WRITTEN_OUT = 32


class Years(NamedTuple):
    """For each segment its weights and, if the data decide them, its targets; and whether each site's year counts."""

    weights: list[Array]
    targets: list[Array | None]
    counted: Array


def with_matrices(segments: Sequence[Moves], years: Years) -> Years:
    """The years, with a matrix in place of one animal's chances in each branching segment."""
    weights = [
        transition_matrix(each, moves.states) if moves.segment.branching else each
        for moves, each in zip(segments, years.weights, strict=True)
    ]
    return years._replace(weights=weights)


@functools.partial(unfused, static_argnums=2)
def _contracted(left: Array, right: Array, axis: int = 0) -> Array:
    """`(left * right).sum(axis)`, written out while it is short, since a CPU then fuses it and stores no product."""
    if (size := left.shape[axis]) > _LONGEST_WRITTEN_OUT:
        return (left * right).sum(axis)
    terms = (lax.index_in_dim(left, i, axis, False) * lax.index_in_dim(right, i, axis, False) for i in range(size))
    return functools.reduce(lax.add, terms)


def folded(operation: Any, values: Array) -> Array:
    """`lax.add` or `lax.max` over the first axis, written out while that is short."""
    if len(values) > _LONGEST_WRITTEN_OUT:
        return values.sum(0) if operation is lax.add else values.max(0)
    return unfused(lambda values: functools.reduce(operation, values))(values)


def _rows(values: Array, index: Any) -> Array:
    """Along the axis before the sites. An index beyond the end gives 0."""
    if isinstance(index, np.ndarray) and np.array_equal(index, np.arange(values.shape[-2])):
        return values
    if np.ndim(index) == 1:
        return jnp.take(values, index, -2, mode="fill", fill_value=0)
    index = jnp.broadcast_to(index, (*values.shape[:-2], *index.shape[-2:]))
    return jnp.take_along_axis(values, index, -2, mode="fill", fill_value=0)


def _gathered(flows: Array, index: Any, size: int) -> Array:
    """The transpose of `_rows`."""
    if isinstance(index, np.ndarray) and np.array_equal(index, np.arange(size)):
        return flows
    where = index if np.ndim(index) == 1 else (index, np.arange(flows.shape[1]))
    return jnp.zeros((size, flows.shape[1])).at[where].add(flows, mode="drop")


def _ends(moves: Moves, targets: Array | None) -> Any:
    return moves.targets if targets is None else targets


def advanced(moves: Moves, before: Array, weights: Array, targets: Array | None) -> Array:
    """A square segment's `weights` are its matrix, flattened."""
    if moves.square and weights.shape[1] < before.shape[1]:
        return product(weights.reshape(len(before), -1).T, before)
    if moves.square:
        return _contracted(before[:, None], weights.reshape(len(before), moves.states, -1))
    return _gathered(weights * _rows(before, moves.sources), _ends(moves, targets), moves.states)


def _retreated(moves: Moves, after: Array, weights: Array, targets: Array | None) -> Array:
    if moves.square and weights.shape[1] < after.shape[1]:
        return product(weights.reshape(len(after), -1), after)
    if moves.square:
        return _contracted(weights.reshape(moves.states, moves.states, -1), after[None], 1)
    return _gathered(weights * _rows(after, _ends(moves, targets)), moves.sources, moves.states)


def _scan(step: Any, start: Array, years: Any, length: int, reverse: bool = False) -> tuple[Array, Any]:
    """`lax.scan`, in which an array with one row stands for every year."""
    leaves, tree = jax.tree.flatten(years)

    def body(carry: Array, now: list[Array]) -> Any:
        yearly = iter(now)
        return step(carry, jax.tree.unflatten(tree, [next(yearly) if len(x) == length else x[0] for x in leaves]))

    return lax.scan(body, start, [x for x in leaves if len(x) == length], length, reverse)


def forward(segments: Sequence[Moves], start: Array, years: Years) -> tuple[Array, list[Array], Array]:
    """The last chances; those before each segment of each year; and each year's mass, by which they were divided."""

    def year(before: Array, now: Years) -> tuple[Array, Any]:
        chances = [before]
        for moves, weights, targets in zip(segments, now.weights, now.targets, strict=True):
            chances.append(advanced(moves, chances[-1], weights, targets))
        mass = jnp.where(now.counted, folded(lax.add, chances[-1]), 1.0)
        return jnp.where(now.counted, chances[-1] * (1 / jnp.where(mass > 0, mass, 1.0)), before), (chances[:-1], mass)

    last, (chances, masses) = _scan(year, start, years, len(years.counted))
    return last, chances, masses


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def log_mass(segments: tuple[Moves, ...], start: Array, years: Years) -> Array:
    """The log of the total weight of all paths from `start`, of shape (states, sites), summed over the sites."""
    return jnp.log(forward(segments, start, with_matrices(segments, years))[2]).sum()


def _with_chances(segments: tuple[Moves, ...], start: Array, years: Years) -> tuple[Array, Any]:
    whole = with_matrices(segments, years)
    _, chances, masses = forward(segments, start, whole)
    return jnp.log(masses).sum(), (years.weights, whole, chances, masses)


def _backward(segments: tuple[Moves, ...], saved: Any, slope: Array) -> tuple[Array, Years]:
    given, years, chances, masses = saved

    def year(after: Array, inputs: tuple[Years, Array]) -> tuple[Array, list[Array]]:
        now, mass = inputs
        pulls = [jnp.where(now.counted, jnp.minimum(after * (1 / mass), 1e30), 0.0)]
        for moves, weights, targets in reversed(list(zip(segments, now.weights, now.targets, strict=True))):
            pulls.append(_retreated(moves, pulls[-1], weights, targets))
        return jnp.where(now.counted, pulls[-1], after), pulls[-2::-1]

    first, pulls = _scan(year, jnp.ones(chances[0].shape[1:]), (years, masses), len(masses), reverse=True)
    slopes = [slope * _slopes(*each) for each in zip(segments, given, chances, pulls, *years[:2], strict=True)]
    return slope * jnp.where(years.counted[0], first, 0.0), Years(slopes, [None] * len(slopes), None)  # type: ignore[arg-type]


def _slopes(moves: Moves, given: Array, before: Array, after: Array, weights: Array, targets: Array | None) -> Array:
    """Those of the `given` weights of a segment, from the chances `before` it and the pulls `after` it in each year."""
    yearly = len(weights) == len(before)
    if moves.segment.branching:
        return slopes_of_one(given, weights, before, after)
    if moves.square and weights.shape[2] < before.shape[2]:
        each = product(before, after.mT)
        return (each if yearly else each.sum(0)).reshape(weights.shape)
    if moves.square:
        pair = before[:, :, None], after[:, None]
    else:
        pair = _rows(before, moves.sources), _rows(after, _ends(moves, targets))
    return (pair[0] * pair[1] if yearly else _contracted(*pair)).reshape(weights.shape)


log_mass.defvjp(_with_chances, _backward)
