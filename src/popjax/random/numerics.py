"""Float types, their limit on counts, and reductions that compile well."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from popjax.backend.fusion import tuned_for_cpu, unfused


def floats(*values: ArrayLike) -> list[Array]:
    """The values as arrays of JAX's default float type."""
    return [jnp.asarray(value, dtype=float) for value in values]


def at_least(value: Any, floor: Any) -> Array:
    """`jnp.maximum` with a shorter gradient, which does not share out ties. A NaN stays."""
    return jnp.where(value < floor, floor, value)


def count_limit(dtype: DTypeLike = float) -> float:
    """Every whole number below this limit is held exactly by the float type."""
    return 2.0 ** (jnp.finfo(jax.dtypes.canonicalize_dtype(dtype)).nmant + 1)


def at_this_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for another thread, which would not inherit a `jax.enable_x64` context."""
    x64 = jnp.result_type(float) == jnp.float64

    def call(*args: Any) -> Any:
        with jax.enable_x64(x64):
            return function(*args)

    return call


def batches(count: int, size: int) -> np.ndarray:
    """Positions up to `count` in rows of `size`. The last repeats to fill its row, so that one shape is compiled."""
    return np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """`flags.any()`, taken over `vmap` axes as well.

    `vmap` turns a `lax.cond` with a batched predicate into a select that runs both branches. With this
    predicate it stays a branch. The costly branch must be right for every member of the batch.
    """
    while flags.ndim > 1 and 0 < len(flags) <= 8:  # unrolled, as in `add_up`
        flags = functools.reduce(lax.bitwise_or, (flags[i] for i in range(len(flags))))
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_batched(axis_size: int, in_batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


_long_sum = unfused(lambda values, axis: values.sum(axis, keepdims=True), static_argnums=1)


def add_up(values: Array, axes: Iterable[int]) -> Array:
    """`values.sum(axes, keepdims=True)`, for every sum over classes.

    Short axes are unrolled, which fuses where a CPU reduction does not. Long ones are summed apart from what made
    them, because JAX 0.10's default CPU options can get `(x * broadcast).sum(0)` wrong in a caller's own `jit`.
    """
    for axis in axes:
        if values.shape[axis] > 16:
            values = _long_sum(values, axis)
        elif values.shape[axis] > 1:
            values = functools.reduce(lax.add, (lax.index_in_dim(values, i, axis) for i in range(values.shape[axis])))
    return values


def summed(values: Array, axis: int = 0) -> Array:
    """`values.sum(axis)`, by `add_up`."""
    return jnp.squeeze(add_up(values, [axis]), axis) if values.shape[axis] else values.sum(axis)


def running_sum(values: Array) -> Array:
    """`cumsum` of a vector of integers, which wrap round.

    A CPU's own is scalar code. Sums over a sliding window vectorise, and so does adding up every eighth of those.
    """
    if not tuned_for_cpu() or len(values) < 1024:
        return jnp.cumsum(values, dtype=values.dtype)
    padded = unfused(lambda values: jnp.pad(values, (7, -len(values) % 8)))(values)
    windows = functools.reduce(lax.add, (padded[i : len(padded) - 7 + i] for i in range(8))).reshape(-1, 8)
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros(8, values.dtype), windows)[1].ravel()[
        : len(values)
    ]


def by_particle(values: Array) -> Array:
    """The sum over every axis but the last."""
    return add_up(values, range(values.ndim - 1)).reshape(-1)
