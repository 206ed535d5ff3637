"""Checks on what users' own functions return. They run while a program is traced, and so cost nothing after that."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp

from popjax.errors import InputError

Shape = tuple[int, ...]


@contextmanager
def _otherwise(message: str) -> Iterator[Any]:
    import chex  # slow to import, and a model with no function in it never needs it

    try:
        yield chex
    except AssertionError:
        raise InputError(message) from None


def _as_numbers(value: Any, source: str) -> jax.Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        cure = "Add a `return`." if value is None else "Return one array."
        raise InputError(f"{source} must return numbers, not {type(value).__name__}. {cure}") from None
    with _otherwise(f"{source} must return real numbers, not {array.dtype}.") as chex:
        chex.assert_type(1.0 * array, float)
    return array


def check_shape(value: Any, shape: Shape, source: str, meaning: str) -> None:
    """`source` and `meaning` are for the message, as in "the resampler" and "ancestors"."""
    array = _as_numbers(value, source)
    with _otherwise(f"{source} must return {meaning} of shape {shape}, not {array.shape}.") as chex:
        chex.assert_shape(array, shape)


def check_broadcasts(value: Any, shape: Shape, source: str, further_axes: bool = False) -> None:
    """`shape` has the particles last. With `further_axes`, the value may have more in front of it."""
    found = _as_numbers(value, source).shape
    with _otherwise(
        f"{source} returned the shape {found}, which does not broadcast to {shape}. The last axis is for particles: "
        "add one with `x[..., None]`, and sum over any that is left over."
    ) as chex:
        chex.assert_is_broadcastable(found[-len(shape) :] if further_axes else found, shape)


def check_state(state: Any, particles: int, source: str) -> None:
    if not jax.tree.leaves(state):
        _as_numbers(None, source)
    for leaf in jax.tree.leaves(state):
        check_broadcasts(leaf, (particles,), source, further_axes=True)


def check_alike(before: Any, after: Any) -> None:
    """A step keeps the structure of the state, and its shapes but for the particles' axis."""
    cells = [jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x)[:-1], float), state) for state in (before, after)]
    given, returned = (jax.tree.map(lambda x: [*x.shape, "particles"], shapes) for shapes in cells)
    with _otherwise(f"`step` must return a state like the one that it is given, {given}, not {returned}.") as chex:
        chex.assert_trees_all_equal_structs(*cells)
        chex.assert_equal(given, returned)
